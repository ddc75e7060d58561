//! The addresses that this host takes for its own.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::route::{RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Route};
use rootsentry_common::maps::MAX_ADDRESSES;

use crate::neighbours::Mac;
use crate::{netlink, routing};

#[derive(Default)]
pub(crate) struct Local {
    /// Every address of this host, on any interface, and the networks of its `local` routes.
    pub(crate) networks: Vec<IpNet>,
    /// The last address of each of its IPv4 networks (RFC 1122 §3.2.1.3).
    pub(crate) broadcasts: Vec<IpNet>,
    /// Those of its interfaces.
    pub(crate) macs: Vec<Mac>,
    /// Whether other addresses are local for the packets that a policy rule picks.
    pub(crate) by_policy: bool,
}

impl Local {
    pub(crate) fn read() -> io::Result<Self> {
        let mut local = Self::default();
        for entry in nix::ifaddrs::getifaddrs()? {
            let Some(address) = entry.address else { continue };
            local.macs.extend(address.as_link_addr().and_then(|link| link.addr()));
            let ipv4 = address.as_sockaddr_in().map(|ipv4| IpAddr::from(ipv4.ip()));
            let ipv6 = address.as_sockaddr_in6().map(|ipv6| ipv6.ip().into());
            local.networks.extend(ipv4.or(ipv6).map(IpNet::from));
            let netmask = entry.netmask.and_then(|mask| Some(mask.as_sockaddr_in()?.ip().into()));
            let network =
                ipv4.zip(netmask).and_then(|(ip, mask)| IpNet::with_netmask(ip, mask).ok());
            // A /31 has none (RFC 3021).
            let network = network.filter(|network| network.prefix_len() < 31);
            local.broadcasts.extend(network.map(|network| IpNet::from(network.broadcast())));
        }
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut filter = RouteMessage::default();
            (filter.header.address_family, filter.header.kind) = (family, RouteType::Local);
            for message in netlink::list(Route::GetRoute(filter), 2 * MAX_ADDRESSES)? {
                let Route::NewRoute(route) = message else { continue };
                let Some((table, network)) = routing::place(&route) else { continue };
                if route.header.kind != RouteType::Local || local.networks.contains(&network) {
                } else if [libc::RT_TABLE_LOCAL, libc::RT_TABLE_MAIN]
                    .map(u32::from)
                    .contains(&table)
                {
                    local.networks.push(network);
                } else {
                    local.by_policy = true;
                }
            }
        }
        Ok(local)
    }

    /// What of it reaches sockets that are bound to `listen`.
    pub(crate) fn listened_on(&self, listen: &[IpAddr]) -> Vec<IpNet> {
        let reached = |network: &IpNet, address: &IpAddr| match address.is_unspecified() {
            true => (address.is_ipv4() == network.addr().is_ipv4()).then_some(*network),
            false => network.contains(address).then(|| IpNet::from(*address)),
        };
        let each = |network| listen.iter().filter_map(move |address| reached(network, address));
        self.networks.iter().flat_map(each).collect()
    }
}
