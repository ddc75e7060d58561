//! Where queries are sent: `--forward`, `--forward-zone` and `--stub-zone`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use hickory_proto::rr::Name;
use rootsentry_resolver::{Options, Route, RouteKind, Server};
use rootsentry_tls::Roots;
use rootsentry_tls::rustls::pki_types::ServerName;

use super::values::written_as_text;
use super::{Domain, Endpoint, Network, Settings, TlsEndpoint};

const TLS_EXAMPLE: &str = "tls://192.0.2.1#dns.example";

written_as_text!(Upstream, ZoneRoute);

/// `ADDR[:PORT]`, or `tls://ADDR[:PORT]#NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream(Server);

impl FromStr for Upstream {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.contains(',') {
            return Err("give --forward once for each server, or in the file a list".into());
        }
        match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("tls") => over_tls(rest).map(Self),
            Some((scheme, _)) => Err(format!(
                "{scheme}:// is not supported; give a bare address, or TLS as in {TLS_EXAMPLE}"
            )),
            None => match (text.parse::<Endpoint>(), over_tls(text)) {
                (Ok(Endpoint(address)), _) => Ok(address.into()),
                // As Unbound and systemd-resolved write it.
                (_, Ok(server)) => Err(format!("a name is for TLS; write {}", Self(server))),
                (Err(remedy), _) => Err(format!("`{text}` is no address; {remedy}")),
            },
        }
    }
}

/// Reads `ADDR[:PORT]#NAME`.
fn over_tls(text: &str) -> Result<Server, String> {
    let (address, name) = text.split_once('#').unwrap_or((text, ""));
    let Ok(TlsEndpoint(address)) = address.parse() else {
        return Err(format!(
            "`{address}` is no address; give the address and then the name, as in {TLS_EXAMPLE}"
        ));
    };
    let name = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
    if name.is_empty() {
        return Err(format!(
            "TLS needs the name in the server's certificate; add it after #, as in {TLS_EXAMPLE}"
        ));
    }
    match ServerName::try_from(name.as_str()) {
        Ok(_) => Ok(Server::new(address, Some(name.into()))),
        Err(_) => Err(format!("`{name}` is no host name; give one as in {TLS_EXAMPLE}")),
    }
}

impl From<SocketAddr> for Upstream {
    fn from(address: SocketAddr) -> Self {
        Self(Server::new(address, None))
    }
}

impl Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.tls_name {
            Some(name) => write!(f, "tls://{}#{name}", self.0.address),
            None => self.0.address.fmt(f),
        }
    }
}

/// `ZONE=SERVER[,SERVER]...`
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ZoneRoute {
    zone: Domain,
    servers: Vec<Upstream>,
}

impl FromStr for ZoneRoute {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (zone, servers) = text
            .split_once('=')
            .ok_or("give a zone and its servers, such as corp.example=192.0.2.1")?;
        let servers = servers.split([',', ' ', '\t']).filter(|server| !server.is_empty());
        let servers: Vec<Upstream> = servers.map(str::parse).collect::<Result<_, _>>()?;
        if zone.trim().parse::<Network>().is_ok() {
            return Err(
                "a zone is a name; for reverse names give one such as 10.in-addr.arpa".into()
            );
        }
        let zone: Domain = zone.trim().parse()?;
        if zone.0.is_wildcard() {
            return Err("a route covers every name below its zone; leave out the `*.`".into());
        }
        if servers.is_empty() {
            return Err(format!("{zone} has no server; add one, as in {zone}=192.0.2.1"));
        }
        Ok(Self { zone, servers })
    }
}

impl Display for ZoneRoute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<String> = self.servers.iter().map(Upstream::to_string).collect();
        write!(f, "{}={}", self.zone, servers.join(","))
    }
}

impl ZoneRoute {
    fn has_tls(&self) -> bool {
        self.servers.iter().any(|server| server.0.tls_name.is_some())
    }

    /// How an error names it.
    fn flag(&self, kind: RouteKind) -> String {
        match kind {
            RouteKind::Stub => format!("--stub-zone {}", self.zone),
            _ if self.zone.0.is_root() => "--forward".into(),
            _ => format!("--forward-zone {}", self.zone),
        }
    }
}

impl Settings {
    /// The routes of one kind. A zone that is given twice has the servers of both.
    pub(crate) fn routes(&self, kind: RouteKind) -> Vec<ZoneRoute> {
        let root = ZoneRoute { zone: Domain(Name::root()), servers: self.forward.clone() };
        let (root, given) = match kind {
            RouteKind::Stub => (None, &self.stub_zone),
            _ => (Some(&root).filter(|root| !root.servers.is_empty()), &self.forward_zone),
        };
        let mut by_zone: BTreeMap<&Name, Vec<Upstream>> = BTreeMap::new();
        for ZoneRoute { zone, servers } in root.into_iter().chain(given) {
            let known = by_zone.entry(&zone.0).or_default();
            for server in servers {
                if !known.contains(server) {
                    known.push(server.clone());
                }
            }
        }
        let route = |(zone, servers): (&Name, _)| ZoneRoute { zone: Domain(zone.clone()), servers };
        by_zone.into_iter().map(route).collect()
    }

