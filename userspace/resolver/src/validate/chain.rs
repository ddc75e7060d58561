//! Validated NSEC or NSEC3 records of one zone, in the zone's order. A reply's few and the cache's
//! many are held alike, so that one prover serves both.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use data_encoding::BASE32_DNSSEC;
use hickory_proto::dnssec::Nsec3HashAlgorithm;
use hickory_proto::rr::{Name, RecordType};

use crate::cache::{ALLOCATION_OVERHEAD, Weigh};
use crate::clock::{Lifetime, Now};
use crate::names;
use crate::rrset::Rrset;

/// A place in the chain. Compared as bytes, these sort as the zone does.
pub(super) type Position = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Hashing {
    iterations: u16,
    salt: Vec<u8>,
}

/// One record: its owner exists, and nothing between that and `next` does.
#[derive(Debug)]
pub(super) struct Span {
    pub(super) rrset: Arc<Rrset>,
    next: Position,
    /// For NSEC only.
    pub(super) next_name: Option<Name>,
    pub(super) opt_out: bool,
    bitmap: Box<[u8]>,
    pub(super) lifetime: Lifetime,
}

impl Span {
    /// RFC 4034 §4.1.2.
    pub(super) fn has(&self, record_type: RecordType) -> bool {
        let [wanted_window, bit] = u16::from(record_type).to_be_bytes();
        let mut rest = &*self.bitmap;
        while let [window, len, tail @ ..] = rest
            && let Some((bits, tail)) = tail.split_at_checked((*len).into())
        {
            if *window == wanted_window {
                return bits
                    .get(usize::from(bit / 8))
                    .is_some_and(|byte| byte & 0x80 >> (bit % 8) != 0);
            }
            rest = tail;
        }
        false
    }

    /// Whether this is the parent's side of a zone cut.
    pub(super) fn is_delegation(&self) -> bool {
        self.has(RecordType::NS) && !self.has(RecordType::SOA)
    }

    /// Such a record says nothing of the names below its owner (RFC 6840 §4.1).
    pub(super) fn hides_descendants(&self) -> bool {
        self.is_delegation() || self.has(RecordType::DNAME)
    }
}

impl Weigh for Span {
    fn weight(&self) -> usize {
        size_of::<Self>()
            + 8 * ALLOCATION_OVERHEAD
            + 3 * self.next.len()
            + self.bitmap.len()
            + self.rrset.weight()
    }
}

pub(super) enum Finding {
    /// The name exists.
    Matches(Arc<Span>),
    /// The name lies between two that do.
    Covers(Arc<Span>),
}

pub(crate) struct Chain {
    zone: Name,
    /// `None` for NSEC.
    hashing: Option<Hashing>,
    spans: BTreeMap<Position, Arc<Span>>,
    weight: usize,
}

impl Weigh for Chain {
    fn weight(&self) -> usize {
        // A B-tree's first node has room for eleven entries.
        self.weight + 11 * size_of::<(Position, Arc<Span>)>()
    }
}

impl Chain {
    pub(super) fn new(zone: &Name) -> Self {
        Self { zone: zone.clone(), hashing: None, spans: BTreeMap::new(), weight: 0 }
    }

    pub(crate) fn zone(&self) -> &Name {
        &self.zone
    }

    pub(super) fn is_hashed(&self) -> bool {
        self.hashing.is_some()
    }

    pub(crate) fn iterations(&self) -> u16 {
        self.hashing.as_ref().map_or(0, |hashing| hashing.iterations)
    }

    /// Adds a record, unless it is malformed or of another chain than those before it.
    pub(super) fn add(&mut self, rrset: &Arc<Rrset>, lifetime: Lifetime) {
        let parsed = match rrset.record_type {
            RecordType::NSEC => self.parse_nsec(rrset, lifetime),
            _ => self.parse_nsec3(rrset, lifetime),
        };
        if let Some((hashing, position, span)) = parsed
            && (self.spans.is_empty() || hashing == self.hashing)
        {
            self.hashing = hashing;
            self.insert(position, span.into());
        }
    }

