//! Keeps checking the filter against the validator behind it.

use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use rootsentry_anchors::{Anchor, AnchorSet, Dnskey, Material};
use rootsentry_datapath::internal;
use rootsentry_sentinel::Dialects;

use super::trust::Owner;
use super::{Daemon, State};
use crate::control::{RecursorWord, ValidatorStatus, Warning};
use crate::validator::{self, Judgement, Observation, Place, Sentinel, Watcher};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How long the start waits for the first look. A silent server takes a second of it.
const FIRST_LOOK_WAIT: Duration = Duration::from_secs(10);
/// A validator that is being restarted differs for a moment, so a warning must last this many looks.
const PATIENCE: usize = 3;

#[derive(Default)]
pub(super) struct Verification {
    watcher: Arc<Mutex<Watcher>>,
    /// Held from a look until it is taken in, so that no older one follows a newer.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// `None` before the first look, and where there is no other validator.
    observation: Option<Observation>,
    /// Whether the validator's own sentinel is on. It outlasts the gap of a restart.
    has_sentinel: bool,
    /// As last logged.
    note_on_verdicts: Option<String>,
    /// With the number of looks that it has lasted.
    caution: Option<(String, usize)>,
    /// The last look's warnings, each with the number of looks that its kind has lasted.
    suspicions: Vec<(Warning, usize)>,
}

impl Verification {
    fn standing(&self) -> Vec<Warning> {
        let lasting = self.suspicions.iter().filter(|(_, looks)| *looks >= PATIENCE);
        lasting.map(|(warning, _)| warning.clone()).collect()
    }

    /// Says once what is no warning, and still must not go unseen.
    fn log(&mut self, status: ValidatorStatus) {
        let (note, is_known) = (status.note_on_verdicts, status.own_sentinel.is_some());
        if is_known && std::mem::replace(&mut self.note_on_verdicts, note) != self.note_on_verdicts
        {
            const RESUMED: &str = "the filter gives verdicts, since the validator gives none";
            tracing::info!("{}", self.note_on_verdicts.as_deref().unwrap_or(RESUMED));
        }
        let before = self.caution.take();
        let Some(caution) = status.caution else {
            if before.is_some_and(|(_, looks)| looks >= PATIENCE) {
                tracing::info!("the validator is no longer unverified");
            }
            return;
        };
        let looks = before.filter(|(old, _)| *old == caution).map_or(1, |(_, looks)| looks + 1);
        if looks == PATIENCE {
            tracing::warn!("cannot verify the validator: {caution}");
        }
        self.caution = Some((caution, looks));
    }
}

impl Daemon {
    /// If the look takes too long, the filter gives no verdicts until a later one has ended.
    pub(super) fn look_first(&self) {
        if !self.started_with.listen.is_empty() {
            return;
        }
        let (look, (sender, receiver)) = (self.state().prepare_look(|_, _| ()), mpsc::channel());
        // Not on the runtime's pool, whose threads would keep the capabilities that we still have.
        let thread = std::thread::Builder::new().name("first-look".into());
        if thread.spawn(move || sender.send(look()).is_ok()).is_ok()
            && let Ok(observation) = receiver.recv_timeout(FIRST_LOOK_WAIT)
        {
            self.state().take_observation(observation);
        }
    }

    pub(super) async fn keep_verifying(&self) {
        while self.started_with.listen.is_empty() {
            self.look(|_, _| ()).await;
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    pub(super) async fn verify_again(&self, recursor: Option<RecursorWord>) {
        if self.started_with.listen.is_empty() {
            let word = recursor.map(|word| (word.pid, word.anchors.into_iter().collect()));
            self.look(|watcher, place| watcher.start_over(place, word)).await;
        }
    }

    async fn look(&self, first: impl FnOnce(&mut Watcher, &Place) + Send + 'static) {
        let turn = Arc::clone(&self.state().verification.turn);
        let _turn = turn.lock().await;
        let look = self.state().prepare_look(first);
        match tokio::task::spawn_blocking(look).await {
            Ok(observation) => {
                // While its command runs, the validator is between two sets of keys.
                let is_between = self.exporting.try_lock().is_err()
                    && self.state().verification.observation.is_some();
                if !is_between && self.state().take_observation(observation) {
                    self.change(|_| ());
                }
            }
            Err(error) => {
                tracing::warn!("cannot check the validator: {error}");
                self.state().verification.watcher = Arc::default();
            }
        }
    }
}

impl State {
    /// A look at the validator, which blocks.
    fn prepare_look<First: FnOnce(&mut Watcher, &Place)>(
        &self,
        first: First,
    ) -> impl FnOnce() -> Observation + use<First> {
        let redirects = self.datapath.iter().flat_map(|datapath| datapath.redirects()).collect();
        let interfaces = self.settings.interface.clone();
        let reported = self.trust.in_force().root_tags().iter().collect();
        let place = Place { interfaces, port: self.settings.port(), redirects, reported };
        let export = self.settings.export.as_ref().map(|export| export.path.clone());
        let is_filtering = self.dialects() != validator::beside_own_sentinel(self.dialects());
        let watcher = Arc::clone(&self.verification.watcher);
        move || {
            let mut watcher = watcher.lock().unwrap_or_else(PoisonError::into_inner);
            watcher.is_filtering = is_filtering;
            first(&mut watcher, &place);
            watcher.look(&place, export.as_deref())
        }
    }

    /// Those in which the data path gives verdicts. Two sentinels in a row would fail both names of
    /// any key on which they differ.
    pub(super) fn dialects(&self) -> Dialects {
        let configured = self.settings.dialects();
        match &self.verification {
            _ if !self.settings.listen.is_empty() => configured,
            Verification { observation: None, .. } => Dialects::NONE,
            Verification { has_sentinel: true, .. } => validator::beside_own_sentinel(configured),
            _ => configured,
        }
    }

    /// Returns whether the warnings may have changed.
    fn take_observation(&mut self, observation: Observation) -> bool {
        self.verification.has_sentinel =
            observation.has_sentinel().unwrap_or(self.verification.has_sentinel);
        if let Some(datapath) = &self.datapath {
            internal::set_scope(datapath, observation.scope());
        }
        let (before, old) =
            (self.verification.standing(), self.verification.observation.replace(observation));
        // Its keys, or whether it validates, can change with no restart.
        if old.is_some() && old != self.verification.observation {
            self.empty_filter_cache();
        }
        let Judgement { status, mut warnings } = self.judge();
        self.verification.log(status);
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
            judgement.status.note_on_verdicts =
                Some("the filter gives no verdicts until it has looked at the validator".into());
            return judgement;
        };
        let export = self.settings.export.as_ref().map(|export| export.path.as_path());
        let (reported, dialects) = (&self.trust.in_force(), self.settings.dialects());
        Judgement::of(
            observation,
            Sentinel { reported, dialects, export, is_edited: self.is_edited() },
        )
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
        let is_left_to_validator =
            self.verification.has_sentinel && self.dialects() == Dialects::NONE;
        if self.is_edited() && !is_left_to_validator {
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
        let mut status = self.hosted.is_none().then(|| self.judge().status)?;
        let guests = self.datapath.iter().flat_map(internal::guests);
        status.other_servers.extend(guests.map(|address| format!("the container at {address}")));
        Some(ValidatorStatus { note_on_edits, ..status })
    }
}
