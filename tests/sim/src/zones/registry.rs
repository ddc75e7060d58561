//! Which zones and records exist, and the changes that can be made to them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use crate::dns::{FOREVER, Name, Rrset, Time, Type};
use crate::scenario::{Change, Signing, ZoneSpec};

/// What an operator waits beyond a TTL, for queries that are under way.
const SAFETY_MARGIN: u32 = 15;

/// Why a change makes no sense.
type Refusal = &'static str;

/// A zone, and where it stands.
pub(crate) struct Registration {
    pub(crate) spec: ZoneSpec,
    pub(crate) servers: Vec<Ipv4Addr>,
    pub(crate) delegated_at: Time,
    /// When the parent publishes the DS. Like the next, it is [`FOREVER`] until that is planned.
    pub(crate) ds_at: Time,
    pub(crate) withdrawn_at: Time,
    /// The longest TTL that anything in the zone has had.
    pub(crate) longest_ttl: u32,
    pub(super) is_signed: bool,
    rollover: Rollover,
}

/// The latest change of keys, by pre-publication and double DS (RFC 6781 §4.1).
#[derive(Clone, Copy, Default)]
struct Rollover {
    /// Of the new keys, which are published at once.
    generation: u32,
    /// When the new keys take over the signing.
    activate_at: Time,
    /// When the old keys and their DS go.
    retire_at: Time,
}

impl Registration {
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.withdrawn_at != FOREVER
    }

    pub(super) fn signing_generation(&self, now: Time) -> u32 {
        self.rollover.generation - u32::from(now < self.rollover.activate_at)
    }

    pub(super) fn published_generations(&self, now: Time) -> RangeInclusive<u32> {
        let Rollover { generation, retire_at, .. } = self.rollover;
        generation - u32::from(now < retire_at)..=generation
    }

    /// The name and the address of each server.
    pub(crate) fn hosts(&self) -> impl Iterator<Item = (Name, Ipv4Addr)> {
        let mut homes = self.spec.hosts_in.iter().cycle();
        self.servers.iter().map(move |&address| {
            let home = homes.next().unwrap_or(&self.spec.apex);
            let [.., zone, server] = address.octets();
            (home.child(&format!("ns{zone}-{server}")), address)
        })
    }

    pub(crate) fn has_glue_for(&self, host: &Name) -> bool {
        host.parent() == self.spec.apex
    }
}

#[derive(Default)]
pub(crate) struct Registry {
    pub(super) zones: BTreeMap<Name, Registration>,
    /// What the scenario has set, and the servers' addresses. Each lies in the closest zone.
    pub(super) rrsets: BTreeMap<(Name, Type), Rrset>,
}

impl Registry {
    /// Parents come before their children.
    pub(crate) fn zones(&self) -> impl DoubleEndedIterator<Item = &Registration> {
        self.zones.values()
    }

    /// The zones at and above `name`, from the root down, withdrawn or not.
    pub(crate) fn path(&self, name: &Name) -> impl DoubleEndedIterator<Item = &Registration> {
        self.zones().filter(|zone| name.is_within(&zone.spec.apex))
    }

    pub(crate) fn closest(&self, name: &Name) -> Option<&Registration> {
        self.path(name).next_back()
    }

    /// The first moment after `now` at which something that has been planned happens.
    pub(super) fn next_planned(&self, now: Time) -> Time {
        let plans = self
            .zones
            .values()
            .flat_map(|zone| [zone.ds_at, zone.rollover.activate_at, zone.rollover.retire_at]);
        plans.filter(|&at| at > now).min().unwrap_or(FOREVER)
    }

    pub(crate) fn apply(&mut self, change: &Change, now: Time) -> Result<(), Refusal> {
        match change {
            Change::Delegate(spec) => self.delegate(spec, now),
            Change::Set(record) => self.set(record.rrset()),
            Change::Remove { owner, rtype } => {
                self.rrsets.remove(&(owner.clone(), *rtype)).map(drop).ok_or("no such RRset")
            }
            Change::Sign(apex) => self.sign(apex, now),
            Change::Rekey(apex) => self.rekey(apex, now),
            Change::Withdraw(apex) => self.withdraw(apex, now),
        }
    }

    fn zone_mut(&mut self, apex: &Name) -> Result<&mut Registration, Refusal> {
        self.zones.get_mut(apex).ok_or("no such zone")
    }

    /// Every name that has records or is an apex.
    fn owners(&self) -> impl Iterator<Item = &Name> {
        self.rrsets.keys().map(|(owner, _)| owner).chain(self.zones.keys())
    }

    fn has_dname_at_or_above(&self, name: &Name) -> bool {
        self.rrsets.keys().any(|(owner, rtype)| *rtype == Type::DNAME && name.is_within(owner))
    }

