//! Decides which anchors are in force, and keeps their state saved.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hickory_proto::rr::Name;
use jiff::Timestamp;
use rootsentry_anchors::format::{self, MAX_ANCHORS};
use rootsentry_anchors::internal::Abilities;
use rootsentry_anchors::store::{Opened, Saved, Store};
use rootsentry_anchors::tracker::Transition;
use rootsentry_anchors::{Anchor, AnchorSet, Summary, WithTags, doubts};

use super::files::AnchorFiles;
use crate::control::{Warning, WarningKind};
use crate::output::word;
use crate::settings::Settings;
use crate::state_dir;

const SAVE_RETRY: Duration = Duration::from_secs(2);

/// Who decides what is trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    /// Another validator's files. The tracker only watches.
    Validator,
    /// Our files, less any key that is known to be revoked.
    Files,
    Tracker,
}

pub(super) struct Trust {
    files: AnchorFiles,
    pub(super) owner: Owner,
    abilities: Abilities,
    exports: bool,
    pub(super) saved: Saved,
    store: Option<Store>,
    /// What the last good save wrote, and what the log has been told.
    on_disk: Option<Saved>,
    last_logged: Option<Transition>,
    save_failure: Option<(String, Instant)>,
    recovery: Option<String>,
}

pub(super) fn now() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

impl Trust {
    pub(super) fn load(settings: &Settings) -> Result<Self> {
        let (store, saved, recovery) =
            match settings.state_dir().map(state_dir::open).transpose()? {
                Some(Opened { store, saved, recovery }) => (Some(store), saved, recovery),
                None => Default::default(),
            };
        let mut trust = Self {
            files: AnchorFiles::default(),
            owner: Owner::Files,
            abilities: settings.abilities(),
            exports: false,
            last_logged: saved.tracker.history().back().cloned(),
            saved,
            store,
            on_disk: None,
            save_failure: None,
            recovery,
        };
        trust.reconfigure(settings, AnchorFiles::read(&settings.anchors)?);
        Ok(trust)
    }

    pub(super) fn reconfigure(&mut self, settings: &Settings, files: AnchorFiles) {
        self.files = files;
        self.owner = match (settings.mirrors_validator(), settings.tracks()) {
            (true, _) => Owner::Validator,
            (_, false) => Owner::Files,
            (_, true) => Owner::Tracker,
        };
        self.exports = settings.export.is_some() && settings.listen.is_empty();
        self.saved.tracker.configure(self.files.anchors(), now());
        // Until a command has succeeded, the validator has what it was started with.
        self.saved.exported = settings.export.as_ref().map(|export| {
            let started_with =
                || format::read(&export.path, now()).unwrap_or_else(|_| self.files.anchors());
            self.saved.exported.take().unwrap_or_else(started_with)
        });
    }

    /// Takes in changed files. Returns whether there is anything to publish or to save.
    pub(super) fn follow(&mut self, is_finished: impl Fn(&Path) -> bool) -> bool {
        let changed = self.files.follow(is_finished);
        if changed {
            self.saved.tracker.configure(self.files.anchors(), now());
        }
        changed || self.save_failure.as_ref().is_some_and(|(_, at)| at.elapsed() >= SAVE_RETRY)
    }

    /// The anchors that the validator should have.
    pub(super) fn wanted(&self) -> AnchorSet {
        let (tracker, files) = (&self.saved.tracker, self.files.anchors());
        let configured = tracker.edits().apply(&files);
        // A revoked key outlives its zone's place in the configuration, but must not keep the zone
        // anchored, and so failing.
        let is_configured = |zone: &Name| {
            files.iter().chain(&tracker.edits().added).any(|anchor| anchor.zone == *zone)
        };
        let tracked = tracker
            .anchors()
            .into_iter()
            .filter(|anchor| !anchor.state.is_revoked() || is_configured(&anchor.zone));
        match self.owner {
            Owner::Validator => configured.collect(),
            Owner::Files => {
                configured.chain(tracked.filter(|anchor| anchor.state.is_revoked())).collect()
            }
            Owner::Tracker => tracked.collect(),
        }
    }

    /// The anchors that it has, which are what the sentinel reports.
    pub(super) fn in_force(&self) -> AnchorSet {
        self.abilities.limit(match self.saved.exported.as_ref().filter(|_| self.exports) {
            Some(exported) => exported.iter().cloned().collect(),
            None => self.wanted(),
        })
    }

    /// What another validator is taken to have. `ctl anchors` does not change its files.
    pub(super) fn of_validator(&self) -> AnchorSet {
        match self.owner {
            Owner::Validator => self.files.anchors().into_iter().collect(),
            Owner::Files | Owner::Tracker => self.in_force(),
        }
    }

    /// Whether `ctl anchors` has added or removed a key.
    pub(super) fn has_edits(&self) -> bool {
        let edits = self.saved.tracker.edits();
        !edits.added.is_empty() || !edits.removed.is_empty()
    }

