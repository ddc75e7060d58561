//! What the settings come to: their defaults, the rules between them, and each part's share.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::Path;

use anyhow::{Result, ensure};
use rootsentry_anchors::internal::Abilities;
use rootsentry_sentinel::Dialects;

use super::{DEFAULT_CONTROL, Dialect, Endpoint, Role, Settings, file};

const DEFAULT_STATE_DIR: &str = "/var/lib/rootsentry";

impl Settings {
    /// These flags, laid over the file that they name.
    pub(crate) fn merged(&self) -> Result<Self> {
        let Some(path) = &self.config else { return Ok(self.clone()) };
        Ok(Self { config: Some(path.clone()), ..file::read(path, self)? })
    }

    /// The role, where the command does not give it.
    pub(crate) fn role(&self) -> Role {
        let is_filter = !self.interface.is_empty() && self.listening().next().is_none();
        self.role.unwrap_or(if is_filter { Role::Filter } else { Role::Serve })
    }

    /// The merged settings, checked for `role`.
    pub(crate) fn resolve(&self, role: Role) -> Result<Self> {
        let mut settings = self.merged()?;
        settings.check_datapath(role)?;
        ensure!(
            settings.export.is_some() == settings.on_change.is_some(),
            "--export and --on-change go together: one writes the validator's file, the other makes it load that"
        );
        ensure!(settings.signal_percent <= Some(100), "--signal-percent is from 0 to 100");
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
        settings.check_resolver()?;
        Ok(settings)
    }

    pub(crate) fn control(&self) -> &Path {
        self.control.as_deref().unwrap_or(Path::new(DEFAULT_CONTROL))
    }

    /// Whether the anchors are those of another validator, which alone may change them.
    pub(crate) fn mirrors_validator(&self) -> bool {
        self.listen.is_empty() && self.export.is_none()
    }

    /// Those of the validator that uses the anchors.
    pub(crate) fn abilities(&self) -> Abilities {
        if self.listen.is_empty() { Abilities::Foreign } else { Abilities::Own }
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
}
