//! What validation has proven. Every way in takes a type that only `rootsentry_dnssec` can make.

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{
    Budget, Cut, Fingerprint, Now, Outcome, Proven, Question, SignatureMemo, Validated,
    VerifiedSignature, ZoneKeys,
};

use super::map::ExpiringMap;
use super::nsecs::NsecCache;

/// A signed NXDOMAIN holds for every type, so it is filed under one that nobody may ask for.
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
        self.steps.get(question, now).or_else(|| {
            let mut found = other_places(question).filter_map(|key| self.steps.get(&key, now));
            found.find(|proven| holds_for_other_types(proven))
        })
    }

    /// The last word on `question`, however old.
    pub(crate) fn expired_step(&self, question: &Question) -> Option<Arc<Proven>> {
        let others = other_places(question).filter_map(|key| self.steps.get_even_if_expired(&key));
        let all = others
            .filter(|proven| holds_for_other_types(proven))
            .chain(self.steps.get_even_if_expired(question));
        all.reduce(|a, b| if a.step().lifetime().outlasts(b.step().lifetime()) { a } else { b })
    }

    /// Keeps what has expired from ever being served stale.
    pub(crate) fn forget_expired(&self, question: &Question, now: Now) {
        let places = other_places(question).chain([question.clone()]);
        places
            .filter(|key| self.steps.get(key, now).is_none())
            .for_each(|key| self.steps.remove(&key));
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
    pub(crate) fn insert_step(&self, proven: Proven) -> Arc<Proven> {
        let proven = Arc::new(proven);
        let step = proven.step();
        let question = step.question();
        let qtype = match step.outcome() {
            _ if question.qtype == RecordType::DS => question.qtype,
            Outcome::Alias(_) if !question.may_stand_beside_cname() => RecordType::CNAME,
            _ if proven.denies_every_type() => WHOLE_NAME,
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

/// Where else than under `question` itself a step may be filed that answers it.
fn other_places(question: &Question) -> impl Iterator<Item = Question> {
    // A child's CNAME or NXDOMAIN says nothing of the parent's DS.
    let is_own = question.qtype != RecordType::DS;
    let takes_alias = is_own && question.follows_aliases() && !question.may_stand_beside_cname();
    let types = [takes_alias.then_some(RecordType::CNAME), is_own.then_some(WHOLE_NAME)];
    types.into_iter().flatten().map(|qtype| Question::new(&question.name, qtype))
}

fn holds_for_other_types(proven: &Proven) -> bool {
    matches!(proven.step().outcome(), Outcome::Alias(_)) || proven.denies_every_type()
}

impl SignatureMemo for ProvenCache {
    fn recall(&self, fingerprint: &Fingerprint) -> Option<VerifiedSignature> {
        self.signatures.get(fingerprint)
    }

    fn keep(&self, fingerprint: Fingerprint, signature: VerifiedSignature) {
        self.signatures.insert(fingerprint, signature);
    }
}
