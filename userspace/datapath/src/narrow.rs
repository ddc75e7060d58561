//! Finds the networks whose route has too small an MTU for our largest reply. The stack would
//! fragment that and the fast paths cannot, so their clients stay with the stack.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Instant;

use ipnet::IpNet;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteMetric};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Route};
use rootsentry_common::internal::maps::MAX_NARROW;

use crate::link::MIN_MTU;
use crate::watch::News;
use crate::{netlink, routing};

/// Where there are a million routes, reading them takes seconds. It gets this part of the time at most.
const SHARE_OF_TIME: u32 = 20;

pub(crate) struct Narrow {
    is_outdated: bool,
    rests_until: Instant,
    /// The interfaces with such an MTU.
    links: BTreeSet<u32>,
    /// Each network, with 1 if it is narrow, or 0 if it has a wide route within a narrow one.
    pub(crate) networks: BTreeMap<IpNet, u8>,
}

impl Narrow {
    pub(crate) fn read() -> io::Result<Self> {
        let (start, links) = (Instant::now(), narrow_links()?);
        let networks = Self::networks(&links)?;
        let rests_until = start + start.elapsed() * SHARE_OF_TIME;
        Ok(Self { is_outdated: false, rests_until, links, networks })
    }

    fn networks(links: &BTreeSet<u32>) -> io::Result<BTreeMap<IpNet, u8>> {
        let mut narrow = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut filter = RouteMessage::default();
            filter.header.address_family = family;
            netlink::each(Route::GetRoute(filter), |message| {
                if let Route::NewRoute(route) = message
                    && (has_small_mtu(&route) || interfaces(&route).any(|it| links.contains(&it)))
                {
                    narrow.extend(routing::place(&route));
                }
            })?;
        }
        // The kernel's map holds the old and the new for a moment.
        if narrow.len() > MAX_NARROW / 4 {
            let everything = ["0.0.0.0/0", "::/0"].into_iter().flat_map(str::parse);
            return Ok(everything.map(|all| (all, 1)).collect());
        }
        let tables: BTreeSet<_> =
            narrow.iter().map(|(table, it)| (*table, it.addr().is_ipv4())).collect();
        let mut networks = BTreeMap::new();
        for (table, is_ipv4) in tables {
            let family = if is_ipv4 { AddressFamily::Inet } else { AddressFamily::Inet6 };
            // A longer route wins only within its own table.
            let is_exception = |network: &IpNet| {
                let mut around = narrow.iter().filter(|(_, it)| it.contains(network)).peekable();
                around.peek().is_some() && around.all(|&(of, _)| of == table)
            };
            let wide = routing::usable_routes(table, family)?.into_iter().filter(is_exception);
            let room = MAX_NARROW / 4 - networks.len();
            networks.extend(wide.take(room).map(|network| (network, 0)));
        }
        networks.extend(narrow.into_iter().map(|(_, network)| (network, 1)));
        Ok(networks)
    }

    /// Returns whether it is time to read again.
    pub(crate) fn follow(&mut self, news: &News) -> bool {
        self.is_outdated = self.is_outdated || self.is_outdated_by(news);
        self.is_outdated && Instant::now() >= self.rests_until
    }

    fn is_outdated_by(&self, news: &News) -> bool {
        let concerns = |(_, changed): &(u32, IpNet)| {
            !self.links.is_empty() || self.networks.keys().any(|known| known.contains(changed))
        };
        let may_have_lost_routes =
            !self.networks.is_empty() && (news.all_routes || !news.unrouted.is_empty());
        news.small_mtu
            || news.is_incomplete
            || may_have_lost_routes
            || news.routes.iter().any(concerns)
            || news.links && narrow_links().is_ok_and(|links| links != self.links)
    }
}

pub(crate) fn has_small_mtu(route: &RouteMessage) -> bool {
    let is_small = |metric: &RouteMetric| matches!(metric, RouteMetric::Mtu(1..MIN_MTU));
    let has = |it: &_| matches!(it, RouteAttribute::Metrics(all) if all.iter().any(is_small));
    route.attributes.iter().any(has)
}

fn interfaces(route: &RouteMessage) -> impl Iterator<Item = u32> {
    route.attributes.iter().flat_map(|attribute| match attribute {
        RouteAttribute::Oif(index) => vec![*index],
        RouteAttribute::MultiPath(hops) => hops.iter().map(|hop| hop.interface_index).collect(),
        _ => Vec::new(),
    })
}

fn narrow_links() -> io::Result<BTreeSet<u32>> {
    let mut links = BTreeSet::new();
    netlink::each(Route::GetLink(LinkMessage::default()), |message| {
        if let Route::NewLink(link) = message
            && link.attributes.iter().any(|it| matches!(it, LinkAttribute::Mtu(..MIN_MTU)))
        {
            links.insert(link.header.index);
        }
    })?;
    Ok(links)
}
