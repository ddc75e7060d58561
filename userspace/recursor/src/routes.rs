//! Zones whose servers the operator names.

use std::net::SocketAddr;
use std::sync::Arc;

use hickory_proto::rr::Name;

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
