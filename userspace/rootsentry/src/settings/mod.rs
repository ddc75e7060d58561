//! The daemon's settings. One struct describes both the flags and the keys of the TOML file.

mod datapath;
mod doubts;
mod file;
mod meaning;
mod protection;
mod resolver;
mod routes;
mod values;

use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;

use clap::ValueEnum;
use file::one_or_many;
use serde::{Deserialize, Serialize};

use self::routes::Upstream;
pub(crate) use self::routes::ZoneRoute;
pub(crate) use self::values::{
    Domain, Endpoint, Export, HttpsEndpoint, Network, Size, TlsEndpoint,
};
use crate::logging;

pub(crate) const DEFAULT_CONTROL: &str = "/run/rootsentry/control.sock";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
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

    /// For `run` and `check` [default: filter, given --interface without --listen; else serve]
    #[arg(long)]
    pub(crate) role: Option<Role>,

    /// Start as root, and go on as this user with only the capabilities that are needed
    #[arg(long, value_name = "NAME")]
    pub(crate) user: Option<String>,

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

    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT")]
    pub(crate) log_format: Option<logging::Format>,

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

    /// Where the filter makes its SERVFAILs [default: workers]
    #[arg(long, value_name = "PLACE", help_heading = "Data path")]
    pub(crate) rewrite: Option<Rewriter>,

    /// Have the filter answer popular queries from the kernel, unseen by the validator
    #[arg(long, help_heading = "Data path")]
    pub(crate) cache: bool,

    /// The clients that the fast paths remember, at 32 bytes each [default: by --allow, up to 1048576]
    #[arg(long, value_name = "N", help_heading = "Data path")]
    pub(crate) client_entries: Option<u32>,

    /// A network whose clients `serve` may answer past the firewall; repeat for several
    #[arg(long, value_name = "CIDR", help_heading = "Data path")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) vouch: Vec<Network>,

    /// The answers that are kept in the kernel, at 512 bytes each [default: 65536]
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

    /// Answer from expired records when their servers do not answer (RFC 8767)
    #[arg(long, help_heading = "Resolver")]
    pub(crate) serve_stale: bool,

    /// Do not answer new names from cached NSEC and NSEC3 records (RFC 8198)
    #[arg(long, help_heading = "Resolver")]
    pub(crate) no_aggressive_nsec: bool,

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

    /// An address to answer DNS over TLS on; repeat for several [default port: 853]
    #[arg(long, value_name = "ADDR:PORT", help_heading = "Encrypted transports")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) listen_tls: Vec<TlsEndpoint>,

    /// An address to answer DNS over HTTPS on; repeat for several [default port: 443]
    #[arg(long, value_name = "ADDR:PORT", help_heading = "Encrypted transports")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) listen_https: Vec<HttpsEndpoint>,

    /// The certificate chain of those listeners, in PEM form
    #[arg(long, value_name = "FILE", help_heading = "Encrypted transports")]
    pub(crate) tls_cert: Option<PathBuf>,

    /// The private key of that certificate, in PEM form
    #[arg(long, value_name = "FILE", help_heading = "Encrypted transports")]
    pub(crate) tls_key: Option<PathBuf>,

    /// Send every query to `ADDR[:PORT]` or `tls://ADDR[:PORT]#NAME`, and validate here; repeat for failover
    #[arg(long, value_name = "SERVER", help_heading = "Forwarding")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) forward: Vec<Upstream>,

    /// Send one zone's queries to these resolvers; repeat for several
    #[arg(long, value_name = "ZONE=SERVER,...", help_heading = "Forwarding")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) forward_zone: Vec<ZoneRoute>,

    /// Ask these authorities for one zone; repeat for several
    #[arg(long, value_name = "ZONE=ADDR,...", help_heading = "Forwarding")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) stub_zone: Vec<ZoneRoute>,

    /// The certificate authorities for TLS forwarders, in place of the system's
    #[arg(long, value_name = "FILE", help_heading = "Forwarding")]
    pub(crate) tls_ca: Option<PathBuf>,

    /// A hosts file to answer from, with its reverse names; repeat for several
    #[arg(long, value_name = "FILE", help_heading = "Local names")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) hosts: Vec<PathBuf>,

    /// A zone file to answer from; repeat for several
    #[arg(long, value_name = "FILE", help_heading = "Local names")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) local_zone: Vec<PathBuf>,

    /// Do not let public names resolve to private, loopback or link-local addresses
    #[arg(long, help_heading = "Protection")]
    pub(crate) no_private_answers: bool,

    /// A domain that may have private addresses even so; repeat for several
    #[arg(long, value_name = "DOMAIN", help_heading = "Protection")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) private_domain: Vec<Domain>,

    /// The most UDP queries a second from one /24 or /56, unless they have a DNS cookie
    #[arg(long, value_name = "QUERIES_A_SECOND", help_heading = "Protection")]
    pub(crate) rate_limit: Option<u32>,

    /// A file with the secret of DNS cookies, for servers that share an address [default: random]
    #[arg(long, value_name = "FILE", help_heading = "Protection")]
    pub(crate) cookie_secret: Option<PathBuf>,

    /// The name that this server gives for NSID and id.server
    #[arg(long, value_name = "TEXT", help_heading = "Protection")]
    pub(crate) server_id: Option<String>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Rewriter {
    Workers,
    Kernel,
}
