//! Hears from the kernel what has changed on the host.

use std::io;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_REPLACE, NetlinkBuffer};
use netlink_packet_route::RouteNetlinkMessage as Route;
use netlink_packet_route::link::{LinkFlags, LinkMessage};
use netlink_packet_route::route::RouteType;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
use netlink_sys::{Socket, SocketAddr};

use crate::neighbours::{self, Neighbour};
use crate::{link, narrow, netlink, routing};

/// Datagrams read at one time. The rest wait for the next.
const MAX_DATAGRAMS: usize = 10_000;
// From `linux/rtnetlink.h`.
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTNLGRP_NEXTHOP: u32 = 32;

#[derive(Default)]
pub(crate) struct News {
    /// Interfaces, or what is attached to them.
    pub(crate) links: bool,
    pub(crate) addresses: bool,
    pub(crate) firewall: bool,
    /// The table and the destination of each route that came, changed or went.
    pub(crate) routes: Vec<(u32, IpNet)>,
    /// Interfaces that went down or lost an address. That removes IPv4 routes unannounced.
    pub(crate) unrouted: Vec<LinkMessage>,
    /// Whether one of those routes has an MTU under 1280.
    pub(crate) small_mtu: bool,
    /// Any of the above may have been missed.
    pub(crate) is_incomplete: bool,
    pub(crate) neighbours: Vec<Neighbour>,
    pub(crate) has_missed_neighbours: bool,
    /// A policy rule, a next hop, or something that we missed, which may concern any client.
    pub(crate) all_routes: bool,
}

pub(crate) struct Watch {
    routing: Socket,
    /// Apart, since a scan of a large subnet overruns it, which must cost no client its route.
    neighbours: Socket,
    /// `None` without CAP_NET_ADMIN, or on a kernel without nftables.
    firewall: Option<Socket>,
}

impl Watch {
    pub(crate) fn start() -> io::Result<Self> {
        let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
        let rules = libc::RTMGRP_IPV4_RULE | 1 << (libc::RTNLGRP_IPV6_RULE - 1);
        let hops = 1 << (RTNLGRP_NEXTHOP - 1);
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_TC | addresses | routes | rules | hops;
        let firewall = subscribe(NETLINK_NETFILTER, 1 << (libc::NFNLGRP_NFTABLES - 1)).ok();
        let neighbours = subscribe(NETLINK_ROUTE, libc::RTMGRP_NEIGH as u32)?;
        Ok(Self { routing: subscribe(NETLINK_ROUTE, groups as u32)?, neighbours, firewall })
    }

    pub(crate) fn news(&self) -> News {
        let mut news = News::default();
        for datagram in waiting(&self.routing) {
            match datagram {
                Ok(datagram) => netlink::messages(&datagram).for_each(|each| news.note(each)),
                // An overrun.
                Err(_) => news.note_the_unknown(),
            }
        }
        for datagram in waiting(&self.neighbours) {
            news.has_missed_neighbours |= datagram.is_err();
            let datagram = datagram.unwrap_or_default();
            let changes = netlink::messages(&datagram).filter_map(netlink::parse);
            news.neighbours.extend(changes.filter_map(neighbours::change));
        }
        news.firewall = self.firewall.as_ref().is_some_and(|socket| waiting(socket).count() > 0);
        news
    }
}

impl News {
    fn note(&mut self, message: &[u8]) {
        let header = NetlinkBuffer::new(message);
        match header.message_type() {
            libc::RTM_NEWQDISC..=libc::RTM_GETTFILTER => return self.links = true,
            // The routes that use a next hop change or go with it, unannounced.
            RTM_NEWNEXTHOP => return self.all_routes |= header.flags() & NLM_F_REPLACE != 0,
            RTM_DELNEXTHOP => return self.all_routes = true,
            _ => {}
        }
        match netlink::parse(message) {
            Some(Route::NewLink(link) | Route::DelLink(link)) => {
                self.links = true;
                if !link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp) {
                    self.unrouted.push(link);
                }
            }
            Some(Route::NewAddress(_)) => self.addresses = true,
            Some(Route::DelAddress(address)) => {
                self.addresses = true;
                // IPv6 announces its routes' ends.
                if address.header.family == netlink_packet_route::AddressFamily::Inet {
                    self.unrouted.extend(link::describe(address.header.index));
                }
            }
            Some(Route::NewRoute(route) | Route::DelRoute(route)) => {
                self.addresses |= route.header.kind == RouteType::Local;
                self.routes.extend(routing::place(&route));
                self.small_mtu |= narrow::has_small_mtu(&route);
            }
            Some(Route::NewRule(_) | Route::DelRule(_)) => self.all_routes = true,
            Some(_) => {}
            None => self.note_the_unknown(),
        }
    }

    fn note_the_unknown(&mut self) {
        (self.links, self.addresses, self.all_routes) = (true, true, true);
        self.is_incomplete = true;
    }
}

fn subscribe(protocol: isize, groups: u32) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind(&SocketAddr::new(0, groups))?;
    socket.set_non_blocking(true)?;
    // Room for a burst of routes. The kernel caps it at its own limit.
    socket.set_rx_buf_sz(4_i32 << 20)?;
    Ok(socket)
}

fn waiting(socket: &Socket) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let next = || match socket.recv_from_full() {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
        received => Some(received.map(|(datagram, _)| datagram)),
    };
    std::iter::from_fn(next).take(MAX_DATAGRAMS)
}
