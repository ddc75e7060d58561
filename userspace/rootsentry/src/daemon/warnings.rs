//! What needs an operator. Each warning is logged once, and stands in status and metrics until
//! its cause is gone.

use hickory_proto::rr::Name;
use rootsentry_anchors::tracker::Sighting;
use rootsentry_anchors::{AnchorSet, Dnskey};
use rootsentry_datapath::Datapath;

use super::State;
use super::trust::{Owner, now};
use crate::control::{Warning, WarningKind};
use crate::output::{list, word};

impl State {
    /// Returns whether the data path has anything new to say.
    pub(super) fn follow_datapath(&mut self) -> bool {
        let datapath = self.datapath.iter();
        let problems = datapath.clone().flat_map(|datapath| datapath.health().problems);
        let fallbacks = datapath.flat_map(Datapath::fallbacks).chain(self.datapath_failure.clone());
        let warnings = (problems.map(|problem| WarningKind::InterfaceUnusable.saying(problem)))
            .chain(fallbacks.map(|fallback| WarningKind::DatapathFallback.saying(fallback)));
        let warnings = warnings.collect();
        std::mem::replace(&mut self.datapath_warnings, warnings) != self.datapath_warnings
    }

    pub(super) fn update_warnings(&mut self) {
        // These warnings are about the validator, so what the sentinel reports must not clear them.
        let in_force = self.validator_anchors();
        let wanted = match self.trust.owner {
            Owner::Validator => self.trust.of_validator(),
            Owner::Files | Owner::Tracker => self.trust.wanted(),
        };
        let mut warnings: Vec<Warning> = self.trust.warnings().collect();
        warnings.extend(
            self.delivery.failure.iter().map(|failure| WarningKind::ExportFailed.saying(failure)),
        );
        warnings.extend(self.validator_warnings());
        warnings.extend(self.datapath_warnings.iter().cloned());
        warnings.extend(
            self.missing_addresses.warnings().map(|text| WarningKind::AddressMissing.saying(text)),
        );
        warnings.extend(
            self.reload_failure.iter().map(|failure| WarningKind::ReloadFailed.saying(failure)),
        );
        warnings.extend(
            self.restart_needed.iter().map(|advice| WarningKind::RestartNeeded.saying(advice)),
        );
        warnings.extend(
            self.certificate.failure.iter().map(|text| WarningKind::BadCertificate.saying(text)),
        );
        let doubts = self.settings.doubts().into_iter();
        warnings.extend(doubts.map(|doubt| WarningKind::DoubtfulSetting.saying(doubt)));
        let doubts = self.resolver_options.local_names.iter().flat_map(|names| names.doubts());
        warnings.extend(doubts.map(|doubt| WarningKind::DoubtfulLocalNames.saying(doubt)));
        let problems = self.hosted.iter().flat_map(|hosted| hosted.resolver.forwarder_problems());
        warnings.extend(problems.map(|problem| WarningKind::ForwarderUnusable.saying(problem)));
        for zone in wanted.zones() {
            if wanted.trusted(&zone).next().is_none() {
                let remedy = match self.trust.owner {
                    Owner::Validator => "add it to the validator's anchors",
                    Owner::Files | Owner::Tracker => "run `rootsentry ctl anchors add FILE`",
                };
                warnings.push(WarningKind::NoTrustedKey.saying(format!(
                    "no key of {zone} is trusted any more, so nothing under it validates; \
                     get its new key from its operator, and {remedy}"
                )));
            }
            let Some(progress) = self.refreshes.zones.get(&zone).filter(|_| self.settings.tracks())
            else {
                continue;
            };
            warnings.extend(
                progress.failure.iter().map(|failure| WarningKind::RefreshFailed.saying(failure)),
            );
            warnings.extend(
                progress
                    .sighting
                    .iter()
                    .flat_map(|sighting| self.lacking(&zone, sighting, &in_force)),
            );
        }
        warnings.extend(
            rootsentry_anchors::outdated(&wanted, now())
                .map(|problem| WarningKind::MissingKey.saying(problem)),
        );

        // The resolver logs a forwarder's problem itself, at the moment that it meets it.
        let is_news = |warning: &&Warning| {
            warning.kind != WarningKind::ForwarderUnusable && !self.warnings.contains(warning)
        };
        for warning in warnings.iter().filter(is_news) {
            tracing::warn!(kind = word(warning.kind), "{}", warning.message);
        }
        self.warnings = warnings;
    }

    /// Holds what the zone publishes against what the validator has.
    fn lacking(&self, zone: &Name, sighting: &Sighting, in_force: &AnchorSet) -> Vec<Warning> {
        let tracked = self.trust.saved.tracker.anchors();
        let is_lacking = |key: &&Dnskey| {
            let is_on_its_way = self.trust.owner == Owner::Tracker
                && tracked.iter().any(|anchor| anchor.stands_for(key));
            !is_on_its_way && !in_force.trusted(zone).any(|anchor| anchor.stands_for(key))
        };
        // Whoever can forge one reply could otherwise talk an operator into trusting a key.
        let remedy =
            "check it against the zone operator's own publication, and add it to the anchors";
        let published = sighting.entry_points().filter(is_lacking).map(|key| {
            WarningKind::MissingKey.saying(format!(
                "{zone} publishes key {}, which the validator lacks; {remedy}",
                key.key_tag()
            ))
        });
        let signers: Vec<u16> = sighting
            .signatures
            .iter()
            .filter(|signature| !signature.key.has(Dnskey::REVOKE))
            .map(|signature| signature.key.key_tag())
            .collect();
        let is_stranded =
            !signers.is_empty() && sighting.signed_for(zone, in_force.anchors()).next().is_none();
        let stranded = is_stranded.then(|| {
            WarningKind::MissingSigner.saying(format!("{zone} is signed by key {}, which the validator lacks, so validation fails; {remedy}", list(signers)))
        });
        stranded.into_iter().chain(published).collect()
    }
}
