//! Values that are written the same way as flags, in TOML and in JSON.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::path::PathBuf;
use std::str::FromStr;

use bytesize::ByteSize;
use hickory_proto::rr::Name;
use ipnet::IpNet;
use rootsentry_anchors::format::Format;
use rootsentry_resolver::trace::parse_name;

macro_rules! written_as_text {
    ($($name:ident),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = match serde::Deserialize::deserialize(deserializer)? {
                    serde_json::Value::String(text) => text,
                    other => other.to_string(),
                };
                let explain = |problem| serde::de::Error::custom(format!("`{text}`: {problem}"));
                text.parse().map_err(explain)
            }
        }
    )*};
}
pub(super) use written_as_text;
written_as_text!(Domain, Endpoint, Export, HttpsEndpoint, Network, Size, TlsEndpoint);

macro_rules! shown_as_inner {
    ($($name:ident),*) => {$(
        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}
shown_as_inner!(Domain, Endpoint, HttpsEndpoint, Network, Size, TlsEndpoint);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Domain(pub(crate) Name);

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The reverse zone of a part of a /24 has a slash, as in `0/25.2.0.192` (RFC 2317 §4).
        let is_reverse = text.trim_end_matches('.').to_ascii_lowercase().ends_with(".in-addr.arpa");
        if is_reverse && text.contains('/') {
            return parse_name(text).map(|name| Self(name.to_lowercase()));
        }
        let ascii =
            Name::from_utf8(text).ok().filter(|_| !text.is_ascii()).map(|name| name.to_ascii());
        rootsentry_anchors::format::zone_name(ascii.as_deref().unwrap_or(text)).map(Self)
    }
}

/// An address, with port 53 unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint(pub(crate) SocketAddr);

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = socket_address(text, 53);
        address.map(Self).ok_or("give an address such as 192.0.2.1:53 or [2001:db8::1]:53")
    }
}

/// An address, with port 853 unless it says otherwise (RFC 7858 §3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TlsEndpoint(pub(crate) SocketAddr);

impl FromStr for TlsEndpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = socket_address(text, 853);
        address.map(Self).ok_or("give an address such as 192.0.2.1:853 or [2001:db8::1]:853")
    }
}

/// An address, with port 443 unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HttpsEndpoint(pub(crate) SocketAddr);

impl FromStr for HttpsEndpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = socket_address(text, 443);
        address.map(Self).ok_or("give an address such as 192.0.2.1:443 or [2001:db8::1]:443")
    }
}

fn socket_address(text: &str, default_port: u16) -> Option<SocketAddr> {
    // dig writes a port after `#`, and Unbound after `@`.
    let (host, port) = match text.rsplit_once(['#', '@', ':']) {
        Some((host, port))
            if host.ends_with(']') || !host.contains(':') || text.contains(['#', '@']) =>
        {
            (host, port.parse().ok().filter(|&port| port != 0)?)
        }
        _ => (text, default_port),
    };
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    let Some((host, scope)) = host.split_once('%') else {
        return Some(SocketAddr::new(host.parse::<IpAddr>().ok()?.to_canonical(), port));
    };
    let scope = scope.parse().ok().or(rootsentry_datapath::interface_index(scope))?;
    Some(SocketAddrV6::new(host.parse().ok()?, port, 0, scope).into())
}

/// A prefix, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Network(pub(crate) IpNet);

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(|network| Self(network.trunc())).or(Err("give a network such as 192.0.2.0/24"))
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) usize);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // As in other resolvers, a bare K, M or G is a power of two.
        let suffix = if text.ends_with(['k', 'K', 'm', 'M', 'g', 'G']) { "iB" } else { "" };
        let bytes = format!("{text}{suffix}").parse::<ByteSize>().ok().map(|size| size.as_u64());
        let bytes = bytes.filter(|bytes| (1_000_000..=256 << 30).contains(bytes));
        bytes
            .and_then(|bytes| bytes.try_into().ok())
            .map(Self)
            .ok_or("give a size from 1M to 256G, such as 64M")
    }
}

/// Where a validator's anchors are written, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Export {
    pub(crate) format: Format,
    pub(crate) path: PathBuf,
}

impl FromStr for Export {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once(':').filter(|(_, path)| !path.is_empty());
        let (format, path) =
            parts.ok_or("give a format and a file, such as dnsmasq:/etc/dnsmasq.d/root")?;
        Ok(Self { format: format.parse()?, path: path.into() })
    }
}

impl Display for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.format, self.path.display())
    }
}
