//! The certificate of the encrypted listeners, followed through renewals and reloads.

use std::sync::Arc;

use anyhow::Result;
use rootsentry_tls::Certificate;

use crate::settings::Settings;

#[derive(Default)]
pub(super) struct ServerCertificate {
    /// Every listener holds this very one.
    in_force: Option<Arc<Certificate>>,
    /// Why its files cannot be used as they now are.
    pub(super) failure: Option<String>,
}

impl ServerCertificate {
    pub(super) fn read(settings: &Settings) -> Result<Self> {
        let files = settings.certificate_files();
        let in_force = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        Ok(Self { in_force, failure: None })
    }

    /// For a reload. `None` if the settings name the files that are followed already, so that a
    /// key which only root could read does not stand in the way.
    pub(super) fn read_if_other(&self, settings: &Settings) -> Result<Option<Self>> {
        let both = self.in_force.as_ref().zip(settings.certificate_files());
        let is_same = both.is_some_and(|(in_force, (chain, key))| in_force.is_from(chain, key));
        (!is_same).then(|| Self::read(settings)).transpose()
    }

    pub(super) fn shared(&self) -> Option<&Arc<Certificate>> {
        self.in_force.as_ref()
    }

    pub(super) fn switch(&mut self, new: Self) {
        match self.in_force.as_ref().zip(new.in_force.as_ref()) {
            Some((in_force, new)) => in_force.adopt(new),
            None => self.in_force = new.in_force,
        }
        self.failure = None;
    }

    /// Looks at the files again, and returns whether the warning has changed.
    pub(super) fn follow(&mut self) -> bool {
        let Some(certificate) = &self.in_force else { return false };
        let renewed = certificate.renew();
        if matches!(renewed, Ok(true)) {
            tracing::info!("the TLS certificate has been read again");
        }
        let failure =
            renewed.err().map(|error| format!("the old certificate stays in force: {error}"));
        std::mem::replace(&mut self.failure, failure) != self.failure
    }
}
