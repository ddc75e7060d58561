//! Reads the firewall's rules that change where a packet is delivered.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::path::Path;

use netlink_sys::protocols::NETLINK_NETFILTER;

use crate::netlink::{self, attribute, attributes, text};

/// More than any one host has for its own ports.
const MAX_REDIRECTS: usize = 4096;

/// A rule that redirects, or translates a destination. Its other conditions are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Redirect {
    /// The destination port that it is for, if that is just one.
    pub port: Option<u16>,
    /// `None` for an address of this host.
    pub to_address: Option<IpAddr>,
    pub to_port: Option<u16>,
    /// The destination address that it is for, if that is just one.
    pub(crate) address: Option<IpAddr>,
}

/// Those of nftables, and of the iptables that is built on it. This takes CAP_NET_ADMIN.
pub fn redirects() -> io::Result<Vec<Redirect>> {
    const GET_RULES: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETRULE) as u16;
    const NFTA_RULE_EXPRESSIONS: u16 = 4;
    /// `struct nfgenmsg`, for every family.
    const HEADER: [u8; 4] = [0; 4];
    let mut found = Vec::new();
    let outcome = netlink::scan(NETLINK_NETFILTER, GET_RULES, &HEADER, |body| {
        let (header, rule) = body.split_at_checked(HEADER.len()).unwrap_or_default();
        let is_ipv6 = header.first() == Some(&(libc::NFPROTO_IPV6 as u8));
        found.extend(attribute(rule, NFTA_RULE_EXPRESSIONS).and_then(|it| of_rule(it, is_ipv6)));
        if found.len() < MAX_REDIRECTS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    match outcome.as_ref().map_err(io::Error::raw_os_error) {
        // A kernel without nftables.
        Err(Some(libc::EPROTONOSUPPORT | libc::EINVAL | libc::EOPNOTSUPP)) => Ok(Vec::new()),
        _ => outcome.map(|()| found),
    }
}

/// The attributes' numbers are those of `linux/netfilter/nf_tables.h`.
fn of_rule(expressions: &[u8], is_ipv6: bool) -> Option<Redirect> {
    let (mut port, mut has_loaded_port, mut registers) = (None, false, HashMap::new());
    let (mut asked, mut has_loaded_address) = (None, false);
    for expression in attributes(expressions, 1) {
        let data = attribute(expression, 2).unwrap_or_default();
        let number = |kind| Some(i32::from_be_bytes(*attribute(data, kind)?.first_chunk()?));
        let value = |kind| attribute(attribute(data, kind)?, 1);
        let register = |kind| registers.get(&number(kind)?).copied();
        let to = |address: Option<&[u8]>, to_port: Option<&[u8]>| {
            let (to_address, to_port) = (address.and_then(ip_address), to_port.and_then(be16));
            Some(Redirect {
                port,
                address: asked,
                to_address,
                to_port: to_port.filter(|&port| port != 0),
            })
        };
        let compares_port = std::mem::take(&mut has_loaded_port);
        let compares_address = std::mem::take(&mut has_loaded_address);
        match (text(expression, 1)?, text(data, 1)) {
            ("payload", _) => {
                has_loaded_port =
                    [2, 3, 4].map(number) == [libc::NFT_PAYLOAD_TRANSPORT_HEADER, 2, 2].map(Some);
                has_loaded_address = number(2) == Some(libc::NFT_PAYLOAD_NETWORK_HEADER)
                    && matches!([3, 4].map(number), [Some(16), Some(4)] | [Some(24), Some(16)]);
            }
            ("cmp", _) if compares_address && number(2) == Some(libc::NFT_CMP_EQ) => {
                asked = value(3).and_then(ip_address);
            }
            ("cmp", _) if compares_port && number(2) == Some(libc::NFT_CMP_EQ) => {
                port = value(3).and_then(be16);
            }
            ("immediate", _) => registers.extend(number(1).zip(value(2))),
            ("redir", _) => return to(None, register(1)),
            ("tproxy", _) => return to(None, register(3)),
            ("nat", _) if number(1) == Some(libc::NFT_NAT_DNAT) => {
                return to(register(3), register(5));
            }
            // `struct xt_udp` and `struct xt_tcp`: a range of source ports, then of destinations.
            ("match", Some("udp" | "tcp")) => {
                if let [_, _, low, high, ..] = attribute(data, 3)?.as_chunks().0 {
                    port = (low == high).then(|| u16::from_ne_bytes(*low));
                }
            }
            ("target", Some("DNAT")) if is_ipv6 || number(2) != Some(0) => {
                // `struct nf_nat_range`: flags, a range of addresses, and a range of ports.
                let range = attribute(data, 3).unwrap_or_default();
                return to(range.get(4..if is_ipv6 { 20 } else { 8 }), range.get(36..38));
            }
            ("target", Some("REDIRECT")) => {
                // IPv4 has an older struct, with a count before its one range.
                let at = if is_ipv6 { 36 } else { 16 };
                return to(None, attribute(data, 3).and_then(|range| range.get(at..at + 2)));
            }
            ("target", Some("DNAT" | "NETMAP" | "TPROXY")) => return to(None, None),
            _ => {}
        }
    }
    None
}

fn be16(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().copied().map(u16::from_be_bytes)
}

fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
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

/// Whether br_netfilter runs the firewall on a bridge's ports, before the bridge itself gets a packet.
pub(crate) fn bridges_translate() -> bool {
    ["iptables", "ip6tables"].iter().any(|tool| {
        let setting =
            std::fs::read_to_string(format!("/proc/sys/net/bridge/bridge-nf-call-{tool}"));
        setting.is_ok_and(|value| value.trim() == "1")
    })
}
