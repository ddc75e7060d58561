//! The control protocol: one JSON object a line, each way. `docs/control.md` is its reference.

pub(crate) mod client;
pub(crate) mod server;
pub(crate) mod trace;

use std::collections::BTreeMap;

use rootsentry_anchors::Anchor;
use rootsentry_datapath::{InterfaceStatus, Mode, TcHook, internal};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::settings::{Dialect, Domain, Endpoint, HttpsEndpoint, Role, TlsEndpoint, ZoneRoute};

pub(crate) const VERSION: u32 = 1;
/// Room for the largest anchor file, with JSON's escapes.
const MAX_REQUEST_LEN: u64 = 2 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub(crate) enum Command {
    Status,
    Reload,
    Flush {
        #[serde(default)]
        name: Option<Domain>,
    },
    InsecureList,
    InsecureAdd {
        domain: Domain,
        seconds: u64,
    },
    InsecureRemove {
        domain: Domain,
    },
    Signals,
    Trace {
        name: String,
        #[serde(default, rename = "type")]
        qtype: Option<String>,
    },
    /// Makes a filter look at its validator now, and gives the status.
    Verify {
        #[serde(default)]
        recursor: Option<RecursorWord>,
    },
    AnchorsList,
    AnchorsHistory,
    AnchorsRefresh,
    /// Carries the file's text, so that the daemon opens nothing on a client's behalf.
    AnchorsAdd {
        text: String,
    },
    AnchorsRemove {
        key_tag: u16,
        #[serde(default)]
        zone: Option<Domain>,
        #[serde(default)]
        force: bool,
    },
}

/// What PowerDNS Recursor has told root, which a daemon of another user cannot ask it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RecursorWord {
    pub(crate) pid: u32,
    pub(crate) anchors: Vec<Anchor>,
}

#[derive(Serialize)]
struct Request<'a> {
    version: u32,
    #[serde(flatten)]
    command: &'a Command,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    version: u32,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Failure>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Failure {
    code: String,
    message: String,
}

/// A domain that is not validated (RFC 7646).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NegativeAnchor {
    pub(crate) domain: Domain,
    /// `None` for one from the configuration.
    pub(crate) until: Option<jiff::Timestamp>,
}

/// How the refreshes of one anchored zone are going (RFC 5011 §2.3).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tracking {
    pub(crate) zone: String,
    pub(crate) last_success: Option<jiff::Timestamp>,
    pub(crate) next_attempt: Option<jiff::Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Warning {
    pub(crate) kind: WarningKind,
    pub(crate) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum WarningKind {
    BadAnchorFile,
    /// An anchor is trusted and probably should not be, or a file tells only part of the truth.
    DoubtfulAnchor,
    /// The root publishes a key that is not trusted, and not on its way to be.
    MissingKey,
    /// The root is signed by no key that is trusted.
    MissingSigner,
    NoTrustedKey,
    /// The sentinel reports other root keys than the validator behind it trusts.
    DiffersFromValidator,
    ValidatorNotValidating,
    RevokedKeyTrusted,
    RefreshFailed,
    SaveFailed,
    StateRecovered,
    ExportFailed,
    /// A configured interface is down, or cannot be attached to.
    InterfaceUnusable,
    /// An interface is slower, or does less, than was asked for.
    DatapathFallback,
    /// The host lacks an address that the daemon listens on.
    AddressMissing,
    ReloadFailed,
    RestartNeeded,
    /// The files of the TLS certificate have turned bad.
    BadCertificate,
    DoubtfulLocalNames,
    /// No connection can be made to a TLS forwarder.
    ForwarderUnusable,
    /// A setting cannot do what was meant by it.
    DoubtfulSetting,
}

impl WarningKind {
    /// Whether clients are better sent to another node. A missing address does not count, since
    /// a standby node gets the shared address only if it is ready.
    pub(crate) fn stops_service(self) -> bool {
        matches!(self, Self::MissingSigner | Self::NoTrustedKey)
    }

    pub(crate) fn makes_sentinel_lie(self) -> bool {
        matches!(self, Self::DiffersFromValidator | Self::ValidatorNotValidating)
    }

    pub(crate) fn saying(self, message: impl Into<String>) -> Warning {
        Warning { kind: self, message: message.into() }
    }
}

/// How queries reach the daemon, fastest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum WayIn {
    XdpNative,
    XdpGeneric,
    Tc,
    Socket,
}

