//! Follows key rollovers (RFC 5011). The tracker does no I/O and is told the time.

mod key;
mod seeds;

use std::collections::VecDeque;

use hickory_proto::rr::Name;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use self::key::{Seen, Tracked};
use crate::{Anchor, Dnskey, Edits, Material, State};

/// Both the add and the remove hold-down (§2.4).
pub const HOLD_DOWN: SignedDuration = SignedDuration::from_hours(30 * 24);
/// Keys of one zone that are pending or trusted. §2.4.3 asks for at least five.
const MAX_LIVE_KEYS: usize = 64;
const MAX_HISTORY: usize = 1000;

/// A zone's DNSKEY set, as just fetched.
#[derive(Clone, Debug, Default)]
pub struct Sighting {
    pub keys: Vec<Dnskey>,
    /// The signatures by those keys that verify, and whose time is now.
    pub signatures: Vec<KeySignature>,
}

#[derive(Clone, Debug)]
pub struct KeySignature {
    pub key: Dnskey,
    pub inception: Timestamp,
    pub expiration: Timestamp,
    pub original_ttl: SignedDuration,
}

impl Sighting {
    /// The keys that offer themselves as anchors.
    pub fn entry_points(&self) -> impl Iterator<Item = &Dnskey> {
        self.keys
            .iter()
            .filter(|key| key.has(Dnskey::ZONE) && key.has(Dnskey::SEP) && !key.has(Dnskey::REVOKE))
    }

