//! The records of one name and type, with their signatures.

use std::fmt;
use std::net::IpAddr;

use hickory_proto::rr::{Name, RecordType};

use crate::bitmap::TypeBitmap;
use crate::rrsig::Rrsig;
use crate::{HeapSize, names};

/// The longest that a denial, or a proof of one, is kept (RFC 2308 §5).
pub(crate) const MAX_NEGATIVE_TTL: u32 = 3600;

#[derive(Clone, Debug)]
pub struct Rrset {
    pub name: Name,
    pub record_type: RecordType,
    pub ttl: u32,
    pub data: Vec<Box<[u8]>>,
    /// The data of the RRSIG records that cover it.
    pub signatures: Vec<Box<[u8]>>,
}

impl Rrset {
    pub fn single(name: Name, record_type: RecordType, ttl: u32, data: Vec<u8>) -> Self {
        Self { name, record_type, ttl, data: vec![data.into()], signatures: Vec::new() }
    }

    /// The names that NS, CNAME or DNAME records point to.
    pub fn targets(&self) -> impl Iterator<Item = Name> {
        self.data.iter().filter_map(|data| Some(names::read(data)?.0))
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.data.iter().filter_map(|data| match self.record_type {
            RecordType::A => Some(IpAddr::from(*data.first_chunk::<4>()?)),
            RecordType::AAAA => Some(IpAddr::from(*data.first_chunk::<16>()?)),
            _ => None,
        })
    }

    /// For an SOA record, how long the denial that it comes with may be kept (RFC 2308 §5).
    pub(crate) fn negative_ttl(&self) -> u32 {
        let minimum = self.data.first().and_then(|data| data.last_chunk().copied());
        self.ttl.min(minimum.map_or(0, u32::from_be_bytes)).min(MAX_NEGATIVE_TTL)
    }

    /// Whether it is NSEC or NSEC3.
    pub fn is_nsec(&self) -> bool {
        matches!(self.record_type, RecordType::NSEC | RecordType::NSEC3)
    }

    pub(crate) fn rrsigs(&self) -> impl Iterator<Item = Rrsig<'_>> {
        self.signatures.iter().filter_map(|data| Rrsig::parse(data))
    }

    /// A zone cut has two NSEC RRsets with one owner, the parent's and the child's (RFC 4035 §2.6).
    /// If this holds both, it keeps the parent's and returns the child's.
    pub fn split_at_cut(&mut self) -> Option<Self> {
        let is_apex = |data: &[u8]| {
            names::read(data).is_some_and(|(_, types)| TypeBitmap(types).has(RecordType::SOA))
        };
        let has_both = self.record_type == RecordType::NSEC
            && self.data.iter().any(|data| is_apex(data))
            && !self.data.iter().all(|data| is_apex(data));
        if !has_both {
            return None;
        }
        let is_by_child = |data: &[u8]| Rrsig::parse(data).is_some_and(|r| r.signer == self.name);
        Some(Self {
            signatures: self.signatures.extract_if(.., |data| is_by_child(data)).collect(),
            data: self.data.extract_if(.., |data| is_apex(data)).collect(),
            name: self.name.clone(),
            ..*self
        })
    }
}

impl fmt::Display for Rrset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name.to_ascii(), self.record_type)
    }
}

impl HeapSize for Rrset {
    fn heap_size(&self) -> usize {
        self.name.heap_size() + self.data.heap_size() + self.signatures.heap_size()
    }
}
