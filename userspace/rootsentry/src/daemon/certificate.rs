//! The certificate of the encrypted listeners, followed through renewals and reloads.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use rootsentry_tls::{Certificate, Lapse};

use crate::output;
use crate::settings::Settings;

/// A renewal replaces two files, one after the other, and between the two they are no pair.
const RENEWAL_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct ServerCertificate {
    /// Every listener holds this very one.
    in_force: Option<Arc<Certificate>>,
    /// Since when its files could not be used.
    bad_since: Option<Instant>,
    /// What is wrong with its files, or with its dates.
    pub(super) failure: Option<String>,
}

impl ServerCertificate {
    pub(super) fn read(settings: &Settings) -> Result<Self> {
        let files = settings.certificate_files();
        let in_force = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;
        Ok(Self { in_force, ..Self::default() })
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
        (self.bad_since, self.failure) = (None, None);
    }

    /// Looks at the files again, and returns whether the warning has changed.
    pub(super) fn follow(&mut self) -> bool {
        let Some(certificate) = &self.in_force else { return false };
        let unusable = match certificate.renew() {
            Ok(has_changed) => {
                if has_changed {
                    tracing::info!("the TLS certificate has been read again");
                }
                self.bad_since = None;
                None
            }
            Err(error) => {
                let since = self.bad_since.get_or_insert_with(Instant::now);
                (since.elapsed() >= RENEWAL_TIME)
                    .then(|| format!("the old certificate stays in force: {error}"))
            }
        };
        let problems: Vec<_> = unusable.into_iter().chain(doubt_about_dates(certificate)).collect();
        let failure = (!problems.is_empty()).then(|| problems.join("; also, "));
        std::mem::replace(&mut self.failure, failure) != self.failure
    }
}

pub(crate) fn doubt_about_dates(certificate: &Certificate) -> Option<String> {
    let (state, time, remedy) = match certificate.lapse(SystemTime::now())? {
        Lapse::NotYetValid(time) => ("is not valid until", time, "check this host's clock"),
        Lapse::ExpiresSoon(time) => ("expires at", time, "renew it"),
        Lapse::Expired(time) => ("expired at", time, "renew it, since clients refuse it"),
    };
    Some(format!("the TLS certificate {state} {}; {remedy}", output::time(time.try_into().ok())))
}
