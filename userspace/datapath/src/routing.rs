//! Works out which clients a change of routes concerns. Only those leave their fast paths, to have
//! their routes learnt again.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType,
};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Route};
use rootsentry_common::maps::MAX_REROUTED;

use crate::link::Link;
use crate::netlink;

/// Routes and rules that are read for one batch of changes. A client whose own route is not among
/// them merely has it learnt again.
const MAX_READ: usize = 1024;

/// For each network, the number of the last change that concerned it. A client is in the longest
/// network that holds it.
#[derive(Clone, Default)]
pub(crate) struct Rerouted {
    pub(crate) networks: BTreeMap<IpNet, u64>,
    pub(crate) changes: u64,
}

impl Rerouted {
    /// Takes in the routes that have changed. Returns false if any client may be concerned.
    pub(crate) fn follow(&mut self, changed: &[(u32, IpNet)]) -> bool {
        self.changes += 1;
        let (mut tables_in_use, mut tables) = (BTreeMap::new(), BTreeMap::new());
        for &(table, network) in changed {
            let family = family(network);
            let in_use =
                tables_in_use.entry(u8::from(family)).or_insert_with(|| named_by_rules(family));
            if in_use.as_ref().is_some_and(|in_use| !in_use.contains(&table)) {
                continue;
            }
            let others: &[IpNet] = if network.prefix_len() == network.max_prefix_len() {
                &[]
            } else {
                let read = || usable_routes(table, family).unwrap_or_default();
                tables.entry((table, u8::from(family))).or_insert_with(read)
            };
            self.note(network, others);
            // The kernel's map holds the old and the new for a moment.
            if self.networks.len() > MAX_REROUTED / 2 {
                self.networks.clear();
                return false;
            }
        }
        true
    }

    /// The route to `changed` has changed, in a table that also has routes to `others`.
    fn note(&mut self, changed: IpNet, others: &[IpNet]) {
        // A longer route wins, so its clients stay as they were.
        let longer = others.iter().filter(|&other| *other != changed && changed.contains(other));
        let spared: Vec<_> = longer.map(|&network| (network, self.last_change(network))).collect();
        self.networks.retain(|network, _| {
            !changed.contains(network) || spared.iter().any(|(spared, _)| spared.contains(network))
        });
        self.networks.extend(spared);
        self.networks.insert(changed, self.changes);
    }

    fn last_change(&self, network: IpNet) -> u64 {
        let mut holders = std::iter::successors(Some(network), IpNet::supernet);
        holders.find_map(|holder| self.networks.get(&holder).copied()).unwrap_or(0)
    }
}

/// A route's table and destination.
pub(crate) fn place(route: &RouteMessage) -> Option<(u32, IpNet)> {
    let mut table = route.header.table.into();
    let mut destination: IpAddr = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Destination(RouteAddress::Inet(ipv4)) => destination = (*ipv4).into(),
            RouteAttribute::Destination(RouteAddress::Inet6(ipv6)) => destination = (*ipv6).into(),
            _ => {}
        }
    }
    Some((table, IpNet::new(destination, route.header.destination_prefix_length).ok()?.trunc()))
}

/// Whether what is routed to `other` may leave by `link`: it is that, its bridge or bond, or a
/// VLAN on either.
pub(crate) fn leads_through(other: &LinkMessage, link: &Link) -> bool {
    let is_ours = |index: u32| index == link.index || Some(index) == link.controller;
    let has = |wanted: &dyn Fn(&LinkAttribute) -> bool| other.attributes.iter().any(wanted);
    is_ours(other.header.index)
        || has(&|attribute| matches!(attribute, LinkAttribute::Link(index) if is_ours(*index)))
            && !has(&|attribute| matches!(attribute, LinkAttribute::LinkNetNsId(_)))
}

/// The interface that the host would send to `address` by.
pub(crate) fn interface_towards(address: IpAddr) -> Option<u32> {
    let (mut question, host) = (RouteMessage::default(), IpNet::from(address));
    question.header.address_family = family(host);
    question.header.destination_prefix_length = host.prefix_len();
    question.attributes.push(RouteAttribute::Destination(address.into()));
    let Route::NewRoute(route) = netlink::request(Route::GetRoute(question), 0).ok()?? else {
        return None;
    };
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Oif(index) => Some(*index),
        _ => None,
    })
}

fn family(network: IpNet) -> AddressFamily {
    if network.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// The tables that policy rules lead to, or `None` if any may be in use.
fn named_by_rules(family: AddressFamily) -> Option<Vec<u32>> {
    let mut filter = RuleMessage::default();
    filter.header.family = family;
    let rules = netlink::list(Route::GetRule(filter), MAX_READ).ok()?;
    let mut tables = Vec::new();
    for rule in &rules {
        let Route::NewRule(rule) = rule else { return None };
        for attribute in &rule.attributes {
            match attribute {
                RuleAttribute::Table(table) => tables.push(*table),
                RuleAttribute::L3MDev(true) => return None,
                _ => {}
            }
        }
    }
    (1..MAX_READ).contains(&rules.len()).then_some(tables)
}

/// The destinations in `table` that are routed the same way for every packet.
pub(crate) fn usable_routes(table: u32, family: AddressFamily) -> io::Result<Vec<IpNet>> {
    let mut filter = RouteMessage::default();
    filter.header.address_family = family;
    filter.attributes.push(RouteAttribute::Table(table));
    let usable = |message: Route| {
        let Route::NewRoute(route) = message else { return None };
        let header = &route.header;
        let is_usable = header.kind == RouteType::Unicast
            && (header.tos, header.source_prefix_length) == (0, 0)
            && !header
                .flags
                .intersects(RouteFlags::Dead | RouteFlags::Linkdown | RouteFlags::Cloned);
        place(&route).filter(|place| is_usable && place.0 == table).map(|(_, network)| network)
    };
    Ok(netlink::list(Route::GetRoute(filter), MAX_READ)?.into_iter().filter_map(usable).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_concerns_just_the_clients_that_no_longer_route_holds() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut network = || {
                IpNet::new(Ipv4Addr::new(192, 0, 2, random.u8(..32)).into(), random.u8(26..=32))
                    .unwrap()
                    .trunc()
            };
            let clients: Vec<IpNet> =
                (0..32).map(|last| IpAddr::from([192, 0, 2, last]).into()).collect();
            let (mut rerouted, mut expected) = (Rerouted::default(), [0; 32]);
            for change in 1..20 {
                let (changed, others) = (network(), [network(), network(), network()]);
                rerouted.changes = change;
                rerouted.note(changed, &others);
                for (client, expected) in clients.iter().zip(&mut expected) {
                    let wins = |other: &IpNet| {
                        other.contains(client) && other.prefix_len() > changed.prefix_len()
                    };
                    if changed.contains(client) && !others.iter().any(wins) {
                        *expected = change;
                    }
                    assert_eq!(rerouted.last_change(*client), *expected, "seed {seed}, {client}");
                }
            }
        }
    }
}
