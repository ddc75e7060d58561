//! The daemon's settings. One struct describes both the flags and the keys of the TOML file.

mod file;
mod values;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use file::one_or_many;
use rootsentry_datapath::TcHook;
use rootsentry_resolver::{Signalling, hints};
use rootsentry_sentinel::Dialects;
use serde::{Deserialize, Serialize};

pub(crate) use self::values::{Domain, Endpoint, Export, Network, Size};
use crate::logging;

pub(crate) const DEFAULT_CONTROL: &str = "/run/rootsentry/control.sock";
const DEFAULT_STATE_DIR: &str = "/var/lib/rootsentry";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    Filter,
    Serve,
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    /// A TOML file with a key for each of these flags; flags win
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    pub(crate) config: Option<PathBuf>,

    /// The control socket [default: /run/rootsentry/control.sock]
    #[arg(long, value_name = "SOCKET")]
    pub(crate) control: Option<PathBuf>,

    /// The most threads that handle packets [default: one for each CPU]
    #[arg(long, value_name = "N")]
    pub(crate) workers: Option<NonZeroUsize>,

    /// Serve Prometheus metrics and health checks over HTTP on this address
    #[arg(long, value_name = "ADDR:PORT")]
    pub(crate) metrics: Option<SocketAddr>,

    /// How much to log [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub(crate) log_level: Option<logging::Level>,

    /// A version of the sentinel to answer; repeat for several [default: rfc8509]
    #[arg(long, value_name = "NAME", help_heading = "Sentinel")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) dialect: Vec<Dialect>,

    /// Answer no sentinel query
    #[arg(long, help_heading = "Sentinel")]
    pub(crate) no_sentinel: bool,

    /// A trust anchor file, in place of the built-in root keys; repeat for several
    #[arg(long, value_name = "FILE", help_heading = "Trust anchors")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) anchors: Vec<PathBuf>,

    /// Do not follow the root's key rollovers (RFC 5011)
    #[arg(long, help_heading = "Trust anchors")]
    pub(crate) no_tracking: bool,

    /// Where the anchors' state is kept [default: /var/lib/rootsentry]
    #[arg(long, value_name = "DIR", help_heading = "Trust anchors")]
    pub(crate) state_dir: Option<PathBuf>,

    /// Let the tracker own the validator's anchors, and write them to this file
    #[arg(long, value_name = "FORMAT:FILE", help_heading = "Trust anchors")]
    pub(crate) export: Option<Export>,

    /// The shell command that makes the validator load the exported file
    #[arg(long, value_name = "COMMAND", help_heading = "Trust anchors")]
    pub(crate) on_change: Option<String>,

    /// Neither send nor pass on key tag signals (RFC 8145)
    #[arg(long, help_heading = "Signalling")]
    pub(crate) no_signalling: bool,

    /// Signal only this zone's anchors; repeat for several [default: every anchored zone]
    #[arg(long, value_name = "ZONE", help_heading = "Signalling")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) signal_zone: Vec<Domain>,

    /// The share of DNSKEY queries that carry a signal [default: 100]
    #[arg(long, value_name = "0..100", help_heading = "Signalling")]
    pub(crate) signal_percent: Option<u8>,

    /// An interface that queries arrive on; repeat for several
    #[arg(long, value_name = "IF", num_args = 1.., help_heading = "Data path")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// The validator's UDP port [default: that of --listen, else 53]
    #[arg(long, help_heading = "Data path")]
    pub(crate) port: Option<NonZeroU16>,

    /// How to attach to leaving packets [default: auto]
    #[arg(long, value_name = "HOOK", help_heading = "Data path")]
    pub(crate) tc_hook: Option<TcChoice>,

    /// Whether `serve` must, may or must not use XDP on its interfaces [default: auto]
    #[arg(long, value_name = "PATH", help_heading = "Data path")]
    pub(crate) datapath: Option<PathChoice>,

    /// The answers that `serve` keeps in the kernel, at 512 bytes each [default: 65536]
    #[arg(long, value_name = "N", help_heading = "Data path")]
    pub(crate) kernel_cache_entries: Option<u32>,

    /// Answer nothing from within the kernel
    #[arg(long, help_heading = "Data path")]
    pub(crate) no_kernel_cache: bool,

    /// Let workers poll the driver while there is traffic, at the cost of their CPUs
    #[arg(long, help_heading = "Data path")]
    pub(crate) busy_poll: bool,

    /// An address to answer on; repeat for several [default for `serve`: loopback, port 53]
    #[arg(long, value_name = "ADDR:PORT", help_heading = "Resolver")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) listen: Vec<Endpoint>,

    /// A network of clients to serve, besides loopback; repeat for several
    #[arg(long, value_name = "CIDR", help_heading = "Resolver")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) allow: Vec<Network>,

    /// Send every query to this resolver, and validate here; repeat for failover
    #[arg(long, value_name = "ADDR:PORT", help_heading = "Resolver")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) forward: Vec<Endpoint>,

    /// A zone file with the root servers' addresses, in place of the built-in ones
    #[arg(long, value_name = "FILE", help_heading = "Resolver")]
    pub(crate) root_hints: Option<PathBuf>,

    /// Do not validate at or below this domain (RFC 7646); repeat for several
    #[arg(long, value_name = "DOMAIN", help_heading = "Resolver")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) insecure: Vec<Domain>,

    /// The memory for all caches, such as 64M or 2G [default: 256M]
    #[arg(long, value_name = "SIZE", help_heading = "Resolver")]
    pub(crate) cache_size: Option<Size>,

    /// Be a plain resolver, with no validation and no sentinel
    #[arg(long, help_heading = "Resolver")]
    pub(crate) no_validation: bool,

    /// Send the whole name to every server
    #[arg(long, help_heading = "Resolver")]
    pub(crate) no_qname_minimisation: bool,

    /// Follow delegations to loopback addresses
    #[arg(long, help_heading = "Resolver")]
    pub(crate) query_loopback: bool,

    /// Reach authoritative servers over IPv4 only
    #[arg(long, help_heading = "Resolver")]
    pub(crate) no_ipv6_upstream: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub(crate) enum Dialect {
    #[serde(rename = "rfc8509")]
    Rfc8509,
    #[value(name = "draft-10")]
    #[serde(rename = "draft-10")]
    Draft10,
    #[value(name = "draft-02")]
    #[serde(rename = "draft-02")]
    Draft02,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TcChoice {
    Auto,
    Tcx,
    Clsact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PathChoice {
    Auto,
    Xdp,
    Socket,
}

impl Settings {
    /// Lays these flags over the file that they name, and checks the result.
    pub(crate) fn resolve(&self, role: Role) -> Result<Self> {
        let mut settings = match &self.config {
            Some(path) => Self { config: Some(path.clone()), ..file::read(path, self)? },
            None => self.clone(),
        };
        ensure!(
            role != Role::Filter || !settings.interface.is_empty(),
            "no interface to filter; name the one that queries arrive on with --interface"
        );
        ensure!(
            settings.datapath != Some(PathChoice::Xdp) || !settings.interface.is_empty(),
            "--datapath xdp needs an interface; name one with --interface"
        );
        ensure!(
            role != Role::Filter || settings.datapath != Some(PathChoice::Socket),
            "the filter works only through XDP; leave out --datapath, or use `serve`"
        );
        ensure!(
            settings.export.is_some() == settings.on_change.is_some(),
            "--export and --on-change go together: one writes the validator's file, the other makes it load that"
        );
        ensure!(settings.signal_percent <= Some(100), "--signal-percent is from 0 to 100");
        ensure!(
            settings.kernel_cache_entries <= Some(1 << 22),
            "--kernel-cache-entries is 4194304 at most"
        );
        if role == Role::Serve && settings.listen.is_empty() {
            let loopbacks = [(Ipv4Addr::LOCALHOST, 53).into(), (Ipv6Addr::LOCALHOST, 53).into()];
            let exists =
                |address: &SocketAddr| std::net::UdpSocket::bind((address.ip(), 0)).is_ok();
            settings.listen = loopbacks.into_iter().filter(exists).map(Endpoint).collect();
            ensure!(!settings.listen.is_empty(), "loopback is down; bring it up, or use --listen");
        }
        if settings.no_validation && role == Role::Serve {
            settings.anchors.clear();
        }
        if let Some(own) = settings.forward.iter().find(|target| settings.listen.contains(target)) {
            bail!("--forward {own} is this resolver's own address; name another resolver");
        }
        Ok(settings)
    }

    pub(crate) fn control(&self) -> &Path {
        self.control.as_deref().unwrap_or(Path::new(DEFAULT_CONTROL))
    }

    /// Whether the anchors are those of another validator, which alone may change them.
    pub(crate) fn mirrors_validator(&self) -> bool {
        self.listen.is_empty() && self.export.is_none()
    }

    pub(crate) fn tracks(&self) -> bool {
        !self.no_tracking && !self.no_validation
    }

    /// A daemon that owns no anchors keeps state only when it is told where.
    pub(crate) fn state_dir(&self) -> Option<&Path> {
        let needs_state = self.export.is_some() || self.tracks() && !self.mirrors_validator();
        self.state_dir.as_deref().or(needs_state.then_some(Path::new(DEFAULT_STATE_DIR)))
    }

    pub(crate) fn workers(&self) -> NonZeroUsize {
        self.workers.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN)
    }

    pub(crate) fn dialect_names(&self) -> &[Dialect] {
        match self.dialect.as_slice() {
            _ if self.no_sentinel || self.no_validation => &[],
            [] => &[Dialect::Rfc8509],
            named => named,
        }
    }

    pub(crate) fn dialects(&self) -> Dialects {
        let bit = |dialect: &Dialect| match dialect {
            Dialect::Rfc8509 => Dialects::RFC_8509,
            Dialect::Draft10 => Dialects::DRAFT_10,
            Dialect::Draft02 => Dialects::DRAFT_02,
        };
        self.dialect_names().iter().map(bit).fold(Dialects::NONE, |all, one| all | one)
    }

    /// The port that the data path watches.
    pub(crate) fn port(&self) -> u16 {
        let outward = self.listen.iter().min_by_key(|listen| listen.0.ip().is_loopback());
        self.port.map(NonZeroU16::get).or(outward.map(|listen| listen.0.port())).unwrap_or(53)
    }

    /// Reads the root hints, if there are any to read.
    pub(crate) fn resolver_config(&self) -> Result<rootsentry_resolver::Config> {
        let loopback = ["127.0.0.0/8", "::1/128"].into_iter().flat_map(str::parse);
        let hints = self.root_hints.as_deref().map(hints::read).transpose()?;
        Ok(rootsentry_resolver::Config {
            allow: self.allow.iter().map(|network| network.0).chain(loopback).collect(),
            dialects: self.dialects(),
            root_hints: hints.unwrap_or_else(hints::built_in),
            forwarders: self.forward.iter().map(|forwarder| forwarder.0).collect(),
            validate: !self.no_validation,
            minimise_qname: !self.no_qname_minimisation,
            query_loopback: self.query_loopback,
            ipv6_upstream: !self.no_ipv6_upstream,
            signalling: (!self.no_signalling).then(|| Signalling {
                zones: self.signal_zone.iter().map(|zone| zone.0.clone()).collect(),
                percent: self.signal_percent.unwrap_or(100),
            }),
            cache_size: self.cache_size.map_or(256 << 20, |size| size.0),
        })
    }

    pub(crate) fn datapath_config(&self) -> rootsentry_datapath::Config {
        rootsentry_datapath::Config {
            interfaces: self.interface.clone(),
            port: self.port(),
            workers: self.workers(),
            tc_hook: match self.tc_hook {
                None | Some(TcChoice::Auto) => None,
                Some(TcChoice::Tcx) => Some(TcHook::Tcx),
                Some(TcChoice::Clsact) => Some(TcHook::Clsact),
            },
            kernel_cache: if self.no_kernel_cache {
                0
            } else {
                self.kernel_cache_entries.unwrap_or(65_536)
            },
            busy_poll: self.busy_poll,
            debug: self.log_level == Some(logging::Level::Debug),
        }
    }
}
