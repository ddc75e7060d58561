//! A resolver as the user names it: by its address, or by a URL.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::Result;
use rootsentry_survey::stub::{Server, Url};
use rootsentry_tls::Roots;

use crate::settings::Endpoint;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Resolver {
    Address(SocketAddr),
    Url(Box<Url>),
}

impl Resolver {
    pub(super) fn set_port(&mut self, port: u16) {
        match self {
            Self::Address(address) => address.set_port(port),
            Self::Url(url) => url.set_port(port),
        }
    }
}

impl FromStr for Resolver {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains("://") {
            return Ok(Self::Url(Box::new(text.parse()?)));
        }
        let remedy =
            "give an address such as 192.0.2.1:53 or [2001:db8::1]:53, or a tls:// or https:// URL";
        Ok(Self::Address(text.parse::<Endpoint>().or(Err(remedy))?.0))
    }
}

impl fmt::Display for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Url(url) => url.fmt(f),
        }
    }
}

/// The certificate authorities are read only if a URL needs them, since a host may have none.
pub(super) fn servers(resolvers: Vec<Resolver>, tls_ca: Option<&Path>) -> Result<Vec<Server>> {
    let (mut servers, mut roots) = (Vec::new(), None);
    for resolver in resolvers {
        servers.push(match resolver {
            Resolver::Address(address) => address.into(),
            Resolver::Url(url) => match &roots {
                Some(roots) => Server::encrypted(*url, roots),
                None => Server::encrypted(*url, roots.insert(Roots::read(tls_ca)?)),
            },
        });
    }
    if tls_ca.is_some() && roots.is_none() {
        eprintln!(
            "rootsentry: warning: --tls-ca is not used, for no resolver is a tls:// or https:// URL"
        );
    }
    Ok(servers)
}
