//! Where a zone's servers are. This comes from the parent's side of the cut, and is not validated.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{HeapSize, Lifetime, Now, Step};

use crate::name_key::NameKey;
use crate::routes::{Route, RouteKind};

const DNS_PORT: u16 = 53;

#[derive(Debug)]
pub(crate) struct Delegation {
    pub(crate) zone: Name,
    pub(crate) key: NameKey,
    /// Those that came without an address are first.
    pub(crate) hosts: Vec<Name>,
    pub(crate) glue: Vec<Glue>,
    /// `None` for the root, and for a route.
    pub(crate) referral: Option<Referral>,
    /// If the operator named the servers.
    pub(crate) route: Option<Box<Route>>,
    pub(crate) lifetime: Lifetime,
}

#[derive(Debug)]
pub(crate) struct Glue {
    pub(crate) server: SocketAddr,
    /// The place of its name in `hosts`. A hint or a route's server has none.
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
        let key = NameKey::of(&zone);
        Self { key, zone, hosts: Vec::new(), glue, referral: None, route: None, lifetime }
    }

    pub(crate) fn routed(route: Route, now: Now) -> Self {
        let glue = route.servers.iter().map(|server| Glue { server: server.address, host: None });
        Self {
            zone: route.zone.clone(),
            key: NameKey::of(&route.zone),
            hosts: Vec::new(),
            glue: glue.collect(),
            referral: None,
            route: Some(route.into()),
            lifetime: now.lasting(u32::MAX),
        }
    }

    pub(crate) fn is_forwarded(&self) -> bool {
        self.route.as_ref().is_some_and(|route| route.kind == RouteKind::Forward)
    }

    /// The name that `server` must prove, if it is to be asked over TLS.
    pub(crate) fn tls_name_of(&self, server: SocketAddr) -> Option<&Arc<str>> {
        let servers = &self.route.as_ref()?.servers;
        servers.iter().filter(|each| each.address == server).find_map(|each| each.tls_name.as_ref())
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
