//! What the operator tells the tracker: anchor files, and keys added and removed by hand.

use jiff::Timestamp;

use super::{Tracked, Tracker};
use crate::{Anchor, AnchorSet, State};

impl Tracker {
    /// Takes in the configured anchors. Only what differs from the last time counts, so an old
    /// file cannot undo what has been learnt since.
    pub fn configure(&mut self, configured: Vec<Anchor>, now: Timestamp) {
        let seeds = AnchorSet::from_iter(configured).anchors().to_vec();
        if seeds == self.seeds {
            return;
        }
        let old_seeds = std::mem::replace(&mut self.seeds, seeds.clone());
        let has = |anchors: &[Anchor], anchor: &Anchor| {
            anchors.iter().any(|other| other.is_same_key(anchor))
        };
        let (added, known) = (self.edits.added.clone(), self.anchors());
        let continued: Vec<_> = seeds
            .iter()
            .filter(|seed| has(&known, seed) || has(&old_seeds, seed))
            .map(|seed| &seed.zone)
            .collect();
        self.update(now, "no longer configured", |tracked| {
            let anchor = &tracked.anchor;
            let is_withdrawn = has(&old_seeds, anchor) && !has(&seeds, anchor);
            // What was learnt through a zone's old anchors goes when they are all replaced.
            let is_replaced = old_seeds.iter().any(|seed| seed.zone == anchor.zone)
                && !continued.contains(&&anchor.zone);
            let stays =
                anchor.state.is_revoked() || has(&added, anchor) || !(is_withdrawn || is_replaced);
            stays.then_some(tracked)
        });
        for seed in &seeds {
            let is_news =
                !old_seeds.iter().any(|old| old.state == seed.state && old.is_same_key(seed));
            if is_news && (seed.state.is_revoked() || !self.edits.is_removed(seed)) {
                self.merge(seed, now, "configured");
            }
        }
    }

    /// Fails for a key that has been revoked.
    pub fn add(&mut self, anchor: Anchor, now: Timestamp) -> Result<(), String> {
        if anchor.is_trusted() && self.find(&anchor).is_some_and(|known| known.state.is_revoked()) {
            return Err(format!(
                "key {} has been revoked, and can never be trusted again",
                anchor.key_tag()
            ));
        }
        self.merge(&anchor, now, "added by the operator");
        self.edits.add(anchor);
        Ok(())
    }

    /// The key is not learnt again either, until it is added.
    pub fn remove(&mut self, anchor: Anchor, now: Timestamp) {
        self.update(now, "removed by the operator", |tracked| {
            (tracked.anchor.state.is_revoked() || !tracked.anchor.is_same_key(&anchor))
                .then_some(tracked)
        });
        self.edits.remove(anchor);
    }

    fn merge(&mut self, new: &Anchor, now: Timestamp, cause: &str) {
        let Some(known) = self.find(new) else {
            return self.insert(Tracked::new(new.clone()), now, cause);
        };
        let overrules = match new.state {
            _ if known.state.is_revoked() => false,
            State::Revoked | State::Removed | State::Expired => true,
            State::Valid | State::Missing => !known.is_trusted(),
            State::AddPend => false,
        };
        if overrules {
            self.update(now, cause, |tracked| {
                Some(if tracked.anchor.is_same_key(new) {
                    Tracked::new(new.clone())
                } else {
                    tracked
                })
            });
        }
    }
}
