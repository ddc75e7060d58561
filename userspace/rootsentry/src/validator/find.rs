//! Finds the server that answers on the filtered port, and its process.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use rootsentry_anchors::configuration::Validation;
use rootsentry_datapath::Redirect;

use super::process::{self, KINDS, Listener, OURSELVES, Process};
use super::{query, read_configuration};

/// Where the filter is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) interfaces: Vec<String>,
    pub(crate) port: u16,
    pub(crate) redirects: Vec<Redirect>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Server {
    /// Where this host can ask it.
    pub(crate) address: SocketAddr,
    /// Its socket's inode, which changes when it restarts.
    pub(super) socket: u64,
    /// Or why it is not known.
    pub(crate) process: Result<Process, &'static str>,
    /// Whether the filter is in front of another server too.
    pub(super) has_rival: bool,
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
    let direct = here(None, place.port);
    let is_known = |server: &Server| server.process.is_ok();
    if let Some(server) = direct.clone().filter(is_known) {
        return Some(server);
    }
    // A rule that takes several ports may be for ours, but one that names ours goes first.
    let mut rules: Vec<_> = place
        .redirects
        .iter()
        .filter(|rule| rule.port.is_none_or(|port| port == place.port))
        .collect();
    rules.sort_by_key(|rule| rule.port.is_none());
    let by_rule = rules.iter().map(|rule| (rule.to_address, rule.to_port.unwrap_or(place.port)));
    let mut targets = by_rule.chain(proxied(place.port)).filter_map(|(address, port)| {
        let inside = address.and_then(|address| in_container(&contained, Some(address), port));
        inside.or_else(|| here(address, port).filter(is_known))
    });
    // The older iptables does not show its rules. With nothing on the port here, a container it is.
    let unseen = || in_container(&contained, None, place.port);
    targets.next().or(direct).or_else(unseen).or_else(|| with_own_sentinel(place, &native))
}

fn on_this_host(
    place: &Place,
    redirected_to: Option<IpAddr>,
    port: u16,
    processes: &[Process],
) -> Option<Server> {
    let own = addresses_of(&place.interfaces);
    let filters_loopback = own.iter().any(IpAddr::is_loopback);
    let distance = |listener: &Listener| match listener.address.ip() {
        address if address.is_loopback() => filters_loopback.then_some(0),
        address if own.contains(&address) || Some(address) == redirected_to => Some(0),
        address if address.is_unspecified() => Some(1),
        _ => None,
    };
    let mut listeners = process::listeners(Path::new(OURSELVES), port);
    let Some(nearest) = listeners.iter().filter_map(distance).min() else {
        let in_need = processes.iter().filter(|process| !process.kind.has_sentinel);
        return at_a_shared_address(&listeners, in_need.collect(), own.is_empty());
    };
    listeners.retain(|listener| distance(listener) == Some(nearest));
    // A link-local address needs its interface named.
    listeners.sort_by_key(
        |each| matches!(each.address.ip(), IpAddr::V6(ipv6) if ipv6.is_unicast_link_local()),
    );
    let mut address = listeners.first()?.address;
    if address.ip().is_unspecified() {
        let loopback =
            if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
        // dnsmasq may serve just some of the interfaces that its wildcard covers.
        address.set_ip(
            own.iter().copied().find(|own| own.is_ipv4() && address.is_ipv4()).unwrap_or(loopback),
        );
    }
    Some(identify(address, &listeners, processes.iter().collect()))
}

/// An Unbound or BIND at a shared address comes last, since another validator may forward to it.
fn with_own_sentinel(place: &Place, processes: &[Process]) -> Option<Server> {
    let candidates: Vec<_> = processes.iter().filter(|it| it.kind.has_sentinel).collect();
    candidates.first()?;
    let listeners = process::listeners(Path::new(OURSELVES), place.port);
    at_a_shared_address(&listeners, candidates, addresses_of(&place.interfaces).is_empty())
        .filter(|server| server.process.as_ref().is_ok_and(may_validate))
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
        let mut listeners = process::listeners(&process.entry(), port);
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
    let server = |process, has_rival| Server { address, socket, process, has_rival };
    for candidate in &candidates {
        if let Some(held) = candidate.sockets().filter(|held| held.contains(&socket)) {
            let has_rival = listeners.iter().any(|listener| !held.contains(&listener.inode));
            return server(Ok((*candidate).clone()), has_rival);
        }
    }
    // Where we may not look, what the server says of itself has to tell the candidates apart.
    candidates.retain(|candidate| candidate.sockets().is_none());
    let mut seen = Vec::new();
    candidates.retain(|each| {
        !seen.contains(&&each.arguments) && {
            seen.push(&each.arguments);
            true
        }
    });
    if !candidates.is_empty()
        && let Some(version) = query::version(address)
        && KINDS.iter().any(|kind| version.starts_with(kind.version))
    {
        candidates.retain(|candidate| version.starts_with(candidate.kind.version));
    }
    if candidates.len() > 1 && query::root_keys(address) == query::Outcome::Validates {
        candidates.retain(|candidate| may_validate(candidate));
    }
    match candidates[..] {
        [] => server(Err(UNKNOWN), false),
        [process] => server(Ok(process.clone()), false),
        _ => server(Err(AMBIGUOUS), false),
    }
}

/// Where Docker's proxies for `port` lead. Their flags are there for any user to read.
fn proxied(port: u16) -> impl Iterator<Item = (Option<IpAddr>, u16)> {
    process::running(&["docker-proxy"]).into_iter().filter_map(move |(_, line)| {
        let value = |flag: &str| line.get(line.iter().position(|each| each == flag)? + 1);
        (value("-proto")? == "udp" && value("-host-port")?.parse() == Ok(port)).then_some(())?;
        Some((Some(value("-container-ip")?.parse().ok()?), value("-container-port")?.parse().ok()?))
    })
}

fn addresses_of(interfaces: &[String]) -> Vec<IpAddr> {
    let entries = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let addresses =
        entries.filter(|entry| interfaces.contains(&entry.interface_name)).filter_map(|entry| {
            let address = entry.address?;
            let ipv4 = address.as_sockaddr_in().map(|ipv4| ipv4.ip().into());
            ipv4.or(address.as_sockaddr_in6().map(|ipv6| ipv6.ip().into()))
        });
    addresses.collect()
}
