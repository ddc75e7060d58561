//! Which packets this host takes for its own: by their address, or because the firewall says so.

use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::path::Path;

use ipnet::IpNet;
use netlink_packet_route::route::{RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Route};
use netlink_sys::protocols::NETLINK_NETFILTER;
use rootsentry_common::maps::MAX_ADDRESSES;

use crate::netlink::{self, attribute, attributes, text};
use crate::routing;

#[derive(Default)]
pub(crate) struct Local {
    /// Every address of this host, on any interface, and the networks of its `local` routes.
    pub(crate) networks: Vec<IpNet>,
    /// Whether other addresses are local for the packets that a policy rule picks.
    pub(crate) by_policy: bool,
}

impl Local {
    pub(crate) fn read() -> io::Result<Self> {
        let mut local = Self::default();
        for entry in nix::ifaddrs::getifaddrs()? {
            let Some(address) = entry.address else { continue };
            let ipv4 = address.as_sockaddr_in().map(|ipv4| IpAddr::from(ipv4.ip()));
            let ipv6 = address.as_sockaddr_in6().map(|ipv6| ipv6.ip().into());
            local.networks.extend(ipv4.or(ipv6).map(IpNet::from));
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

/// Whether any rule of nftables, or of the iptables that is built on it, changes where a packet
/// is delivered.
pub(crate) fn nftables_redirects() -> io::Result<bool> {
    const GET_RULES: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETRULE) as u16;
    const NFTA_RULE_EXPRESSIONS: u16 = 4;
    const NFTA_LIST_ELEM: u16 = 1;
    /// `struct nfgenmsg`, for every family.
    const HEADER: [u8; 4] = [0; 4];
    let mut found = false;
    let outcome = netlink::scan(NETLINK_NETFILTER, GET_RULES, &HEADER, |body| {
        let rule = body.get(HEADER.len()..).unwrap_or_default();
        let expressions = attribute(rule, NFTA_RULE_EXPRESSIONS).unwrap_or_default();
        found = attributes(expressions, NFTA_LIST_ELEM).any(redirects);
        if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    match outcome.as_ref().map_err(io::Error::raw_os_error) {
        // A kernel without nftables.
        Err(Some(libc::EPROTONOSUPPORT | libc::EINVAL | libc::EOPNOTSUPP)) => Ok(false),
        _ => outcome.map(|()| found),
    }
}

fn redirects(expression: &[u8]) -> bool {
    const NFTA_EXPR_NAME: u16 = 1;
    const NFTA_EXPR_DATA: u16 = 2;
    const NFTA_NAT_TYPE: u16 = 1;
    const NFTA_TARGET_NAME: u16 = 1;
    let data = attribute(expression, NFTA_EXPR_DATA).unwrap_or_default();
    match text(expression, NFTA_EXPR_NAME) {
        Some("redir" | "tproxy") => true,
        Some("nat") => attribute(data, NFTA_NAT_TYPE) == Some(&libc::NFT_NAT_DNAT.to_be_bytes()),
        Some("target") => {
            matches!(text(data, NFTA_TARGET_NAME), Some("REDIRECT" | "DNAT" | "NETMAP" | "TPROXY"))
        }
        _ => false,
    }
}

/// Whether the older iptables has a table that can redirect. Only root may list its tables, so for
/// others the table's module is the sign.
pub(crate) fn iptables_may_redirect() -> bool {
    [("ip", "iptable_nat"), ("ip6", "ip6table_nat")].iter().any(|(family, module)| {
        match std::fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names")) {
            Ok(tables) => tables.lines().any(|table| table == "nat"),
            Err(_) => Path::new("/sys/module").join(module).exists(),
        }
    })
}
