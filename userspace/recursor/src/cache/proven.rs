//! What validation has proven. Every way in takes a type that only `rootsentry_dnssec` can make.

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{
    Budget, Cut, Fingerprint, Now, Outcome, Proven, Question, SignatureMemo, Validated,
    VerifiedSignature, ZoneKeys,
};

use super::map::ExpiringMap;
use super::nsecs::NsecCache;

/// NXDOMAIN holds for every type, so it is filed under one that nobody may ask for.
const WHOLE_NAME: RecordType = RecordType::ZERO;

pub(crate) struct ProvenCache {
    steps: ExpiringMap<Question, Arc<Proven>>,
    nsecs: NsecCache,
    pub(crate) cuts: ExpiringMap<Name, Cut>,
    pub(crate) keys: ExpiringMap<Name, Arc<ZoneKeys>>,
    signatures: quick_cache::sync::Cache<Fingerprint, VerifiedSignature>,
}

impl ProvenCache {
    /// An entry, with its share of the table.
    const SIGNATURE_BYTES: usize = 192;

    pub(super) fn new(percent: usize) -> Self {
        Self {
            steps: ExpiringMap::new(54 * percent),
            nsecs: NsecCache::new(12 * percent),
            cuts: ExpiringMap::new(5 * percent),
            keys: ExpiringMap::new(4 * percent),
            signatures: quick_cache::sync::Cache::new(
                (2 * percent / Self::SIGNATURE_BYTES).max(16),
            ),
        }
    }

    pub(crate) fn step(&self, question: &Question, now: Now) -> Option<Arc<Proven>> {
        let filed_as = |qtype| self.steps.get(&Question::new(&question.name, qtype), now);
        self.steps.get(question, now).or_else(|| {
            // A child's CNAME or NXDOMAIN says nothing of the parent's DS.
            (question.qtype != RecordType::DS).then_some(())?;
            let alias = (question.follows_aliases() && !question.may_stand_beside_cname())
                .then(|| filed_as(RecordType::CNAME))
                .flatten()
                .filter(|alias| matches!(alias.step().outcome(), Outcome::Alias(_)));
            alias.or_else(|| filed_as(WHOLE_NAME))
        })
    }

    /// The answer that cached proofs imply, in a zone at or below `anchor` (RFC 8198).
    pub(crate) fn synthesise(
        &self,
        question: &Question,
        anchor: &Name,
        budget: &mut Budget,
        now: Now,
    ) -> Option<Proven> {
        self.nsecs.with_closest(&question.holder(), anchor, |chain| {
            chain.synthesise(question, |wildcard| self.step(wildcard, now), budget, now)
        })
    }

    pub(crate) fn insert(&self, validated: Validated, now: Now) -> Arc<Proven> {
        let Validated { proven, wildcard, nsecs } = validated;
        if let Some(wildcard) = wildcard {
            self.insert_step(wildcard);
        }
        if let Some(nsecs) = nsecs {
            self.nsecs.insert(nsecs, now);
        }
        self.insert_step(proven)
    }

    /// The step itself says what it answers, so it cannot be filed under another name.
    fn insert_step(&self, proven: Proven) -> Arc<Proven> {
        let proven = Arc::new(proven);
        let step = proven.step();
        let question = step.question();
        let qtype = match step.outcome() {
            _ if question.qtype == RecordType::DS => question.qtype,
            Outcome::Alias(_) if !question.may_stand_beside_cname() => RecordType::CNAME,
            _ if step.is_nxdomain() => WHOLE_NAME,
            _ => question.qtype,
        };
        if qtype != question.qtype {
            self.steps.remove(question);
        }
        self.steps.insert(
            Question::new(&question.name, qtype),
            Arc::clone(&proven),
            step.lifetime(),
        );
        proven
    }

    pub(super) fn flush(&self, top: &Name) {
        self.steps.discard(|question| top.zone_of(&question.name));
        self.nsecs.flush(top);
        self.cuts.discard(|name| top.zone_of(name));
        self.keys.discard(|zone| top.zone_of(zone));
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
