//! Follows the MAC address of each neighbour. Where replies go to another neighbour than their
//! queries came from, the queries do not show that it has changed.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage as Route;
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};

use crate::netlink;
use crate::watch::News;

pub(crate) type Mac = [u8; 6];
/// An interface and an address on it, with its MAC address if it still has one.
pub(crate) type Neighbour = ((u32, IpAddr), Option<Mac>);

#[derive(Default)]
pub(crate) struct Neighbours(HashMap<(u32, IpAddr), Mac>);

impl Neighbours {
    pub(crate) fn read() -> io::Result<Self> {
        let mut all = HashMap::new();
        netlink::each(Route::GetNeighbour(NeighbourMessage::default()), |message| {
            all.extend(change(message).and_then(|(place, mac)| Some((place, mac?))));
        })?;
        Ok(Self(all))
    }

    /// Returns the MAC addresses that a neighbour no longer has.
    pub(crate) fn follow(&mut self, news: &News) -> Vec<Mac> {
        if news.has_missed_neighbours {
            let old = std::mem::replace(self, Self::read().unwrap_or_default());
            let lost = old.0.into_iter().filter(|(place, mac)| self.0.get(place) != Some(mac));
            return lost.map(|(_, mac)| mac).collect();
        }
        let lost = news.neighbours.iter().filter_map(|&(place, new)| {
            let old = match new {
                Some(mac) => self.0.insert(place, mac),
                None => self.0.remove(&place),
            };
            old.filter(|&old| Some(old) != new)
        });
        lost.collect()
    }
}

pub(crate) fn change(message: Route) -> Option<Neighbour> {
    let (message, is_gone) = match message {
        Route::NewNeighbour(message) => (message, false),
        Route::DelNeighbour(message) => (message, true),
        _ => return None,
    };
    let (mut address, mut mac) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => {
                address = Some((*it).into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => {
                address = Some((*it).into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes[..].try_into().ok(),
            _ => {}
        }
    }
    Some(((message.header.ifindex, address?), mac.filter(|_| !is_gone)))
}
