//! Not offered: what rootsentry's own crates need of this one. It may change in any release.

use std::net::IpAddr;

pub use crate::listeners::{UdpListener, udp_listeners};
pub use crate::paths::Paths;
pub use crate::scope::Scope;

use crate::routing::interface_towards;
use crate::{Datapath, Redirect};

/// For each configured interface.
pub fn paths(datapath: &Datapath) -> Vec<Paths> {
    datapath.ask(|engine| engine.paths()).unwrap_or_default()
}

/// Has the filter judge and cache only the responses within `scope`. With none, it takes all of
/// this host's.
pub fn set_scope(datapath: &Datapath, scope: Option<Scope>) {
    datapath.ask(|engine| engine.set_scope(scope));
}

/// The servers in macvlan containers and their like, whose responses have left by an interface of
/// the filter's and looked redirected.
pub fn guests(datapath: &Datapath) -> Vec<IpAddr> {
    datapath.ask(|engine| engine.guests()).unwrap_or_default()
}

/// The destination address that a rule is for, if that is just one.
pub fn matched_address(rule: &Redirect) -> Option<IpAddr> {
    rule.address
}

/// Whether this host reaches both addresses by the same interface.
pub fn share_interface(one: IpAddr, other: IpAddr) -> bool {
    interface_towards(one).is_some_and(|index| interface_towards(other) == Some(index))
}
