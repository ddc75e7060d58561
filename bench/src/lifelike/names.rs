//! The names of the mix and their records. All about a name follows from its number.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::Result;
use rootsentry_lab::Zone;
use rootsentry_sentinel::dns::{NOERROR, NXDOMAIN, TYPE_A, TYPE_AAAA};

use crate::authority::Authority;
use crate::check::Due;
use crate::cold::address;
use crate::signer::{Draft, wire};
use crate::workload::spell;

const TYPE_CNAME: u16 = 5;
pub(super) const TYPE_PTR: u16 = 12;
pub(super) const TYPE_MX: u16 = 15;
pub(super) const TYPE_TXT: u16 = 16;
pub(super) const TYPE_HTTPS: u16 = 65;

pub(super) const SITES: u32 = 100;
/// Zones after the sites', which aliases lead into. The last is signed.
const NETWORKS: u32 = 4;
/// How many names of each kind are asked again and again. Those after them are asked once.
pub(super) const HOSTS: u32 = 20_000;
pub(super) const ABSENT: u32 = 2000;
pub(super) const POINTERS: u32 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Host,
    Absent,
    Pointer,
    Apex,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Name {
    pub(super) kind: Kind,
    pub(super) number: u32,
}

pub(super) fn apexes() -> Vec<String> {
    (0..SITES + NETWORKS).map(|zone| format!("site-{zone:03}.{}", Authority::PARENT)).collect()
}

fn is_signed(zone: u32) -> bool {
    zone % 5 == 3
}

impl Name {
    /// The zone of the name that `hop` aliases lead to.
    pub(super) fn zone(self, hop: u32) -> u32 {
        let site = self.number % SITES;
        match hop {
            // A cached proof could deny a new name in a signed zone (RFC 8198).
            0 if self.kind == Kind::Absent && self.number > ABSENT => site - site % 5,
            0 => site,
            _ if is_signed(site) && site.is_multiple_of(2) => SITES + NETWORKS - 1,
            _ => SITES + hop,
        }
    }

    /// Its label in that zone.
    pub(super) fn label(self, hop: u32) -> Option<[u8; 8]> {
        let mut label = [0; 8];
        spell(hop << 30 | (self.kind as u32) << 28 | self.number, &mut label);
        (self.kind != Kind::Apex).then_some(label)
    }

    fn aliases(self) -> u32 {
        match self.number % 7 {
            _ if self.kind != Kind::Host || self.number > HOSTS => 0,
            1 | 4 => 1,
            6 => 2,
            _ => 0,
        }
    }

    /// How many records of a type lie at the end of its aliases.
    fn count(self, rtype: u16) -> u16 {
        match (self.kind, rtype) {
            (Kind::Host, TYPE_A) => [4, 1, 2, 1][self.number as usize % 4],
            (Kind::Host, TYPE_AAAA) => (self.number % 3 == 2).into(),
            (Kind::Host, TYPE_HTTPS) => matches!(self.number % 9, 2 | 5).into(),
            (Kind::Pointer, TYPE_PTR) => 1,
            (Kind::Apex, TYPE_MX | TYPE_TXT) => 2,
            _ => 0,
        }
    }

    fn address(self, rtype: u16, nth: u16) -> Option<IpAddr> {
        let (high, low) = ((self.number >> 16) as u16, self.number as u16);
        match rtype {
            TYPE_A => Some(address(4 * self.number + u32::from(nth)).into()),
            TYPE_AAAA => Some(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, nth, high, low).into()),
            _ => None,
        }
    }

    fn rdata(self, rtype: u16, nth: u16, apex: &str) -> Vec<u8> {
        let target = || wire(&format!("host-{}-{nth}.{apex}", self.number));
        match (self.address(rtype, nth), rtype) {
            (Some(IpAddr::V4(address)), _) => address.octets().into(),
            (Some(IpAddr::V6(address)), _) => address.octets().into(),
            (_, TYPE_PTR) => target(),
            (_, TYPE_MX) => [nth.to_be_bytes().into(), target()].concat(),
            // 1 . alpn=h3,h2
            (_, TYPE_HTTPS) => b"\0\x01\0\0\x01\0\x06\x02h3\x02h2".into(),
            _ => [vec![60], vec![b'a' + nth as u8; 60]].concat(),
        }
    }

    /// `wants_ad` is whether the query had AD or DO (RFC 6840 §5.8).
    pub(super) fn due(self, qtype: u16, wants_ad: bool, dnssec_ok: bool) -> Due {
        let (aliases, records) = (self.aliases(), self.count(qtype));
        let rrsets = aliases + u32::from(records > 0);
        let signatures = (0..rrsets).filter(|&hop| dnssec_ok && is_signed(self.zone(hop))).count();
        Due {
            rcode: if self.kind == Kind::Absent { NXDOMAIN } else { NOERROR },
            answers: aliases as u16 + records + signatures as u16,
            is_authentic: wants_ad && (0..=aliases).all(|hop| is_signed(self.zone(hop))),
            address: self.address(qtype, 0).filter(|_| records > 0),
        }
    }

    fn publish(self, apexes: &[String], drafts: &mut [Draft]) {
        let owner = |hop| {
            let apex = &apexes[self.zone(hop) as usize];
            let label = self.label(hop).map(|label| format!("{}.", label.escape_ascii()));
            label.unwrap_or_default() + apex
        };
        let last = self.aliases();
        for hop in 0..last {
            drafts[self.zone(hop) as usize].add(&owner(hop), TYPE_CNAME, wire(&owner(hop + 1)));
        }
        let (zone, owner) = (self.zone(last) as usize, owner(last));
        for rtype in [TYPE_A, TYPE_AAAA, TYPE_HTTPS, TYPE_PTR, TYPE_MX, TYPE_TXT] {
            for nth in 0..self.count(rtype) {
                drafts[zone].add(&owner, rtype, self.rdata(rtype, nth, &apexes[zone]));
            }
        }
    }
}

/// Every zone, with `new_hosts` hosts after the popular ones.
pub(super) fn zones(new_hosts: u32) -> Result<Vec<Zone>> {
    let apexes = apexes();
    let mut drafts: Vec<Draft> = apexes.iter().map(|apex| Draft::new(apex)).collect();
    for (kind, count) in
        [(Kind::Host, HOSTS + new_hosts), (Kind::Pointer, POINTERS), (Kind::Apex, SITES)]
    {
        (1..=count).for_each(|number| Name { kind, number }.publish(&apexes, &mut drafts));
    }
    drafts.into_iter().zip(0..).map(|(draft, zone)| draft.finish(is_signed(zone))).collect()
}
