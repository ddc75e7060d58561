//! Zones whose servers the operator names.

use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use hickory_proto::rr::Name;
use rootsentry_dnssec::{Now, Question, WireName};

use crate::delegation::Delegation;
use crate::name_key::NameKey;
use crate::settings::Settings;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    pub zone: Name,
    pub kind: RouteKind,
    pub servers: Vec<Server>,
}

impl Route {
    pub fn new(zone: Name, kind: RouteKind, servers: Vec<Server>) -> Self {
        Self { zone, kind, servers }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RouteKind {
    /// The servers are resolvers, and are asked to recurse.
    Forward,
    /// They are the zone's authorities.
    Stub,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Server {
    pub address: SocketAddr,
    /// With this it is asked over TLS alone, and its certificate must have this name.
    pub tls_name: Option<Arc<str>>,
}

impl Server {
    pub fn new(address: SocketAddr, tls_name: Option<Arc<str>>) -> Self {
        Self { address, tls_name }
    }
}

/// The routes in force, each as a delegation that never ends. The forwarders are the root's route.
#[derive(Default)]
pub(crate) struct Routes {
    by_zone: HashMap<NameKey, Arc<Delegation>>,
    /// The names that have a route below them, in wire form.
    ancestors: HashSet<Box<[u8]>>,
}

impl Routes {
    pub(crate) fn new(settings: &Settings, now: Now) -> Self {
        let forwarders = settings.forwarders.iter().map(|&address| Server::new(address, None));
        let root = Route::new(Name::root(), RouteKind::Forward, forwarders.collect());
        let root = Some(root).filter(|root| !root.servers.is_empty());
        let mut routes = Self::default();
        for route in root.into_iter().chain(settings.routes.iter().cloned()) {
            let route = Route { zone: route.zone.to_lowercase(), ..route };
            routes.ancestors.extend(WireName::of(&route.zone).ancestors().skip(1).map(Box::from));
            let delegation = Delegation::routed(route, now);
            routes.by_zone.insert(delegation.key.clone(), delegation.into());
        }
        routes
    }

    /// The route of this very zone, whose name is in wire form.
    pub(crate) fn at(&self, zone: &[u8]) -> Option<&Arc<Delegation>> {
        self.by_zone.get(zone)
    }

    /// The route of the longest zone that holds `name`.
    pub(crate) fn over(&self, name: &Name) -> Option<&Arc<Delegation>> {
        if self.by_zone.is_empty() {
            return None;
        }
        WireName::of(name).ancestors().find_map(|zone| self.at(zone))
    }

    /// The route that `question` takes. For a DS that is the parent's (RFC 4035 §4.2).
    pub(crate) fn taken_by(&self, question: &Question) -> Option<&Arc<Delegation>> {
        self.over(&question.borrowed_holder())
    }

    /// Whether both names take one route, or neither takes any. If not, what the servers of one
    /// say counts for nothing at the other, whatever signatures it has.
    pub(crate) fn are_shared(&self, one: &Name, other: &Name) -> bool {
        self.over(one).map(Arc::as_ptr) == self.over(other).map(Arc::as_ptr)
    }

    pub(crate) fn has_any_below(&self, name: &Name) -> bool {
        !self.ancestors.is_empty() && self.ancestors.contains(WireName::of(name).bytes())
    }
}
