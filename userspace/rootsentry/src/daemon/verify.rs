//! Keeps checking the filter against the validator behind it.

use std::time::Duration;

use rootsentry_anchors::{Anchor, AnchorSet, Dnskey, Material};

use super::trust::Owner;
use super::{Daemon, State};
use crate::control::{ValidatorStatus, Warning};
use crate::validator::{self, Judgement, Observation, Place, Sentinel, Watcher};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A validator that is being restarted differs for a moment, so a warning must last this many looks.
const PATIENCE: usize = 3;

#[derive(Default)]
pub(super) struct Verification {
    /// `None` before the first look, and where there is no other validator.
    observation: Option<Observation>,
    /// The last look's warnings, each with the number of looks that its kind has lasted.
    suspicions: Vec<(Warning, usize)>,
}

impl Verification {
    fn standing(&self) -> Vec<Warning> {
        let lasting = self.suspicions.iter().filter(|(_, looks)| *looks >= PATIENCE);
        lasting.map(|(warning, _)| warning.clone()).collect()
    }
}

impl Daemon {
    pub(super) async fn keep_verifying(&self) {
        let mut watcher = Watcher::default();
        while self.started_with.listen.is_empty() {
            let (place, export) = {
                let state = self.state();
                let redirects =
                    state.datapath.iter().flat_map(|datapath| datapath.redirects()).collect();
                let interfaces = state.settings.interface.clone();
                let export = state.settings.export.as_ref().map(|export| export.path.clone());
                (Place { interfaces, port: state.settings.port(), redirects }, export)
            };
            let look = move || (watcher.look(&place, export.as_deref()), watcher);
            match tokio::task::spawn_blocking(look).await {
                Ok((observation, same)) => {
                    watcher = same;
                    // While its command runs, the validator is between two sets of keys.
                    let is_exporting = self.exporting.try_lock().is_err();
                    if !is_exporting && self.state().take_observation(observation) {
                        self.change(|_| ());
                    }
                }
                Err(error) => {
                    tracing::warn!("cannot check the validator: {error}");
                    watcher = Watcher::default();
                }
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}

impl State {
    /// Returns whether the warnings may have changed.
    fn take_observation(&mut self, observation: Observation) -> bool {
        let (before, old) =
            (self.verification.standing(), self.verification.observation.replace(observation));
        // Its keys, or whether it validates, can change with no restart.
        if old.is_some() && old != self.verification.observation {
            self.empty_filter_cache();
        }
        let mut warnings = self.judge().warnings;
        warnings.extend(validator::revoked_keys(&self.validator_anchors(), &self.revoked()));
        let suspicions = &self.verification.suspicions;
        let lasted = |warning: Warning| {
            let same = suspicions.iter().find(|(earlier, _)| earlier.kind == warning.kind);
            (warning, same.map_or(1, |(_, looks)| PATIENCE.min(looks + 1)))
        };
        self.verification.suspicions = warnings.into_iter().map(lasted).collect();
        old != self.verification.observation || before != self.verification.standing()
    }

    fn judge(&self) -> Judgement {
        let Some(observation) = &self.verification.observation else {
            let mut judgement = Judgement::default();
            judgement.status.unverified.push("anything: the first look is under way".into());
            return judgement;
        };
        let export = self.settings.export.as_ref().map(|export| export.path.as_path());
        let sentinel =
            Sentinel { reported: &self.trust.in_force(), export, is_edited: self.is_edited() };
        Judgement::of(observation, sentinel)
    }

    fn is_edited(&self) -> bool {
        self.trust.owner == Owner::Validator && self.trust.has_edits()
    }

    fn observed_keys(&self) -> Option<&AnchorSet> {
        self.verification.observation.as_ref()?.keys()
    }

    /// What the validator has: as observed for the root, and otherwise by its files. No edit of
    /// ours counts.
    pub(super) fn validator_anchors(&self) -> AnchorSet {
        let assumed = self.trust.of_validator();
        let Some(observed) = self.observed_keys() else { return assumed };
        let root = observed.anchors().iter().filter(|anchor| anchor.zone.is_root());
        root.chain(assumed.anchors().iter().filter(|anchor| !anchor.zone.is_root()))
            .cloned()
            .collect()
    }

    /// The tracker's record, and any key that has just signed its own revocation (RFC 5011 §2.1).
    fn revoked(&self) -> Vec<Anchor> {
        let recorded = self
            .trust
            .saved
            .tracker
            .anchors()
            .into_iter()
            .filter(|anchor| anchor.state.is_revoked());
        let seen = self.refreshes.zones.iter().flat_map(|(zone, progress)| {
            let signers = progress.sighting.iter().flat_map(|sighting| &sighting.signatures);
            let revoked = signers.filter(|signature| signature.key.has(Dnskey::REVOKE));
            revoked.map(|signature| Anchor::new(zone.clone(), Material::Key(signature.key.clone())))
        });
        recorded.chain(seen).collect()
    }

    pub(super) fn validator_warnings(&self) -> Vec<Warning> {
        let mut warnings = self.verification.standing();
        // An edit is no passing moment, so it does not wait for further looks.
        if self.is_edited() {
            let at_once = match self.observed_keys() {
                Some(_) => self.judge().warnings,
                None => {
                    validator::unconfirmed_edits(&self.trust.in_force(), &self.trust.of_validator())
                        .into_iter()
                        .collect()
                }
            };
            warnings.retain(|warning| !at_once.contains(warning));
            warnings.extend(at_once);
        }
        warnings
    }

    /// `None` where the daemon is its own validator.
    pub(super) fn validator_status(&self) -> Option<ValidatorStatus> {
        let note_on_edits = (self.trust.owner == Owner::Validator).then(|| {
            "the validator has not changed: this changes only what the sentinel reports, so make the \
             same change to the validator's own anchors, and restart it"
                .into()
        });
        self.hosted.is_none().then(|| ValidatorStatus { note_on_edits, ..self.judge().status })
    }
}
