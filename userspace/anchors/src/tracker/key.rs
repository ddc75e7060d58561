//! One key's way through the state table of RFC 5011 §4.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{HOLD_DOWN, KeySignature};
use crate::State::{AddPend, Missing, Removed, Revoked, Valid};
use crate::{Anchor, Dnskey, Material, State};

/// Whether a validated DNSKEY set has the key.
#[derive(Clone, Copy)]
pub(super) enum Seen<'a> {
    Present(&'a Dnskey),
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tracked {
    #[serde(flatten)]
    pub(super) anchor: Anchor,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    probation: Option<Probation>,
}

/// What an AddPend key must outlast.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Probation {
    /// The keys that validated its first sighting. Unknown for a key from another validator.
    sponsors: Vec<Material>,
    first_inception: Option<Timestamp>,
    /// How far the wall clock has stepped, in sum, while the daemon watched.
    stepped_seconds: i64,
}

impl Tracked {
    pub(super) fn new(anchor: Anchor) -> Self {
        Self { probation: (anchor.state == AddPend).then(Probation::default), anchor }
    }

    /// §2.4.1: the hold-down is 30 days, or the set's original TTL if that is longer.
    pub(super) fn pending(anchor: Anchor, signatures: &[KeySignature], now: Timestamp) -> Self {
        let hold_down =
            signatures.iter().map(|signature| signature.original_ttl).fold(HOLD_DOWN, Ord::max);
        let probation = Probation {
            sponsors: signatures
                .iter()
                .map(|signature| Material::Key(signature.key.clone()))
                .collect(),
            first_inception: latest_inception(signatures),
            stepped_seconds: 0,
        };
        let anchor = Anchor {
            state: AddPend,
            since: Some(now),
            hold_down_until: Some(now + hold_down),
            ..anchor
        };
        Self { anchor, probation: Some(probation) }
    }

    pub(super) fn entering(self, state: State, now: Timestamp) -> Self {
        Self::new(Anchor { state, since: Some(now), hold_down_until: None, ..self.anchor })
    }

    /// The key takes its revoked form, and with that its new tag.
    pub(super) fn revoked(mut self, key: &Dnskey, now: Timestamp) -> Self {
        self.anchor.material = Material::Key(key.clone());
        if self.anchor.state.is_revoked() { self } else { self.entering(Revoked, now) }
    }

    /// The state table, but for RevBit. `None` is Start. Removed keys stay, so that none returns.
    pub(super) fn after(
        mut self,
        seen: Seen<'_>,
        signatures: &[KeySignature],
        now: Timestamp,
    ) -> Option<Self> {
        if let (Seen::Present(key), Material::Digest(_), false) =
            (seen, &self.anchor.material, self.anchor.state.is_revoked())
        {
            self.anchor.material = Material::Key(key.clone());
        }
        let timer = self.anchor.hold_down_until;
        let with_timer = |this: Self, hold_down_until| Self {
            anchor: Anchor { hold_down_until, ..this.anchor },
            ..this
        };
        Some(match (self.anchor.state, seen) {
            (AddPend, Seen::Absent) => return None,
            (AddPend, Seen::Present(_)) if timer.is_none() => {
                Self::pending(self.anchor, signatures, now)
            }
            (AddPend, Seen::Present(_)) if self.has_waited(signatures, now) => {
                self.entering(Valid, now)
            }
            (Valid, Seen::Absent) => self.entering(Missing, now),
            (Missing, Seen::Present(_)) => self.entering(Valid, now),
            (Revoked, Seen::Present(_)) => with_timer(self, None),
            (Revoked, Seen::Absent) if timer.is_some_and(|until| now >= until) => {
                self.entering(Removed, now)
            }
            (Revoked, Seen::Absent) => with_timer(self, timer.or(Some(now + HOLD_DOWN))),
            _ => self,
        })
    }

    /// A step of the clock never finishes a hold-down. But after a suspend the clock steps and
    /// time really has passed, which the zone's own signing dates then show.
    fn has_waited(&self, signatures: &[KeySignature], now: Timestamp) -> bool {
        let (Some(until), Some(probation)) = (self.anchor.hold_down_until, &self.probation) else {
            return false;
        };
        let by_our_clock = now.duration_since(until).as_secs() >= probation.stepped_seconds;
        let by_the_zones = latest_inception(signatures).is_some_and(|inception| {
            let signed_for = probation.first_inception.map(|first| inception.duration_since(first));
            inception >= until || signed_for >= Some(self.hold_down())
        });
        now >= until && (by_our_clock || by_the_zones)
    }

    fn hold_down(&self) -> SignedDuration {
        let Anchor { since, hold_down_until, .. } = self.anchor;
        since
            .zip(hold_down_until)
            .map_or(HOLD_DOWN, |(since, until)| until.duration_since(since).max(HOLD_DOWN))
    }

    /// At worst, as when a clock leaps from 1970, the wait starts again from now.
    pub(super) fn clock_stepped(&mut self, step: SignedDuration, now: Timestamp) {
        let restart = now + self.hold_down();
        if let (Some(until), Some(probation)) = (self.anchor.hold_down_until, &mut self.probation) {
            let stepped = probation.stepped_seconds.saturating_add(step.as_secs());
            probation.stepped_seconds = stepped.min(restart.duration_since(until).as_secs());
        }
    }

    /// Whether the key is pending, and every key that vouched for it `is_unfit`.
    pub(super) fn is_orphaned(&self, is_unfit: impl Fn(&Anchor) -> bool) -> bool {
        let is_unfit =
            |sponsor: &Material| is_unfit(&Anchor::new(self.anchor.zone.clone(), sponsor.clone()));
        let sponsors = self.probation.as_ref().map_or(&[][..], |probation| &probation.sponsors);
        !sponsors.is_empty() && sponsors.iter().all(is_unfit)
    }
}

fn latest_inception(signatures: &[KeySignature]) -> Option<Timestamp> {
    signatures.iter().map(|signature| signature.inception).max()
}