    fn delegate(&mut self, spec: &ZoneSpec, now: Time) -> Result<(), Refusal> {
        let apex = &spec.apex;
        if self.owners().any(|owner| owner.is_within(apex)) || self.has_dname_at_or_above(apex) {
            return Err("the name is taken; a zone must come before what is in it");
        }
        if apex.is_wildcard() || (apex.is_root() && spec.signing != Signing::Signed) {
            return Err("a wildcard cannot be a zone, and the root must be signed");
        }
        let is_unfit = |home| !self.zones.contains_key(home) || self.has_dname_at_or_above(home);
        if spec.providers().any(is_unfit) {
            return Err("the servers' names need a zone that exists and has room for them");
        }
        let number = u8::try_from(self.zones.len()).or(Err("too many zones"))?;
        let mut servers: Vec<_> =
            (1..=spec.servers).map(|n| Ipv4Addr::new(10, 0, number, n)).collect();
        if spec.shares_server {
            servers[0] = self.closest(apex).ok_or("the root has no parent")?.servers[0];
        }
        let ttls = spec.ttls;
        let zone = Registration {
            spec: spec.clone(),
            servers,
            delegated_at: now,
            ds_at: if spec.signing == Signing::Signed { now } else { FOREVER },
            withdrawn_at: FOREVER,
            longest_ttl: ttls.ns.max(ttls.dnskey).max(ttls.nsec).max(ttls.soa),
            is_signed: spec.signing != Signing::Unsigned,
            rollover: Rollover::default(),
        };
        let hosts: Vec<_> = zone.hosts().collect();
        self.note_ttl(apex, ttls.delegation.max(ttls.ds));
        self.zones.insert(apex.clone(), zone);
        hosts.iter().try_for_each(|(host, address)| {
            self.set(Rrset::single(host, Type::A, ttls.ns, address.octets().into()))
        })
    }

    fn set(&mut self, rrset: Rrset) -> Result<(), Refusal> {
        let Rrset { owner, rtype, .. } = &rrset;
        let is_alias = *rtype == Type::CNAME;
        let clashes = |(other_owner, other_type): &(Name, Type)| {
            other_owner == owner && (*other_type == Type::CNAME) != is_alias
        };
        if self.rrsets.keys().any(clashes) || (is_alias && self.zones.contains_key(owner)) {
            return Err("a CNAME stands alone (RFC 2181 §10.1)");
        }
        let occludes = *rtype == Type::DNAME && self.owners().any(|other| other.is_below(owner));
        if occludes || self.has_dname_at_or_above(&owner.parent()) {
            return Err("nothing lies below a DNAME (RFC 6672 §2.4)");
        }
        self.note_ttl(owner, rrset.ttl);
        self.rrsets.insert((owner.clone(), *rtype), rrset);
        Ok(())
    }

    fn note_ttl(&mut self, name: &Name, ttl: u32) {
        if let Some(zone) = self.zones.values_mut().rfind(|zone| name.is_within(&zone.spec.apex)) {
            zone.longest_ttl = zone.longest_ttl.max(ttl);
        }
    }

    fn sign(&mut self, apex: &Name, now: Time) -> Result<(), Refusal> {
        let zone = self.zone_mut(apex)?;
        if zone.ds_at != FOREVER {
            return Err("the zone is signed already");
        }
        // The DS has to wait until no cache holds the zone's data without signatures.
        zone.ds_at = if zone.is_signed { now } else { now + zone.longest_ttl + SAFETY_MARGIN };
        zone.is_signed = true;
        Ok(())
    }

    /// Does nothing while the last rollover is still going on.
    fn rekey(&mut self, apex: &Name, now: Time) -> Result<(), Refusal> {
        let zone = self.zone_mut(apex)?;
        if !zone.is_signed {
            return Err("the zone has no keys");
        }
        if now >= zone.rollover.retire_at {
            let activate_at = now + zone.spec.ttls.ds.max(zone.spec.ttls.dnskey) + SAFETY_MARGIN;
            let retire_at = activate_at + zone.longest_ttl + SAFETY_MARGIN;
            let generation = zone.rollover.generation + 1;
            zone.rollover = Rollover { generation, activate_at, retire_at };
        }
        Ok(())
    }

    fn withdraw(&mut self, apex: &Name, now: Time) -> Result<(), Refusal> {
        let depends_on_it = |other: &Registration| {
            other.spec.providers().any(|home| home.is_within(apex))
                && !other.spec.apex.is_within(apex)
        };
        if self.zones.values().any(depends_on_it) {
            return Err("another zone's servers have their names in it");
        }
        let zone = self.zone_mut(apex)?;
        // The parent's own server would go on answering for it, and no resolver could tell.
        if apex.is_root() || zone.spec.shares_server || zone.is_withdrawn() {
            return Err("only a delegation to other servers can be withdrawn");
        }
        zone.withdrawn_at = now;
        Ok(())
    }
}
