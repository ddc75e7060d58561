//! Where queries are sent: `--forward`, `--forward-zone` and `--stub-zone`.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::{Result, bail};
use rootsentry_resolver::{Options, Route, RouteKind, Server};

use super::values::written_as_text;
use super::{Domain, Endpoint, Settings};

written_as_text!(Upstream, ZoneRoute);

/// `ADDR[:PORT]`, or `tls://ADDR[:PORT]#NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream(Server);

impl FromStr for Upstream {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(Server::new(text.parse::<Endpoint>()?.0, None)))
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
        let servers = servers.split(',').map(|server| server.trim().parse());
        Ok(Self { zone: zone.trim().parse()?, servers: servers.collect::<Result<_, _>>()? })
    }
}

impl Display for ZoneRoute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<String> = self.servers.iter().map(Upstream::to_string).collect();
        write!(f, "{}={}", self.zone, servers.join(","))
    }
}

impl Settings {
    pub(super) fn check_routes(&self) -> Result<()> {
        let is_own = |server: &&Upstream| self.listen.contains(&Endpoint(server.0.address));
        if let Some(own) = self.forward.iter().find(is_own) {
            bail!("--forward {own} is this resolver's own address; name another resolver");
        }
        Ok(())
    }

    pub(super) fn plain_forwarders(&self) -> Vec<SocketAddr> {
        self.forward.iter().map(|forwarder| forwarder.0.address).collect()
    }

    pub(super) fn add_routes(&self, options: &mut Options) -> Result<()> {
        let kinds = [(RouteKind::Forward, &self.forward_zone), (RouteKind::Stub, &self.stub_zone)];
        for (kind, routes) in kinds {
            for ZoneRoute { zone, servers } in routes {
                let servers = servers.iter().map(|server| server.0.clone()).collect();
                options.routes.push(Route::new(zone.0.clone(), kind, servers));
            }
        }
        Ok(())
    }
}