/// An interface that the data path is attached to.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Interface {
    pub(crate) name: String,
    pub(crate) datapath: WayIn,
    pub(crate) tc_hook: Option<TcHook>,
    pub(crate) queues: u32,
    pub(crate) kernel_cache: bool,
}

impl From<InterfaceStatus> for Interface {
    fn from(
        InterfaceStatus { name, datapath, tc_hook, queues, kernel_cache }: InterfaceStatus,
    ) -> Self {
        let datapath = match datapath {
            Mode::XdpNative => WayIn::XdpNative,
            Mode::XdpGeneric => WayIn::XdpGeneric,
            Mode::Socket => WayIn::Tc,
        };
        Self { name, datapath, tc_hook, queues, kernel_cache }
    }
}

/// The paths that an interface's UDP queries have taken.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Paths {
    pub(crate) interface: String,
    /// A count for each path, fastest first.
    pub(crate) queries: serde_json::Map<String, Value>,
    pub(crate) slowest_reason: Option<String>,
}

impl From<internal::Paths> for Paths {
    fn from(internal::Paths { interface, queries, slowest_reason }: internal::Paths) -> Self {
        let queries =
            queries.into_iter().map(|(path, count)| (path.into(), count.into())).collect();
        Self { interface, queries, slowest_reason: slowest_reason.map(Into::into) }
    }
}

impl std::fmt::Display for Paths {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = self.queries.iter().map(|(path, count)| (path, count.as_u64().unwrap_or(0)));
        let total: u64 = counts.clone().map(|(_, count)| count).sum();
        if self.queries.is_empty() {
            return write!(f, "{}: not attached, so no query takes a fast path", self.interface);
        }
        if total == 0 {
            return write!(f, "{}: no UDP query yet", self.interface);
        }
        write!(f, "{}: of {total} UDP queries", self.interface)?;
        let mut slowest = "";
        for (path, count) in counts {
            write!(f, ", {:.1}% {}", 100.0 * count as f64 / total as f64, path.replace('_', " "))?;
            slowest = if count > 0 { path } else { slowest };
        }
        match &self.slowest_reason {
            Some(reason) => write!(f, "; commonest reason for the {slowest}: {reason}"),
            None => Ok(()),
        }
    }
}

/// What is known of the validator behind the filter.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct ValidatorStatus {
    pub(crate) process: Option<String>,
    pub(crate) trusted_tags: Option<Vec<u16>>,
    pub(crate) validates: Option<bool>,
    pub(crate) verified: Vec<String>,
    pub(crate) unverified: Vec<String>,
    /// Those whose responses get no verdict.
    #[serde(default)]
    pub(crate) other_servers: Vec<String>,
    /// What to tell an operator who has used `ctl anchors add` or `remove`.
    pub(crate) note_on_edits: Option<String>,
    pub(crate) own_sentinel: Option<bool>,
    /// Which verdicts the filter leaves to the validator's own sentinel, and why.
    pub(crate) note_on_verdicts: Option<String>,
    /// Why the filter's verdicts may be false, though no warning shows that they are.
    pub(crate) caution: Option<String>,
}

/// A snapshot of the daemon.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) release: String,
    pub(crate) role: Role,
    pub(crate) pid: u32,
    pub(crate) uptime_seconds: u64,
    /// The slowest mode that any interface is in.
    pub(crate) datapath: WayIn,
    pub(crate) interfaces: Vec<Interface>,
    #[serde(default)]
    pub(crate) paths: Vec<Paths>,
    pub(crate) workers: usize,
    pub(crate) listen: Vec<Endpoint>,
    #[serde(default)]
    pub(crate) listen_tls: Vec<TlsEndpoint>,
    #[serde(default)]
    pub(crate) listen_https: Vec<HttpsEndpoint>,
    /// `--forward` is among them, as the root's.
    #[serde(default)]
    pub(crate) forward_zones: Vec<ZoneRoute>,
    #[serde(default)]
    pub(crate) stub_zones: Vec<ZoneRoute>,
    pub(crate) cache_bytes: usize,
    pub(crate) dialects: Vec<Dialect>,
    pub(crate) trusted_tags: Vec<u16>,
    pub(crate) tracking: Vec<Tracking>,
    #[serde(default)]
    pub(crate) validator: Option<ValidatorStatus>,
    pub(crate) warnings: Vec<Warning>,
    pub(crate) log_lines_suppressed: u64,
    /// Packets by stage, then by reason.
    pub(crate) counters: BTreeMap<String, BTreeMap<String, u64>>,
}