    /// Each key's state, with `trusted` only for those that the validator has loaded, and can use.
    pub(super) fn summaries(&self) -> Vec<Summary> {
        let (in_force, mut summaries) = (self.in_force(), self.wanted().summaries());
        let usable = in_force.anchors().iter().filter(|anchor| self.abilities.can_use(anchor));
        let in_force: Vec<Summary> = usable.map(Anchor::summary).collect();
        for summary in &mut summaries {
            summary.trusted &= in_force.iter().any(|has| {
                has.trusted && (&has.zone, has.key_tag) == (&summary.zone, summary.key_tag)
            });
        }
        summaries
    }

    pub(super) fn history(&self) -> Vec<WithTags<Transition>> {
        let (history, keys) = (self.saved.tracker.history(), self.saved.tracker.anchors());
        history.iter().map(|change| WithTags::among(change.clone(), &keys)).collect()
    }

    pub(super) fn add(&mut self, text: &str) -> Result<()> {
        let mut tracker = self.saved.tracker.clone();
        for anchor in AnchorSet::from_iter(format::parse(text, now())?).anchors() {
            tracker.add(anchor.clone(), now()).map_err(|problem| anyhow!(problem))?;
        }
        ensure!(
            tracker.edits().added.len() <= MAX_ANCHORS,
            "that would make more than {MAX_ANCHORS} added anchors; remove some first"
        );
        self.saved.tracker = tracker;
        Ok(())
    }

    pub(super) fn remove(&mut self, key_tag: u16, zone: &Name, force: bool) -> Result<()> {
        let set = self.wanted();
        let in_zone = || set.anchors().iter().filter(|anchor| anchor.zone == *zone);
        // A validator's file can still list a key that only the tracker knows to be revoked.
        let mut revoked = self.saved.tracker.anchors();
        revoked.retain(|key| key.revoked_tags().is_some_and(|tags| tags.contains(key_tag)));
        let is_a_tag_now = in_zone().any(|anchor| anchor.key_tag() == key_tag);
        let (doomed, others): (Vec<&Anchor>, Vec<&Anchor>) = in_zone().partition(|anchor| {
            anchor.key_tag() == key_tag
                || !is_a_tag_now && revoked.iter().any(|key| key.is_same_key(anchor))
        });
        ensure!(
            !doomed.is_empty(),
            "zone {zone} has no anchor with tag {key_tag}; `ctl anchors list` shows them"
        );
        ensure!(
            doomed.iter().any(|anchor| !anchor.state.is_revoked()),
            "key {key_tag} is revoked, and stays on record so that it is never trusted again"
        );
        // A zone-signing key is no stand-in for a key-signing key.
        let any_kind_counts = doomed.iter().all(|anchor| anchor.is_zone_signing_key());
        let any_trusted = |anchors: &[&Anchor]| {
            let mut trusted = anchors
                .iter()
                .filter(|anchor| anchor.is_trusted() && self.abilities.can_use(anchor));
            trusted.any(|anchor| any_kind_counts || !anchor.is_zone_signing_key())
        };
        ensure!(
            force || !zone.is_root() || any_trusted(&others) || !any_trusted(&doomed),
            "{key_tag} is the last trusted root key; add another first, or use --force"
        );
        doomed.into_iter().for_each(|anchor| self.saved.tracker.remove(anchor.clone(), now()));
        Ok(())
    }

    /// Logs and saves what has changed. A failure is a warning, and DNS goes on.
    pub(super) fn save(&mut self) {
        let history = self.saved.tracker.history();
        let logged = history.iter().rposition(|change| Some(change) == self.last_logged.as_ref());
        for Transition { zone, key_tag, to, cause, .. } in
            history.iter().skip(logged.map_or(0, |at| at + 1))
        {
            tracing::info!(
                zone,
                key_tag,
                state = to.map_or("dropped".into(), word),
                cause,
                "an anchor has changed"
            );
        }
        self.last_logged = history.back().cloned();

        let is_current = self.on_disk.as_ref() == Some(&self.saved) && self.save_failure.is_none();
        if let Some(store) = self.store.as_mut().filter(|_| !is_current) {
            self.save_failure = store
                .save(&self.saved)
                .err()
                .map(|error| (state_dir::explain(&error), Instant::now()));
            self.on_disk = Some(self.saved.clone());
        }
    }

    fn doubts(&self) -> Vec<String> {
        let (wanted, mut all) = (self.wanted(), Vec::from_iter(self.files.doubts()));
        let mut tracked = self.saved.tracker.anchors();
        tracked.retain(|key| wanted.trusted(&key.zone).any(|anchor| anchor.is_same_key(key)));
        // These came by `ctl`, or as a DS, which does not show the flags.
        let is_said = |doubt: &String| self.files.doubts().any(|said| said.ends_with(doubt));
        all.extend(doubts::zone_signing_keys(wanted.anchors()).filter(|doubt| !is_said(doubt)));
        all.extend(self.abilities.doubts(&wanted));
        all.extend(doubts::long_missing(&tracked, now()));
        all
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = Warning> {
        let files = self.files.warnings().map(|problem| WarningKind::BadAnchorFile.saying(problem));
        let save =
            self.save_failure.iter().map(|(problem, _)| WarningKind::SaveFailed.saying(problem));
        files
            .chain(self.doubts().into_iter().map(|doubt| WarningKind::DoubtfulAnchor.saying(doubt)))
            .chain(save)
            .chain(self.recovery.iter().map(|problem| WarningKind::StateRecovered.saying(problem)))
    }
}
