//! One NSEC or NSEC3 record, and the order in which a zone keeps them.

use std::sync::Arc;

use data_encoding::BASE32_DNSSEC;
use hickory_proto::dnssec::Nsec3HashAlgorithm;
use hickory_proto::rr::{Name, RecordType};

use crate::bitmap::TypeBitmap;
use crate::{HeapSize, Lifetime, Rrset, names};

/// Marks a name that does not exist, in a compact denial (RFC 9824 §2).
const NXNAME: RecordType = RecordType::Unknown(128);

/// A place in a zone's chain. Compared as bytes, these sort as the zone does.
pub(super) type Position = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Nsec3Params {
    pub(super) iterations: u16,
    salt: Vec<u8>,
}

impl Nsec3Params {
    pub(super) fn position(&self, name: &Name) -> Option<Position> {
        let hash = Nsec3HashAlgorithm::SHA1.hash(&self.salt, name, self.iterations).ok()?;
        Some(hash.as_ref().into())
    }
}

/// Its owner exists, and nothing between that and `next` does.
#[derive(Debug)]
pub(super) struct NsecRecord {
    pub(super) rrset: Arc<Rrset>,
    pub(super) owner: Position,
    pub(super) next: Position,
    /// For NSEC only.
    pub(super) next_name: Option<Name>,
    /// For NSEC3 only.
    pub(super) params: Option<Nsec3Params>,
    pub(super) opt_out: bool,
    bitmap: Box<[u8]>,
    pub(super) lifetime: Lifetime,
}

impl NsecRecord {
    /// `None` if the record is malformed, or cannot belong to `zone`.
    pub(super) fn parse(rrset: &Arc<Rrset>, zone: &Name, lifetime: Lifetime) -> Option<Self> {
        match rrset.record_type {
            RecordType::NSEC => Self::parse_nsec(rrset, zone, lifetime),
            _ => Self::parse_nsec3(rrset, zone, lifetime),
        }
    }

    fn parse_nsec(rrset: &Arc<Rrset>, zone: &Name, lifetime: Lifetime) -> Option<Self> {
        let (next, bitmap) = names::read(rrset.data.first()?)?;
        zone.zone_of(&next).then(|| Self {
            rrset: Arc::clone(rrset),
            owner: canonical_position(&rrset.name),
            next: canonical_position(&next),
            next_name: Some(next),
            params: None,
            opt_out: false,
            bitmap: bitmap.into(),
            lifetime,
        })
    }

    /// RFC 5155 §8.1 and §8.2: records with an unknown hash or unknown flags are ignored.
    fn parse_nsec3(rrset: &Arc<Rrset>, zone: &Name, lifetime: Lifetime) -> Option<Self> {
        const SHA1: u8 = 1;
        const SHA1_LEN: u8 = 20;
        const OPT_OUT: u8 = 1;
        let data = &**rrset.data.first()?;
        let [SHA1, flags @ (0 | OPT_OUT), high, low, salt_len, ref rest @ ..] = *data else {
            return None;
        };
        let (salt, rest) = rest.split_at_checked(salt_len.into())?;
        let (next, bitmap) = rest.strip_prefix(&[SHA1_LEN])?.split_at_checked(SHA1_LEN.into())?;
        let owner = BASE32_DNSSEC.decode(rrset.name.iter().next()?).ok()?;
        let iterations = u16::from_be_bytes([high, low]);
        (owner.len() == next.len() && names::parent(&rrset.name) == *zone).then(|| Self {
            rrset: Arc::clone(rrset),
            owner,
            next: next.into(),
            next_name: None,
            params: Some(Nsec3Params { iterations, salt: salt.into() }),
            opt_out: flags == OPT_OUT,
            bitmap: bitmap.into(),
            lifetime,
        })
    }

    pub(super) fn covers(&self, position: &Position) -> bool {
        let is_after_owner = self.owner < *position;
        let is_before_next = *position < self.next;
        if self.owner < self.next {
            is_after_owner && is_before_next
        } else {
            // The last record leads round to the first. Only a hash can precede that.
            is_after_owner || is_before_next && self.params.is_some()
        }
    }

    /// Whether it spans next to nothing, as a record does that a server signs for one query
    /// (RFC 4470, RFC 7129 appendix B, RFC 9824). Load balancers make these with wrong lists of types.
    pub(super) fn is_made_on_the_spot(&self) -> bool {
        if self.params.is_none() {
            // The next name is the owner with a zero byte added, as a label or to its first label.
            let successors: [&[u8]; 2] = [&[0, 1, 1, 0], &[1, 1, 0]];
            let stem = self.owner.strip_suffix(&[0]).unwrap_or_default();
            let adds_zero =
                self.next.strip_prefix(stem).is_some_and(|added| successors.contains(&added));
            // Or the owner is the last name before the one that was asked.
            let is_predecessor = matches!(stem, [.., 0xff] | [.., b'~']);
            return adds_zero || is_predecessor;
        }
        // No two hashes of real names come this close.
        let top = |hash: &Position| hash.first_chunk().copied().map_or(0, u128::from_be_bytes);
        top(&self.next).wrapping_sub(top(&self.owner)) <= 1
    }

    pub(super) fn has(&self, record_type: RecordType) -> bool {
        TypeBitmap(&self.bitmap).has(record_type)
    }

    /// Whether the owner has nothing that answers `qtype`.
    pub(super) fn lacks(&self, qtype: RecordType) -> bool {
        use RecordType::{ANY, CNAME, NSEC, RRSIG};
        match qtype {
            // Any data answers ANY (RFC 6840 §4.2). A compact denial lists only itself.
            ANY => TypeBitmap(&self.bitmap).types().all(|t| matches!(t, RRSIG | NSEC | NXNAME)),
            // An NSEC shows that it exists, whatever it lists (RFC 4035 §5.4).
            NSEC if self.params.is_none() => self.lacks(ANY),
            // A CNAME would have answered for any type (RFC 6840 §4.3).
            _ => !self.has(qtype) && !self.has(CNAME),
        }
    }

    /// Whether this is the parent's side of a zone cut.
    pub(super) fn is_delegation(&self) -> bool {
        self.has(RecordType::NS) && !self.has(RecordType::SOA)
    }

    /// For an NSEC record that covers `name`.
    pub(super) fn hides(&self, name: &Name) -> bool {
        self.rrset.name.zone_of(name) && self.hides_descendants()
    }

    /// Such a record says nothing of the names below its owner (RFC 6840 §4.1).
    pub(super) fn hides_descendants(&self) -> bool {
        self.is_delegation() || self.has(RecordType::DNAME)
    }
}

impl HeapSize for NsecRecord {
    fn heap_size(&self) -> usize {
        let salt = self.params.as_ref().map_or(0, |params| params.salt.heap_size());
        // The chain holds a second copy of the owner.
        let positions = 2 * self.owner.heap_size() + self.next.heap_size();
        self.rrset.heap_size()
            + positions
            + self.next_name.heap_size()
            + salt
            + self.bitmap.heap_size()
    }
}

/// RFC 4034 §6.1. A zero ends each label, so the two lowest bytes are escaped.
pub(super) fn canonical_position(name: &Name) -> Position {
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
