//! The caches behind the answer cache. Each has a share of the memory limit.

pub(crate) mod answers;
mod denials;

use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use self::denials::Denials;
use crate::clock::{Lifetime, Now};
use crate::failure::Failure;
use crate::iterate::Delegation;
use crate::step::{Outcome, Question, Step};
use crate::validate::Link;

/// What the allocator adds to a block, on average.
pub(crate) const ALLOCATION_OVERHEAD: usize = 16;
/// How long a failure is remembered (RFC 9520 §3.2).
pub(crate) const FAILURE_TTL: u32 = 5;
/// NXDOMAIN holds for every type, so it is filed under one that nobody may ask for.
const WHOLE_NAME: RecordType = RecordType::ZERO;

/// The memory that a value holds beyond its own size.
pub(crate) trait Weigh {
    fn weight(&self) -> usize {
        0
    }
}

impl Weigh for () {}
impl Weigh for [u8; 32] {}

impl Weigh for Name {
    fn weight(&self) -> usize {
        // Hickory keeps up to 32 bytes inline.
        if self.len() > 32 { 2 * self.len() + ALLOCATION_OVERHEAD } else { 0 }
    }
}

impl Weigh for Question {
    fn weight(&self) -> usize {
        self.name.weight()
    }
}

impl Weigh for Failure {
    fn weight(&self) -> usize {
        self.text.len() + 2 * ALLOCATION_OVERHEAD
    }
}

impl Weigh for Vec<IpAddr> {
    fn weight(&self) -> usize {
        self.capacity() * size_of::<IpAddr>() + ALLOCATION_OVERHEAD
    }
}

impl<T: Weigh> Weigh for Arc<T> {
    fn weight(&self) -> usize {
        T::weight(self)
    }
}

#[derive(Clone)]
struct Scale;

impl<K: Weigh, V: Weigh> quick_cache::Weighter<K, (V, Lifetime)> for Scale {
    fn weight(&self, key: &K, (value, _): &(V, Lifetime)) -> u64 {
        // The table has spare slots, and remembers the keys of recent evictions.
        (2 * size_of::<(K, V, Lifetime)>() + 64 + key.weight() + value.weight()) as u64
    }
}

/// A map whose entries expire, and which evicts to stay within its bytes.
pub(crate) struct Cache<K, V>(quick_cache::sync::Cache<K, (V, Lifetime), Scale>);

impl<K: Eq + Hash + Weigh, V: Clone + Weigh> Cache<K, V> {
    pub(crate) fn new(bytes: usize) -> Self {
        Self(quick_cache::sync::Cache::with_weighter((bytes / 4096).max(16), bytes as u64, Scale))
    }

    pub(crate) fn get(&self, key: &K, now: Now) -> Option<V> {
        self.0.get(key).filter(|(_, lifetime)| lifetime.is_live(now)).map(|(value, _)| value)
    }

    pub(crate) fn insert(&self, key: K, value: V, lifetime: Lifetime) {
        self.0.insert(key, (value, lifetime));
    }

    pub(crate) fn remove(&self, key: &K) {
        self.0.remove(key);
    }

    fn discard(&self, is_doomed: impl Fn(&K) -> bool) {
        self.0.retain(|key, _| !is_doomed(key));
    }

    fn bytes(&self) -> usize {
        self.0.weight() as usize
    }
}

pub(crate) struct Caches {
    /// Validated, unless validation is off.
    steps: Cache<Question, Arc<Step>>,
    pub(crate) failures: Cache<Question, Failure>,
    pub(crate) denials: Denials,
    pub(crate) links: Cache<Name, Link>,
    /// Digests of signatures that have verified, each with its key and data.
    pub(crate) verified: Cache<[u8; 32], ()>,
    /// From the parents' side, and not validated. These only say where to ask.
    pub(crate) delegations: Cache<Name, Arc<Delegation>>,
    pub(crate) hosts: Cache<Question, Vec<IpAddr>>,
    /// Names that QNAME minimisation found not to be zone cuts.
    pub(crate) non_cuts: Cache<Name, ()>,
}

impl Caches {
    pub(crate) fn new(bytes: usize) -> Self {
        let percent = |share: usize| bytes / 100 * share;
        Self {
            steps: Cache::new(percent(56)),
            failures: Cache::new(percent(2)),
            denials: Denials::new(percent(12)),
            links: Cache::new(percent(5)),
            verified: Cache::new(percent(3)),
            delegations: Cache::new(percent(16)),
            hosts: Cache::new(percent(3)),
            non_cuts: Cache::new(percent(3)),
        }
    }

    pub(crate) fn step(&self, question: &Question, now: Now) -> Option<Arc<Step>> {
        let filed_as = |qtype| self.steps.get(&Question::new(&question.name, qtype), now);
        self.steps.get(question, now).or_else(|| {
            // A child's CNAME or NXDOMAIN says nothing of the parent's DS.
            (question.qtype != RecordType::DS).then_some(())?;
            let alias =
                filed_as(RecordType::CNAME).filter(|step| step.leads_to(question).is_some());
            alias.or_else(|| filed_as(WHOLE_NAME))
        })
    }

    pub(crate) fn insert_step(&self, question: &Question, step: &Arc<Step>) {
        // The reply to an RRSIG query is never validated. Filed here, its NXDOMAIN or CNAME would
        // answer for every type at the name, DNSKEY included, and make the zone Insecure.
        if question.qtype == RecordType::RRSIG {
            return;
        }
        let qtype = match step.outcome {
            _ if question.qtype == RecordType::DS => question.qtype,
            Outcome::Alias(_) => RecordType::CNAME,
            Outcome::NxDomain => WHOLE_NAME,
            _ => question.qtype,
        };
        if qtype != question.qtype {
            self.steps.remove(question);
        }
        self.steps.insert(Question::new(&question.name, qtype), Arc::clone(step), step.lifetime);
    }

    pub(crate) fn flush(&self, top: &Name) {
        self.steps.discard(|question| top.zone_of(&question.name));
        self.failures.discard(|_| true);
        self.denials.flush(top);
        self.links.discard(|zone| top.zone_of(zone));
        self.delegations.discard(|zone| top.zone_of(zone));
        self.hosts.discard(|question| top.zone_of(&question.name));
        self.non_cuts.discard(|name| top.zone_of(name));
    }

    pub(crate) fn bytes(&self) -> usize {
        let validation = self.denials.bytes() + self.links.bytes() + self.verified.bytes();
        let iteration = self.delegations.bytes() + self.hosts.bytes() + self.non_cuts.bytes();
        self.steps.bytes() + self.failures.bytes() + validation + iteration
    }
}
