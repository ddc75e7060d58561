//! Tells the validator's sockets from those of other servers, whose keys may differ and whose
//! responses must therefore get no verdict.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use rootsentry_datapath::internal::{Scope, matched_address, share_interface};

use super::find::{self, Place, Server};
use super::listeners::{self, Listener};
use super::process::Process;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Division {
    pub(super) scope: Scope,
    /// The other servers that the filter's clients may ask, in words.
    pub(super) others: Vec<String>,
    /// The inodes of all other servers' sockets.
    pub(super) other_inodes: BTreeSet<u64>,
    /// Whether one of them is a container whose responses look like the validator's.
    pub(super) has_twin: bool,
}

/// The sockets of this host that a query to the filtered port may reach.
pub(super) fn reachable(place: &Place) -> Vec<Listener> {
    let led_to = place.rules().filter_map(|rule| rule.to_port);
    let ports: BTreeSet<u16> = led_to.chain([place.port]).collect();
    let mut all: Vec<_> = ports.into_iter().flat_map(listeners::here).collect();
    all.sort_by_key(|listener| (listener.address, listener.inode));
    all
}

impl Division {
    /// `None` unless the server's process is known.
    pub(super) fn of(place: &Place, server: &Server, listeners: &[Listener]) -> Option<Self> {
        let process = server.process.as_ref().ok()?;
        let inside = if process.is_contained { process.addresses() } else { Vec::new() };
        let proxies = process.is_contained.then(|| find::proxied(place.port)).into_iter().flatten();
        let proxies: Vec<_> = proxies.filter(|it| inside.contains(&it.to.ip())).collect();
        let held = process.sockets();
        let group =
            listeners.iter().find(|it| it.inode == server.socket).map(|it| it.control_group);
        let (own, other): (Vec<&Listener>, _) =
            listeners.iter().partition(|listener| match &held {
                _ if process.is_contained => {
                    proxies.iter().any(|proxy| proxy.from == listener.address)
                }
                Some(held) => held.contains(&listener.inode),
                // Without root, a service's sockets are known by its control group.
                None => group == Some(listener.control_group),
            });
        let mut this = Self {
            scope: Scope {
                sockets: own.iter().map(|it| it.address).collect(),
                other_sockets: other.iter().map(|it| it.address).collect(),
                container: process.is_contained.then(|| server.address.ip()),
                led_elsewhere: Vec::new(),
            },
            others: describe(place, &other),
            other_inodes: other.iter().map(|it| it.inode).collect(),
            has_twin: false,
        };
        // A SYN cookie has no socket, and so shows only the port that the client asked.
        let is_wildcard =
            |it: &Listener| it.address.port() == place.port && it.address.ip().is_unspecified();
        if server.address.port() != place.port
            && !process.is_contained
            && !listeners.iter().any(is_wildcard)
        {
            this.scope.sockets.push((Ipv6Addr::UNSPECIFIED, place.port).into());
        }
        this.follow_rules(place, &inside);
        Some(this)
    }

    /// A response that has come through NAT shows only the address that its client asked.
    fn follow_rules(&mut self, place: &Place, inside: &[IpAddr]) {
        let local = find::local_addresses();
        let leads_inside = |asked: Option<IpAddr>| {
            let mut rules =
                place.rules().filter(|rule| rule.to_address.is_some_and(|to| inside.contains(&to)));
            rules.any(|rule| matched_address(rule) == asked)
        };
        for rule in place.rules().filter(|rule| rule.port.is_some()) {
            let Some(to) = rule.to_address.filter(|to| !inside.contains(to) && !local.contains(to))
            else {
                continue;
            };
            let asked = matched_address(rule);
            self.scope.led_elsewhere.extend(asked.filter(|_| !leads_inside(asked)));
            let is_beside = self.scope.container.is_some_and(|it| share_interface(it, to));
            if is_beside && (asked.is_none() || leads_inside(asked)) {
                self.has_twin = true;
            } else {
                self.others.push(format!("the server that the firewall leads to at {to}"));
            }
        }
        self.others.dedup();
    }
}

fn describe(place: &Place, listeners: &[&Listener]) -> Vec<String> {
    let filters_loopback = place.interfaces.iter().any(|name| name == "lo");
    let mut asked: Vec<_> =
        listeners.iter().filter(|it| filters_loopback || !it.address.ip().is_loopback()).collect();
    let addresses = |listeners: &[&&Listener]| {
        let addresses: BTreeSet<SocketAddr> = listeners.iter().map(|it| it.address).collect();
        crate::output::list(addresses)
    };
    let mut words = Vec::new();
    for process in if asked.is_empty() { Vec::new() } else { Process::all() } {
        let held = process.sockets().unwrap_or_default();
        let its: Vec<_> = asked.extract_if(.., |it| held.contains(&it.inode)).collect();
        words.extend((!its.is_empty()).then(|| format!("{process}, at {}", addresses(&its))));
    }
    words.extend((!asked.is_empty()).then(|| format!("the server at {}", addresses(&asked))));
    words
}
