//! What validation has proven. Every way in takes a type that only `rootsentry_dnssec` can make.

use std::sync::Arc;

use hickory_proto::rr::Name;
use rootsentry_dnssec::{
    Budget, Cut, Fingerprint, Now, Proven, Question, SignatureMemo, Validated, VerifiedSignature,
    WireName, ZoneKeys,
};

use super::map::ExpiringMap;
use super::nsecs::NsecCache;
use super::steps::StepCache;
use crate::name_key::NameKey;
use crate::routes::Routes;
use crate::world::Clock;

pub(crate) struct ProvenCache {
    steps: StepCache,
    nsecs: NsecCache,
    pub(crate) cuts: ExpiringMap<NameKey, Cut>,
    pub(crate) keys: ExpiringMap<NameKey, Arc<ZoneKeys>>,
    signatures: quick_cache::sync::Cache<Fingerprint, VerifiedSignature>,
}

impl ProvenCache {
    /// An entry, with its share of the table.
    const SIGNATURE_BYTES: usize = 192;

    pub(super) fn new(percent: usize) -> Self {
        Self {
            steps: StepCache::new(34 * percent),
            nsecs: NsecCache::new(15 * percent),
            cuts: ExpiringMap::new(8 * percent),
            keys: ExpiringMap::new(8 * percent),
            signatures: quick_cache::sync::Cache::new(
                (2 * percent / Self::SIGNATURE_BYTES).max(16),
            ),
        }
    }

    pub(crate) fn step(&self, question: &Question, now: Now) -> Option<Arc<Proven>> {
        self.steps.get(question, now)
    }

    /// The last word on `question`, however old.
    pub(crate) fn expired_step(&self, question: &Question) -> Option<Arc<Proven>> {
        self.steps.get_even_if_expired(question)
    }

    /// Keeps what has expired from ever being served stale.
    pub(crate) fn forget_expired(&self, question: &Question, now: Now) {
        self.steps.forget_expired(question, now);
    }

    /// The answer that cached proofs imply, in a zone at or below `anchor` (RFC 8198). A zone
    /// implies nothing for a name that takes another route.
    pub(crate) fn synthesise(
        &self,
        question: &Question,
        anchor: &Name,
        routes: &Routes,
        budget: &mut Budget,
        now: Now,
    ) -> Option<Proven> {
        let holder = question.borrowed_holder();
        self.nsecs.with_closest(&holder, anchor, |chain| {
            routes.are_shared(chain.zone(), &holder).then_some(())?;
            chain.synthesise(question, |wildcard| self.step(wildcard, now), budget, now)
        })
    }

    pub(crate) fn insert(&self, validated: Validated, clock: &dyn Clock) -> Arc<Proven> {
        let Validated { proven, wildcard, nsecs } = validated;
        if let Some(wildcard) = wildcard {
            self.insert_step(wildcard);
        }
        if let Some(nsecs) = nsecs {
            self.nsecs.insert(nsecs, clock.now());
        }
        self.insert_step(proven)
    }

    pub(crate) fn insert_step(&self, proven: Proven) -> Arc<Proven> {
        let proven = Arc::new(proven);
        self.steps.insert(&proven);
        proven
    }

    pub(super) fn flush(&self, top: &Name) {
        self.steps.flush(top);
        self.nsecs.flush(top);
        let wire = WireName::of(top);
        self.cuts.discard(|name| name.is_at_or_below(&wire));
        self.keys.discard(|zone| zone.is_at_or_below(&wire));
    }

    pub(super) fn bytes(&self) -> usize {
        let signatures = self.signatures.len() * Self::SIGNATURE_BYTES;
        self.steps.bytes() + self.nsecs.bytes() + self.cuts.bytes() + self.keys.bytes() + signatures
    }
}

impl SignatureMemo for ProvenCache {
    fn recall(&self, fingerprint: &Fingerprint) -> Option<VerifiedSignature> {
        self.signatures.get(fingerprint)
    }

    fn keep(&self, fingerprint: Fingerprint, signature: VerifiedSignature) {
        self.signatures.insert(fingerprint, signature);
    }
}