    /// The signatures that validate the set for a holder of `anchors`.
    pub fn signed_for<'a>(
        &'a self,
        zone: &'a Name,
        anchors: &'a [Anchor],
    ) -> impl Iterator<Item = &'a KeySignature> {
        self.signatures.iter().filter(move |KeySignature { key, .. }| {
            let trusts = |anchor: &Anchor| {
                anchor.zone == *zone && anchor.is_trusted() && anchor.stands_for(key)
            };
            !key.has(Dnskey::REVOKE) && anchors.iter().any(trusts)
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transition {
    pub at: Timestamp,
    pub zone: String,
    pub key_tag: u16,
    /// `None` is RFC 5011's Start: a key that is not held at all.
    pub from: Option<State>,
    pub to: Option<State>,
    pub cause: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tracker {
    keys: Vec<Tracked>,
    /// The configured anchors as last seen, so that only changes to them have any effect.
    seeds: Vec<Anchor>,
    edits: Edits,
    history: VecDeque<Transition>,
}

impl Tracker {
    pub fn anchors(&self) -> Vec<Anchor> {
        self.keys.iter().map(|key| key.anchor.clone()).collect()
    }

    pub fn edits(&self) -> &Edits {
        &self.edits
    }

    pub fn history(&self) -> &VecDeque<Transition> {
        &self.history
    }

    /// Notes that the wall clock has moved by `step` more than time has passed.
    pub fn clock_stepped(&mut self, step: SignedDuration, now: Timestamp) {
        self.keys.iter_mut().for_each(|key| key.clock_stepped(step, now));
    }

    /// Takes in a fresh sighting of `zone`. Returns the signatures that validated it; if there are
    /// none, nothing has changed but for revocations.
    pub fn observe(
        &mut self,
        zone: &Name,
        sighting: &Sighting,
        now: Timestamp,
    ) -> Vec<KeySignature> {
        // §2.1: a key's own signature revokes it, whoever else has signed.
        let revocations = || {
            sighting
                .signatures
                .iter()
                .map(|signature| &signature.key)
                .filter(|key| key.has(Dnskey::REVOKE))
        };
        self.update(now, "revoked by its own signature", |tracked| {
            let revocation = revocations()
                .find(|key| tracked.anchor.zone == *zone && tracked.anchor.stands_for(key));
            Some(match revocation {
                Some(key) => tracked.revoked(key, now),
                None => tracked,
            })
        });
        self.drop_orphans(now);

        let anchors = self.anchors();
        let validating: Vec<KeySignature> = sighting.signed_for(zone, &anchors).cloned().collect();
        // A zone-signing key is guarded less well, and is never revoked. Its word counts only for a
        // zone that has no other kind.
        let may_vouch = |signature: &&KeySignature| {
            !Anchor::new(zone.clone(), Material::Key(signature.key.clone())).yields_to_any(&anchors)
        };
        let vouching: Vec<KeySignature> = validating.iter().filter(may_vouch).cloned().collect();
        if vouching.is_empty() {
            return validating;
        }
        self.update(now, "refresh", |tracked| {
            if tracked.anchor.zone != *zone {
                return Some(tracked);
            }
            let is_revoked = tracked.anchor.state.is_revoked();
            // With REVOKE set but no signature to show for it, a key is as good as absent.
            let is_it = |key: &&Dnskey| {
                tracked.anchor.stands_for(key)
                    && key.has(Dnskey::ZONE)
                    && key.has(Dnskey::REVOKE) == is_revoked
            };
            let seen = sighting.keys.iter().find(is_it).map_or(Seen::Absent, Seen::Present);
            tracked.after(seen, &vouching, now)
        });
        for key in sighting.entry_points().filter(|key| Dnskey::is_supported(key.algorithm)) {
            let anchor = Anchor::new(zone.clone(), Material::Key(key.clone()));
            let live = self
                .keys
                .iter()
                .filter(|key| key.anchor.zone == *zone && !key.anchor.state.is_revoked());
            if live.count() < MAX_LIVE_KEYS
                && self.find(&anchor).is_none()
                && !self.edits.is_removed(&anchor)
            {
                self.insert(Tracked::pending(anchor, &vouching, now), now, "first seen");
            }
        }
        validating
    }

    /// §2.2: a pending key starts again if every key that vouched for it has been revoked.
    fn drop_orphans(&mut self, now: Timestamp) {
        let anchors = self.anchors();
        let is_revoked = |sponsor: &Anchor| {
            anchors.iter().any(|anchor| anchor.state.is_revoked() && anchor.is_same_key(sponsor))
        };
        self.update(now, "the keys that vouched for it are revoked", |tracked| {
            (!tracked.is_orphaned(is_revoked)).then_some(tracked)
        });
        let is_unfit = |sponsor: &Anchor| is_revoked(sponsor) || sponsor.yields_to_any(&anchors);
        self.update(now, "only a zone-signing key vouches for it", |tracked| {
            (!tracked.is_orphaned(is_unfit)).then_some(tracked)
        });
    }

    fn find(&self, anchor: &Anchor) -> Option<&Anchor> {
        self.keys.iter().map(|key| &key.anchor).find(|known| known.is_same_key(anchor))
    }

    fn insert(&mut self, key: Tracked, now: Timestamp, cause: &str) {
        self.record(&key.anchor, None, Some(key.anchor.state), now, cause);
        self.keys.push(key);
    }

    /// Passes every key through `change`, which may drop it, and records what that did.
    fn update(
        &mut self,
        now: Timestamp,
        cause: &str,
        mut change: impl FnMut(Tracked) -> Option<Tracked>,
    ) {
        for old in std::mem::take(&mut self.keys) {
            let (before, new) = (old.anchor.clone(), change(old));
            let after = new.as_ref().map(|key| &key.anchor);
            if after.map(|anchor| anchor.state) != Some(before.state) {
                self.record(
                    after.unwrap_or(&before),
                    Some(before.state),
                    after.map(|anchor| anchor.state),
                    now,
                    cause,
                );
            }
            self.keys.extend(new);
        }
    }

    fn record(
        &mut self,
        anchor: &Anchor,
        from: Option<State>,
        to: Option<State>,
        at: Timestamp,
        cause: &str,
    ) {
        if self.history.len() >= MAX_HISTORY {
            self.history.pop_front();
        }
        let (zone, key_tag) = (anchor.zone.to_ascii(), anchor.key_tag());
        self.history.push_back(Transition { at, zone, key_tag, from, to, cause: cause.into() });
    }
}
