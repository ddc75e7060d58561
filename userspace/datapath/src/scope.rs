//! Which responses are the verified validator's. Those of any other server get no verdict, since
//! its keys may differ.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rootsentry_common::internal::maps::SocketKey;

use crate::tries::mapped;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// What its sockets on this host are bound to, or those of a proxy that leads to it.
    pub sockets: Vec<SocketAddr>,
    /// The same for other servers.
    pub other_sockets: Vec<SocketAddr>,
    /// Its address, if it is in a container.
    pub container: Option<IpAddr>,
    /// Addresses of this host that the firewall leads to some other container or host.
    pub led_elsewhere: Vec<IpAddr>,
}

impl Scope {
    /// The entries of the programs' table of listeners.
    pub(crate) fn listeners(&self) -> HashMap<SocketKey, u8> {
        let key = |address, port: u16| SocketKey { address: mapped(address), port: port.into() };
        let sockets = || {
            let others = self.other_sockets.iter().map(|socket| (socket, 0));
            others.chain(self.sockets.iter().map(|socket| (socket, 1)))
        };
        // IPv6's wildcard takes IPv4 too, unless that has a wildcard of its own. Later entries win.
        let dual = sockets().filter(|(socket, _)| socket.ip().is_unspecified());
        let dual = dual.map(|(socket, it)| (key(Ipv4Addr::UNSPECIFIED.into(), socket.port()), it));
        let bound = sockets().map(|(socket, it)| (key(socket.ip(), socket.port()), it));
        let led = self.led_elsewhere.iter().map(|&address| (key(address, 0), 0));
        dual.chain(bound).chain(led).collect()
    }
}