    fn all_routes(&self) -> impl Iterator<Item = (RouteKind, ZoneRoute)> {
        let of_kind = |kind| self.routes(kind).into_iter().map(move |route| (kind, route));
        [RouteKind::Forward, RouteKind::Stub].into_iter().flat_map(of_kind)
    }

    /// Those of every route.
    pub(super) fn servers(&self) -> impl Iterator<Item = Server> {
        self.all_routes().flat_map(|(_, route)| route.servers).map(|server| server.0)
    }

    pub(super) fn check_routes(&self) -> Result<()> {
        let mut zones = BTreeSet::new();
        for (kind, route) in self.all_routes() {
            let flag = route.flag(kind);
            ensure!(
                zones.insert(route.zone.0.clone()),
                "{} is both forwarded and a stub zone; keep --stub-zone if its servers are its \
                 authorities, and otherwise leave that out",
                route.zone
            );
            ensure!(
                kind != RouteKind::Stub || !route.has_tls(),
                "{flag} has a tls:// server, but only forwarders are asked over TLS; \
                 use --forward-zone"
            );
            for server in &route.servers {
                self.check_server(&flag, server, &route)?;
            }
        }
        Ok(())
    }

    fn check_server(&self, flag: &str, server: &Upstream, route: &ZoneRoute) -> Result<()> {
        let Server { address, tls_name, .. } = &server.0;
        ensure!(
            tls_name.is_some() || !route.has_tls(),
            "{flag} has both TLS servers and {server}, which would get the same queries in clear \
             text; give every server as tls://, or none"
        );
        let is_namesake = |other: &&Upstream| other.0.address == *address && *other != server;
        if let Some(other) = route.servers.iter().find(is_namesake) {
            bail!("{flag} has both {server} and {other}; give each address one name");
        }
        // Of the addresses that a wildcard covers, only loopback is sure to be this host's.
        let is_own = |(listen, _): (SocketAddr, _)| {
            listen == *address
                || listen.port() == address.port()
                    && address.ip().is_loopback()
                    && rootsentry_datapath::covers(listen.ip(), address.ip())
        };
        ensure!(
            !self.listening().any(is_own),
            "{flag} {server} is this resolver's own address; name another resolver"
        );
        Ok(())
    }

    /// The root's forwarders, unless they are asked over TLS.
    pub(super) fn plain_forwarders(&self) -> Vec<SocketAddr> {
        let root = self.all_routes().find(is_plain_forwarding);
        root.into_iter().flat_map(|(_, root)| root.servers).map(|each| each.0.address).collect()
    }

    /// Adds every other route, and reads the certificate authorities if they are needed or named.
    pub(super) fn add_routes(&self, options: &mut Options) -> Result<()> {
        if self.tls_ca.is_some() || self.servers().any(|server| server.tls_name.is_some()) {
            options.tls_roots = Some(Roots::read(self.tls_ca.as_deref())?);
        }
        for (kind, route) in self.all_routes().filter(|route| !is_plain_forwarding(route)) {
            let servers = route.servers.into_iter().map(|server| server.0).collect();
            options.routes.push(Route::new(route.zone.0, kind, servers));
        }
        Ok(())
    }
}

fn is_plain_forwarding((kind, route): &(RouteKind, ZoneRoute)) -> bool {
    *kind == RouteKind::Forward && route.zone.0.is_root() && !route.has_tls()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_is_read_in_each_spelling_and_reads_back() {
        for (text, meaning) in [
            ("Corp = 10.0.0.1, 10.0.0.2@54 ::1,", "corp.=10.0.0.1:53,10.0.0.2:54,[::1]:53"),
            (".=TLS://192.0.2.1#DNS.example.", ".=tls://192.0.2.1:853#dns.example"),
            ("a=tls://2001:db8::1#b", "a.=tls://[2001:db8::1]:853#b"),
            ("a=tls://[2001:db8::1]:54#2001:db8::1", "a.=tls://[2001:db8::1]:54#2001:db8::1"),
        ] {
            let route: ZoneRoute = text.parse().unwrap();
            assert_eq!(route.to_string(), meaning);
            assert_eq!(meaning.parse(), Ok(route));
        }
    }

    #[test]
    fn a_mistake_is_told_its_remedy() {
        for (text, remedy) in [
            ("corp", "give a zone and its servers"),
            ("corp=", "add one"),
            ("*.corp=10.0.0.1", "leave out the `*.`"),
            ("10.0.0.0/8=10.0.0.1", "in-addr.arpa"),
            ("corp=ns.corp", "give an address"),
            ("corp=tls://192.0.2.1", "add it after #"),
            ("corp=tls://192.0.2.1#853", "no host name"),
            ("corp=tls://dns.example", "the address and then the name"),
            ("corp=192.0.2.1@853#dns.example", "write tls://192.0.2.1:853#dns.example"),
            ("corp=https://dns.example/dns-query", "https:// is not supported"),
        ] {
            let error = text.parse::<ZoneRoute>().unwrap_err();
            assert!(error.contains(remedy), "{text}: {error}");
        }
    }
}
