//! Validated NSEC or NSEC3 records of one zone, in the zone's order. A reply's few and a cache's
//! many are held alike, so that one prover serves both.

use std::collections::BTreeMap;
use std::sync::Arc;

use hickory_proto::rr::Name;

use super::record::{Nsec3Params, NsecRecord, Position, canonical_position};
use crate::{HeapSize, Lifetime, Now, Rrset};

/// How a record stands to a name (RFC 5155 §1.3).
pub(super) enum Relation {
    /// The name exists.
    Matches(Arc<NsecRecord>),
    /// The name lies between two that do.
    Covers(Arc<NsecRecord>),
}

#[derive(Debug)]
pub struct NsecChain {
    pub(crate) zone: Arc<Name>,
    /// The zone's validated SOA, which a denial must carry.
    pub(crate) soa: Option<(Arc<Rrset>, Lifetime)>,
    /// `None` for NSEC.
    params: Option<Nsec3Params>,
    pub(super) records: BTreeMap<Position, Arc<NsecRecord>>,
    records_size: usize,
}

impl NsecChain {
    pub(crate) fn new(zone: &Arc<Name>) -> Self {
        let records = BTreeMap::new();
        Self { zone: Arc::clone(zone), soa: None, params: None, records, records_size: 0 }
    }

    pub fn zone(&self) -> &Name {
        &self.zone
    }

    pub fn iterations(&self) -> u16 {
        self.params.as_ref().map_or(0, |params| params.iterations)
    }

    pub(crate) fn is_made_on_the_spot(&self) -> bool {
        self.records.values().any(|record| record.is_made_on_the_spot())
    }

    pub(super) fn is_nsec3(&self) -> bool {
        self.params.is_some()
    }

    /// Adds a verified record, unless it is malformed or of another chain than those before it.
    pub(crate) fn add(&mut self, rrset: &Arc<Rrset>, lifetime: Lifetime) {
        if let Some(record) = NsecRecord::parse(rrset, &self.zone, lifetime)
            && (self.records.is_empty() || record.params == self.params)
        {
            self.params.clone_from(&record.params);
            self.insert(record.into());
        }
    }

    fn insert(&mut self, record: Arc<NsecRecord>) {
        self.records_size += record.heap_size();
        if let Some(old) = self.records.insert(record.owner.clone(), record) {
            self.records_size -= old.heap_size();
        }
    }

    /// Takes in newer records. Those of another zone, or with another salt, replace all.
    pub fn absorb(&mut self, newer: Self) {
        if (&newer.zone, &newer.params) != (&self.zone, &self.params) {
            *self = newer;
            return;
        }
        self.soa = newer.soa.or(self.soa.take());
        newer.records.into_values().for_each(|record| self.insert(record));
    }

    /// Drops the expired records, and those that `keep` refuses. Returns whether any is left.
    pub fn retain_live(&mut self, now: Now, mut keep: impl FnMut() -> bool) -> bool {
        self.records.retain(|_, record| record.lifetime.is_live(now) && keep());
        self.records_size = self.records.values().map(HeapSize::heap_size).sum();
        !self.records.is_empty()
    }

    pub(super) fn find(&self, name: &Name) -> Option<Relation> {
        let position = match &self.params {
            Some(params) => params.position(name)?,
            None => canonical_position(name),
        };
        let before = self.records.range::<Position, _>(..=&position).next_back();
        let (_, record) = before.or_else(|| self.records.last_key_value())?;
        if record.owner == position {
            return Some(Relation::Matches(Arc::clone(record)));
        }
        record.covers(&position).then(|| Relation::Covers(Arc::clone(record)))
    }
}

impl HeapSize for NsecChain {
    fn heap_size(&self) -> usize {
        // A B-tree's first node has room for eleven entries, and the others are half full.
        let slots = 11 + 2 * self.records.len();
        let soa = self.soa.as_ref().map_or(0, |(soa, _)| soa.heap_size());
        slots * size_of::<(Position, Arc<NsecRecord>)>() + self.records_size + soa
    }
}
