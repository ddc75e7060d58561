//! Where a zone's servers are. This comes from the parent's side of the cut, and is not validated.

use std::net::{IpAddr, SocketAddr};

use hickory_proto::rr::Name;
use rootsentry_dnssec::{HeapSize, Lifetime, Step};

use crate::name_key::NameKey;

const DNS_PORT: u16 = 53;

#[derive(Debug)]
pub(crate) struct Delegation {
    pub(crate) zone: Name,
    pub(crate) key: NameKey,
    /// Those that came without an address are first.
    pub(crate) hosts: Vec<Name>,
    pub(crate) glue: Vec<Glue>,
    /// `None` for the root.
    pub(crate) referral: Option<Referral>,
    pub(crate) lifetime: Lifetime,
}

#[derive(Debug)]
pub(crate) struct Glue {
    pub(crate) server: SocketAddr,
    /// The place of its name in `hosts`. A hint or a forwarder has none.
    pub(crate) host: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct Referral {
    /// The zone whose server gave it.
    pub(crate) parent: Name,
    /// What it said of the child's DS records.
    pub(crate) ds: Step,
}

impl Delegation {
    pub(crate) fn root(servers: &[SocketAddr], lifetime: Lifetime) -> Self {
        let glue = servers.iter().map(|&server| Glue { server, host: None }).collect();
        let zone = Name::root();
        Self { key: NameKey::of(&zone), zone, hosts: Vec::new(), glue, referral: None, lifetime }
    }

    pub(crate) fn glueless_hosts(&self) -> &[Name] {
        let first_with_glue = self.glue.iter().filter_map(|glue| glue.host).min();
        &self.hosts[..first_with_glue.unwrap_or(self.hosts.len())]
    }

    pub(crate) fn glue_for(&self, host: &Name) -> Vec<IpAddr> {
        let Some(place) = self.hosts.iter().position(|known| known == host) else {
            return Vec::new();
        };
        let glue = self.glue.iter().filter(|glue| glue.host == Some(place));
        glue.map(|glue| glue.server.ip()).collect()
    }
}

impl HeapSize for Glue {}

impl HeapSize for Delegation {
    fn heap_size(&self) -> usize {
        let referral =
            self.referral.as_ref().map_or(0, |r| r.parent.heap_size() + r.ds.heap_size());
        self.zone.heap_size()
            + self.key.heap_size()
            + self.hosts.heap_size()
            + self.glue.heap_size()
            + referral
    }
}

pub(crate) fn on_dns_port(address: IpAddr) -> SocketAddr {
    SocketAddr::new(address, DNS_PORT)
}
