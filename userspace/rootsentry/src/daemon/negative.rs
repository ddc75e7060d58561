//! Negative trust anchors that an operator adds while the daemon runs (RFC 7646).

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use crate::control::NegativeAnchor;
use crate::settings::Domain;

/// RFC 7646 §2.1.
const MAX_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const MAX_DOMAINS: usize = 1000;

/// Each with its end by both clocks.
#[derive(Default)]
pub(super) struct NegativeAnchors(Vec<(Domain, Timestamp, Instant)>);

impl NegativeAnchors {
    pub(super) fn add(&mut self, domain: Domain, lifetime: Duration) -> Result<()> {
        ensure!(
            !lifetime.is_zero() && lifetime <= MAX_LIFETIME,
            "a negative anchor lasts from a second to a week; for good, configure `insecure`"
        );
        ensure!(
            !domain.0.is_wildcard(),
            "a negative anchor covers every name below its domain; leave out the `*.`"
        );
        self.0.retain(|(known, ..)| *known != domain);
        ensure!(self.0.len() < MAX_DOMAINS, "there are {MAX_DOMAINS} already; remove some first");
        self.0.push((domain, Timestamp::now() + lifetime, Instant::now() + lifetime));
        Ok(())
    }

    pub(super) fn remove(&mut self, domain: &Domain) -> Result<()> {
        let was_added = self.0.iter().any(|(known, ..)| known == domain);
        ensure!(was_added, "{domain} was not added with `ctl insecure add`");
        self.0.retain(|(known, ..)| known != domain);
        Ok(())
    }

    /// Returns whether any has ended.
    pub(super) fn expire(&mut self) -> bool {
        let before = self.0.len();
        self.0
            .retain(|(_, wall, monotonic)| Timestamp::now() < *wall && Instant::now() < *monotonic);
        self.0.len() != before
    }

    pub(super) fn list(&self, configured: &[Domain]) -> Vec<NegativeAnchor> {
        let added = self.0.iter().map(|(domain, until, _)| (domain, Some(*until)));
        let all = configured.iter().map(|domain| (domain, None)).chain(added);
        all.map(|(domain, until)| NegativeAnchor { domain: domain.clone(), until }).collect()
    }
}
