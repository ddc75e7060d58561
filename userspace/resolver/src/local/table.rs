//! Records in order of name. However many there are, they lie in two blocks of memory, so a large
//! set is quick to build and to free.

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::Rrset;

use super::name::Key;
use super::source::Place;

const MAX_RECORDS: usize = 10_000_000;
const MAX_BYTES: usize = 1 << 30;
/// What one name's records may take of a reply.
const MAX_NAME_BYTES: usize = 60_000;
/// A pointer to the owner, the type, the class, the TTL and the length.
const RECORD_OVERHEAD: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// Where its key starts. Its data follows that.
    start: u32,
    key_len: u8,
    data_len: u16,
    record_type: u16,
    ttl: u32,
    pub(super) place: Place,
}

impl Record {
    pub(super) fn record_type(&self) -> RecordType {
        self.record_type.into()
    }

    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start as usize..][..self.key_len.into()]
    }

    fn data<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start as usize + usize::from(self.key_len)..][..self.data_len.into()]
    }
}

/// A table that is being filled, and cannot be searched yet.
#[derive(Default)]
pub(super) struct Unsorted(Table);

impl Unsorted {
    pub(super) fn add(
        &mut self,
        owner: &Key,
        record_type: RecordType,
        ttl: u32,
        data: &[u8],
        place: Place,
    ) -> Result<(), String> {
        let Table { bytes, records } = &mut self.0;
        if records.len() == MAX_RECORDS || bytes.len() > MAX_BYTES {
            return Err("this is over the limit of ten million records, or 1 GiB of them".into());
        }
        records.push(Record {
            start: bytes.len() as u32,
            key_len: owner.bytes().len() as u8,
            data_len: data.len().try_into().map_err(|_| too_large(owner))?,
            record_type: record_type.into(),
            ttl,
            place,
        });
        bytes.extend_from_slice(owner.bytes());
        bytes.extend_from_slice(data);
        Ok(())
    }

    /// A record that is given twice counts once (RFC 2181 §5).
    pub(super) fn sort(self) -> Result<Table, (Place, String)> {
        let Table { mut bytes, mut records } = self.0;
        let rest = |record: &Record| (record.record_type, record.data(&bytes));
        records.sort_unstable_by(|one, other| {
            (one.key(&bytes).cmp(other.key(&bytes)))
                .then_with(|| (rest(one), one.start).cmp(&(rest(other), other.start)))
        });
        records.dedup_by(|one, other| {
            one.key(&bytes) == other.key(&bytes) && rest(one) == rest(other)
        });
        for node in records.chunk_by_mut(|one, other| one.key(&bytes) == other.key(&bytes)) {
            // Back in the order of the file, which clients that take the first address will see.
            node.sort_unstable_by_key(|record| (record.record_type, record.start));
            let mut len = 0;
            for record in node {
                len += RECORD_OVERHEAD + usize::from(record.data_len);
                if len > MAX_NAME_BYTES {
                    return Err((record.place, too_large(&Key::from_bytes(record.key(&bytes)))));
                }
            }
        }
        bytes.shrink_to_fit();
        records.shrink_to_fit();
        Ok(Table { bytes, records })
    }
}

fn too_large(owner: &Key) -> String {
    format!("the records of {owner} do not fit a DNS message; remove some")
}

#[derive(Default, PartialEq, Eq)]
pub(super) struct Table {
    bytes: Vec<u8>,
    records: Vec<Record>,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    /// `None` if there is nothing at or below the name. An empty non-terminal has no records.
    pub(super) fn node(&self, key: &[u8]) -> Option<Node<'_>> {
        let first = self.records.partition_point(|record| record.key(&self.bytes) < key);
        let rest = &self.records[first..];
        let len = rest.iter().take_while(|record| record.key(&self.bytes) == key).count();
        let exists = rest.first()?.key(&self.bytes).starts_with(key);
        exists.then(|| Node { bytes: &self.bytes, records: &rest[..len] })
    }

    /// Each name that has records.
    pub(super) fn nodes(&self) -> impl Iterator<Item = (&[u8], Node<'_>)> {
        let bytes = &*self.bytes;
        let nodes = self.records.chunk_by(|one, other| one.key(bytes) == other.key(bytes));
        nodes.map(move |records| (records[0].key(bytes), Node { bytes, records }))
    }
}

/// The records of one name.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    bytes: &'a [u8],
    pub(super) records: &'a [Record],
}

impl<'a> Node<'a> {
    pub(super) fn first(self, record_type: RecordType) -> Option<&'a Record> {
        self.records.iter().find(|record| record.record_type() == record_type)
    }

    pub(super) fn data(self, record: &Record) -> &'a [u8] {
        record.data(self.bytes)
    }

    pub(super) fn all_data(self) -> impl Iterator<Item = &'a [u8]> {
        self.records.iter().map(move |record| self.data(record))
    }

    pub(super) fn addresses_or_alias(self) -> impl Iterator<Item = &'a Record> {
        use RecordType::{A, AAAA, CNAME};
        self.records.iter().filter(|record| matches!(record.record_type(), A | AAAA | CNAME))
    }

    /// Its RRsets of the types that are `wanted`, under the name `owner`.
    pub(super) fn rrsets(
        self,
        owner: &Name,
        wanted: impl Fn(RecordType) -> bool,
    ) -> Vec<Arc<Rrset>> {
        let rrset = |records: &[Record]| Rrset {
            name: owner.clone(),
            record_type: records[0].record_type(),
            // RFC 2181 §5.2.
            ttl: records.iter().map(|record| record.ttl).min().unwrap_or_default(),
            data: records.iter().map(|record| record.data(self.bytes).into()).collect(),
            signatures: Vec::new(),
        };
        (self.records.chunk_by(|one, other| one.record_type == other.record_type))
            .filter(|records| wanted(records[0].record_type()))
            .map(|records| rrset(records).into())
            .collect()
    }
}
