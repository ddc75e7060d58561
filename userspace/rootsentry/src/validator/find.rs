//! Finds the server that answers on the filtered port, and its process.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rootsentry_anchors::configuration::Validation;
use rootsentry_datapath::Redirect;

use super::listeners::{self, Listener};
use super::process::{self, KINDS, Process};
use super::{Keys, query, read_configuration};

/// Where the filter is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) interfaces: Vec<String>,
    pub(crate) port: u16,
    pub(crate) redirects: Vec<Redirect>,
    /// The root keys that the sentinel reports. Of several servers, the filter is for one with these.
    pub(crate) reported: Vec<u16>,
}

impl Place {
    /// The redirects that may take a query to the filtered port.
    pub(super) fn rules(&self) -> impl Iterator<Item = &Redirect> {
        self.redirects.iter().filter(|rule| rule.port.is_none_or(|port| port == self.port))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Server {
    /// Where this host can ask it.
    pub(crate) address: SocketAddr,
    /// Its socket's inode, which changes when it restarts.
    pub(super) socket: u64,
    /// Or why it is not known.
    pub(crate) process: Result<Process, &'static str>,
    /// Whether another process listens on the very same address.
    pub(super) has_rival: bool,
    /// Whether the process was only the one candidate left, and has not shown itself at `address`.
    pub(super) is_guessed: bool,
}

/// Each may cost a query.
const MAX_SHARED: usize = 8;
const UNKNOWN: &str =
    "its process is no PowerDNS Recursor, dnsmasq, Pi-hole, Unbound or BIND that this user can see";
const AMBIGUOUS: &str = "several processes could be it, and only root can see which has the port";

pub(super) fn server(place: &Place) -> Option<Server> {
    let (contained, native): (Vec<_>, Vec<_>) =
        Process::all().into_iter().partition(|each| each.is_contained);
    let here = |address, port| on_this_host(place, address, port, &native);
    // A rule that takes several ports may be for ours, but one that names ours goes first.
    let mut rules: Vec<_> = place.rules().collect();
    rules.sort_by_key(|rule| rule.port.is_none());
    let by_rule = rules.iter().map(|rule| (rule.to_address, rule.to_port.unwrap_or(place.port)));
    let by_proxy = proxied(place.port).map(|proxy| (Some(proxy.to.ip()), proxy.to.port()));
    let targets = by_rule.chain(by_proxy).filter_map(|(address, port)| {
        let inside = address.and_then(|address| in_container(&contained, Some(address), port));
        let is_known = |server: &Server| server.process.is_ok();
        inside.or_else(|| choose(here(address, port), place).filter(is_known))
    });
    let mut servers = here(None, place.port);
    servers.extend(targets.take(MAX_SHARED));
    // The older iptables does not show its rules. With nothing on the port here, a container it is.
    let unseen = || in_container(&contained, None, place.port);
    choose(servers, place).or_else(unseen).or_else(|| with_own_sentinel(place, &native))
}

fn on_this_host(
    place: &Place,
    redirected_to: Option<IpAddr>,
    port: u16,
    processes: &[Process],
) -> Vec<Server> {
    let own = addresses_of(&place.interfaces);
    let filters_loopback = own.iter().any(IpAddr::is_loopback);
    let distance = |listener: &Listener| match listener.address.ip() {
        address if address.is_loopback() => filters_loopback.then_some(0),
        address if own.contains(&address) || Some(address) == redirected_to => Some(0),
        address if address.is_unspecified() => Some(1),
        _ => None,
    };
    let mut listeners = listeners::here(port);
    let in_need = processes.iter().filter(|process| !process.kind.has_sentinel);
    let farther: Vec<_> =
        listeners.extract_if(.., |listener| distance(listener).is_none()).collect();
    let shared = at_a_shared_address(&farther, in_need.collect(), is_port(&own));
    listeners.sort_by_key(|listener| {
        let address = listener.address.ip();
        // A link-local address needs its interface named.
        (
            distance(listener),
            is_link_local(&address),
            own.iter().position(|own| *own == address),
            address,
        )
    });
    let mut servers = Vec::new();
    while let Some(&Listener { mut address, .. }) =
        listeners.first().filter(|_| servers.len() < MAX_SHARED)
    {
        if address.ip().is_unspecified() {
            let loopback = if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            };
            let is_free =
                |own: &IpAddr| listeners::here(port).iter().all(|it| it.address.ip() != *own);
            // dnsmasq may serve just some of the interfaces that its wildcard covers.
            let mut own = own.iter().copied().filter(|own| own.is_ipv4() && address.is_ipv4());
            address.set_ip(own.find(is_free).unwrap_or(loopback));
        }
        let server = identify(address, &listeners, processes.iter().collect());
        match server.process.as_ref().ok().and_then(Process::sockets) {
            Some(held) => {
                listeners.retain(|it| !held.contains(&it.inode) && it.inode != server.socket)
            }
            None => {
                let first = listeners[0].address;
                listeners.retain(|it| it.address != first);
            }
        }
        servers.push(server);
    }
    servers.extend(shared);
    servers
}

/// The one that our verdicts would be true of, and that needs them most. Of equals, the first.
fn choose(servers: Vec<Server>, place: &Place) -> Option<Server> {
    if servers.len() < 2 {
        return servers.into_iter().next();
    }
    // Each is a reason against it, the gravest first.
    servers.into_iter().min_by_key(|server| {
        let process = server.process.as_ref().ok();
        let reading = process.and_then(|process| read_configuration(process).ok());
        let has_our_keys = reading.as_ref().and_then(|reading| match reading.keys(reading) {
            Keys::Configured(keys) => {
                Some(keys.root_tags().iter().eq(place.reported.iter().copied()))
            }
            _ => None,
        });
        let has_sentinel = reading.as_ref().map(|reading| reading.details.has_sentinel);
        [
            process.is_none(),
            reading.is_some_and(|reading| reading.configuration.validation != Validation::Always),
            has_our_keys == Some(false),
            has_sentinel.or(process.map(|process| process.kind.has_sentinel)) == Some(true),
            has_our_keys.is_none(),
            server.is_guessed,
        ]
    })
}

/// An Unbound or BIND at a shared address comes last, since another validator may forward to it.
fn with_own_sentinel(place: &Place, processes: &[Process]) -> Option<Server> {
    let candidates: Vec<_> = processes.iter().filter(|it| it.kind.has_sentinel).collect();
    candidates.first()?;
    let listeners = listeners::here(place.port);
    at_a_shared_address(&listeners, candidates, is_port(&addresses_of(&place.interfaces)))
        .filter(|server| server.process.as_ref().is_ok_and(may_validate))
}

/// A port of a bridge or bond has no address, or just the one that IPv6 gives every link.
fn is_port(addresses: &[IpAddr]) -> bool {
    addresses.iter().all(is_link_local)
}

fn is_link_local(address: &IpAddr) -> bool {
    matches!(address, IpAddr::V6(ipv6) if ipv6.is_unicast_link_local())
}

fn may_validate(process: &Process) -> bool {
    !read_configuration(process).is_ok_and(|it| it.configuration.validation != Validation::Always)
}

/// An anycast address sits on loopback, and a bridge has the addresses of its ports. But any
/// server of this host may have such an address, so only one that the filter is for will do.
fn at_a_shared_address(
    listeners: &[Listener],
    candidates: Vec<&Process>,
    is_port: bool,
) -> Option<Server> {
    let on_loopback = addresses_of(&["lo".into()]);
    let is_shared =
        |address: IpAddr| !address.is_loopback() && (is_port || on_loopback.contains(&address));
    let shared = listeners.iter().filter(|listener| is_shared(listener.address.ip()));
    shared.take(MAX_SHARED).find_map(|listener| {
        Some(identify(listener.address, &[*listener], candidates.clone()))
            .filter(|it| it.process.is_ok())
    })
}

/// With no `address`, only a lone container will do.
fn in_container(processes: &[Process], address: Option<IpAddr>, port: u16) -> Option<Server> {
    let mut servers = processes.iter().filter_map(|process| {
        let addresses = process.addresses();
        let address = address.or(addresses.first().copied()).filter(|it| addresses.contains(it))?;
        let mut listeners = listeners::beside(process, port);
        listeners.retain(|each| each.address.ip().is_unspecified() || each.address.ip() == address);
        let neighbours = processes.iter().filter(|other| other.addresses() == addresses);
        (!listeners.is_empty())
            .then(|| identify((address, port).into(), &listeners, neighbours.collect()))
    });
    let first = servers.next()?;
    servers.all(|other| other == first).then_some(first)
}

/// `listeners` is not empty, and its first is the one at `address`.
fn identify(address: SocketAddr, listeners: &[Listener], mut candidates: Vec<&Process>) -> Server {
    let socket = listeners.first().map_or(0, |listener| listener.inode);
    let server =
        |process, has_rival| Server { address, socket, process, has_rival, is_guessed: false };
    for candidate in &candidates {
        if let Some(held) = candidate.sockets().filter(|held| held.contains(&socket)) {
            let has_rival = listeners
                .iter()
                .any(|it| it.address == listeners[0].address && !held.contains(&it.inode));
            return server(Ok((*candidate).clone()), has_rival);
        }
    }
    // Where we may not look, what the server says of itself has to tell the candidates apart.
    candidates.retain(|candidate| candidate.sockets().is_none());
    let is_of_group = |it: &&Process| {
        listeners.first().is_some_and(|listener| it.control_group() == Some(listener.control_group))
    };
    if candidates.iter().any(is_of_group) {
        candidates.retain(is_of_group);
    }
    let mut seen = Vec::new();
    candidates.retain(|each| {
        !seen.contains(&&each.arguments) && {
            seen.push(&each.arguments);
            true
        }
    });
    let mut is_guessed = true;
    if !candidates.is_empty()
        && let Some(version) = query::version(address)
        && KINDS.iter().any(|kind| version.starts_with(kind.version))
    {
        candidates.retain(|candidate| version.starts_with(candidate.kind.version));
        is_guessed = false;
    }
    if candidates.len() > 1 && query::root_keys(address) == query::Outcome::Validates {
        candidates.retain(|candidate| may_validate(candidate));
    }
    match candidates[..] {
        [] => server(Err(UNKNOWN), false),
        [process] => Server { is_guessed, ..server(Ok(process.clone()), false) },
        _ => server(Err(AMBIGUOUS), false),
    }
}

pub(super) struct Proxy {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
}

/// Docker's proxies for `port`. Their flags are there for any user to read.
pub(super) fn proxied(port: u16) -> impl Iterator<Item = Proxy> {
    process::running(&["docker-proxy"]).into_iter().filter_map(move |(_, line)| {
        let value = |flag: &str| line.get(line.iter().position(|each| each == flag)? + 1);
        let end = |address, port| {
            Some(SocketAddr::new(value(address)?.parse().ok()?, value(port)?.parse().ok()?))
        };
        let (from, to) = (end("-host-ip", "-host-port")?, end("-container-ip", "-container-port")?);
        (value("-proto")? == "udp" && from.port() == port).then_some(Proxy { from, to })
    })
}

pub(super) fn local_addresses() -> Vec<IpAddr> {
    addresses(|_| true)
}

fn addresses_of(interfaces: &[String]) -> Vec<IpAddr> {
    addresses(|name| interfaces.contains(name))
}

fn addresses(is_wanted: impl Fn(&String) -> bool) -> Vec<IpAddr> {
    let entries = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let addresses = entries.filter(|entry| is_wanted(&entry.interface_name)).filter_map(|entry| {
        let address = entry.address?;
        let ipv4 = address.as_sockaddr_in().map(|ipv4| ipv4.ip().into());
        ipv4.or(address.as_sockaddr_in6().map(|ipv6| ipv6.ip().into()))
    });
    addresses.collect()
}
