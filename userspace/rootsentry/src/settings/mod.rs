//! The daemon's settings. One struct describes both the flags and the keys of the TOML file.

mod file;

use std::num::{NonZeroU16, NonZeroUsize};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use file::one_or_many;
use rootsentry_datapath::TcHook;
use rootsentry_sentinel::Dialects;
use serde::{Deserialize, Serialize};

use crate::logging;

pub(crate) const DEFAULT_CONTROL: &str = "/run/rootsentry/control.sock";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    Filter,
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

    /// An interface that queries arrive on; repeat for several
    #[arg(long, value_name = "IF", num_args = 1.., help_heading = "Data path")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// The validator's UDP port [default: 53]
    #[arg(long, help_heading = "Data path")]
    pub(crate) port: Option<NonZeroU16>,

    /// How to attach to leaving packets [default: auto]
    #[arg(long, value_name = "HOOK", help_heading = "Data path")]
    pub(crate) tc_hook: Option<TcChoice>,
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

impl Settings {
    /// Lays these flags over the file that they name, and checks the result.
    pub(crate) fn resolve(&self, role: Role) -> Result<Self> {
        let settings = match &self.config {
            Some(path) => Self { config: Some(path.clone()), ..file::read(path, self)? },
            None => self.clone(),
        };
        ensure!(
            role != Role::Filter || !settings.interface.is_empty(),
            "no interface to filter; name the one that queries arrive on with --interface"
        );
        Ok(settings)
    }

    pub(crate) fn control(&self) -> &Path {
        self.control.as_deref().unwrap_or(Path::new(DEFAULT_CONTROL))
    }

    pub(crate) fn workers(&self) -> NonZeroUsize {
        self.workers.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN)
    }

    pub(crate) fn dialect_names(&self) -> &[Dialect] {
        match self.dialect.as_slice() {
            _ if self.no_sentinel => &[],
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

    pub(crate) fn datapath_config(&self) -> rootsentry_datapath::Config {
        rootsentry_datapath::Config {
            interfaces: self.interface.clone(),
            port: self.port.map_or(53, NonZeroU16::get),
            workers: self.workers(),
            tc_hook: match self.tc_hook {
                None | Some(TcChoice::Auto) => None,
                Some(TcChoice::Tcx) => Some(TcHook::Tcx),
                Some(TcChoice::Clsact) => Some(TcHook::Clsact),
            },
            debug: self.log_level == Some(logging::Level::Debug),
        }
    }
}
