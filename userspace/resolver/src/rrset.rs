//! The records of one name and type, with their signatures.

use std::net::IpAddr;

use hickory_proto::rr::{Name, RecordType};

use crate::cache::{ALLOCATION_OVERHEAD, Weigh};
use crate::names;

#[derive(Clone, Debug)]
pub(crate) struct Rrset {
    pub(crate) name: Name,
    pub(crate) record_type: RecordType,
    pub(crate) ttl: u32,
    pub(crate) data: Vec<Box<[u8]>>,
    /// The data of the RRSIG records that cover it.
    pub(crate) signatures: Vec<Box<[u8]>>,
}

impl Rrset {
    pub(crate) fn single(name: Name, record_type: RecordType, ttl: u32, data: Vec<u8>) -> Self {
        Self { name, record_type, ttl, data: vec![data.into()], signatures: Vec::new() }
    }

    /// The names that NS, CNAME or DNAME records point to.
    pub(crate) fn targets(&self) -> impl Iterator<Item = Name> {
        self.data.iter().filter_map(|data| Some(names::read(data)?.0))
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.data.iter().filter_map(|data| match self.record_type {
            RecordType::A => Some(IpAddr::from(*data.first_chunk::<4>()?)),
            RecordType::AAAA => Some(IpAddr::from(*data.first_chunk::<16>()?)),
            _ => None,
        })
    }

    /// For an SOA record, how long the denial that it comes with may be kept (RFC 2308 §5).
    pub(crate) fn negative_ttl(&self) -> u32 {
        let minimum = self.data.first().and_then(|data| data.last_chunk().copied());
        self.ttl.min(minimum.map_or(0, u32::from_be_bytes))
    }

    pub(crate) fn is_denial(&self) -> bool {
        matches!(self.record_type, RecordType::NSEC | RecordType::NSEC3)
    }
}

impl Weigh for Rrset {
    fn weight(&self) -> usize {
        let each = size_of::<Box<[u8]>>() + ALLOCATION_OVERHEAD;
        let data: usize =
            self.data.iter().chain(&self.signatures).map(|data| data.len() + each).sum();
        size_of::<Self>() + 4 * ALLOCATION_OVERHEAD + self.name.weight() + data
    }
}