    fn parse_nsec(
        &self,
        rrset: &Arc<Rrset>,
        lifetime: Lifetime,
    ) -> Option<(Option<Hashing>, Position, Span)> {
        let (next, bitmap) =
            names::read(rrset.data.first()?).filter(|(next, _)| self.zone.zone_of(next))?;
        let span = Span {
            rrset: Arc::clone(rrset),
            next: canonical_position(&next),
            next_name: Some(next),
            opt_out: false,
            bitmap: bitmap.into(),
            lifetime,
        };
        Some((None, canonical_position(&rrset.name), span))
    }

    /// RFC 5155 §8.1 and §8.2: records with an unknown hash or unknown flags are ignored.
    fn parse_nsec3(
        &self,
        rrset: &Arc<Rrset>,
        lifetime: Lifetime,
    ) -> Option<(Option<Hashing>, Position, Span)> {
        let [1, flags @ (0 | 1), high, low, salt_len, ref rest @ ..] = **rrset.data.first()? else {
            return None;
        };
        let (salt, rest) = rest.split_at_checked(salt_len.into())?;
        let (next, bitmap) = rest.strip_prefix(&[20])?.split_at_checked(20)?;
        let owner = BASE32_DNSSEC.decode(rrset.name.iter().next()?).ok()?;
        let hashing = Hashing { iterations: u16::from_be_bytes([high, low]), salt: salt.into() };
        let span = Span {
            rrset: Arc::clone(rrset),
            next: next.into(),
            next_name: None,
            opt_out: flags == 1,
            bitmap: bitmap.into(),
            lifetime,
        };
        (owner.len() == next.len() && rrset.name.base_name() == self.zone).then_some((
            Some(hashing),
            owner,
            span,
        ))
    }

    fn insert(&mut self, position: Position, span: Arc<Span>) {
        self.weight += span.weight();
        if let Some(old) = self.spans.insert(position, span) {
            self.weight -= old.weight();
        }
    }

    /// Takes in newer records. If the zone has changed its salt, they replace all.
    pub(crate) fn absorb(&mut self, newer: Self) {
        if newer.hashing != self.hashing {
            *self = newer;
            return;
        }
        newer.spans.into_iter().for_each(|(position, span)| self.insert(position, span));
    }

    /// Drops the expired records and half of the rest. Returns whether any is left.
    pub(crate) fn thin_out(&mut self, now: Now) -> bool {
        self.spans.retain(|_, span| span.lifetime.is_live(now) && fastrand::bool());
        self.weight = self.spans.values().map(Weigh::weight).sum();
        !self.spans.is_empty()
    }

    pub(super) fn position(&self, name: &Name) -> Option<Position> {
        let Some(Hashing { iterations, salt }) = &self.hashing else {
            return Some(canonical_position(name));
        };
        Nsec3HashAlgorithm::SHA1.hash(salt, name, *iterations).ok().map(|hash| hash.as_ref().into())
    }

    pub(super) fn find(&self, position: &[u8]) -> Option<Finding> {
        let before =
            self.spans.range::<[u8], _>((Bound::Unbounded, Bound::Included(position))).next_back();
        let (owner, span) = before.or_else(|| self.spans.last_key_value())?;
        let (owner, next) = (owner.as_slice(), span.next.as_slice());
        if owner == position {
            return Some(Finding::Matches(Arc::clone(span)));
        }
        // The last record leads round to the first.
        let (after, until) = (owner < position, position < next);
        let covers = if owner < next { after && until } else { after || until && self.is_hashed() };
        covers.then(|| Finding::Covers(Arc::clone(span)))
    }
}

/// RFC 4034 §6.1. A zero ends each label, so the two lowest bytes are escaped.
fn canonical_position(name: &Name) -> Position {
    let mut position = Vec::with_capacity(name.len());
    for label in name.iter().rev() {
        for &byte in label {
            match byte {
                0 | 1 => position.extend([1, byte + 1]),
                _ => position.push(byte),
            }
        }
        position.push(0);
    }
    position
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn name() -> impl Strategy<Value = Name> {
        let label = prop::collection::vec(prop::sample::select(vec![0, 1, 2, b'a', 255]), 1..3);
        prop::collection::vec(label, 0..4).prop_map(|labels| Name::from_labels(labels).unwrap())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(4034), cases: 5000, ..ProptestConfig::default() })]

        #[test]
        fn positions_sort_as_hickory_sorts_names(a in name(), b in name()) {
            prop_assert_eq!(canonical_position(&a).cmp(&canonical_position(&b)), a.cmp(&b));
        }
    }
}
