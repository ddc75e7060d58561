//! Finds the records in one section of a reply, and gathers them into RRsets.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{Question, Rrset, WireName, rdata};
use rootsentry_sentinel::dns::CLASS_IN;
use rootsentry_sentinel::message::be16;

const MAX_TTL: u32 = 86_400;

#[derive(Debug, Default)]
pub(super) struct Section {
    pub(super) start: usize,
    pub(super) count: u16,
}

impl Section {
    /// Leaves out a record whose data is damaged.
    pub(super) fn decode(&self, message: &[u8]) -> Vec<Arc<Rrset>> {
        let mut rrsets = Rrsets::new(false);
        let mut owner = WireName::default();
        let mut at = self.start;
        for _ in 0..self.count {
            let Some(record) = Record::read(message, &mut at, &mut owner) else { break };
            owner.make_lowercase();
            rrsets.add(message, &record, owner.to_name());
        }
        rrsets.finish()
    }
}

pub(super) struct Record {
    pub(super) own_type: RecordType,
    class: u16,
    pub(super) ttl: u32,
    pub(super) data: Range<usize>,
}

impl Record {
    /// Moves `at` past the record, and leaves its name in `owner`. Its data is not checked.
    pub(super) fn read(message: &[u8], at: &mut usize, owner: &mut WireName) -> Option<Self> {
        const FIXED_LEN: usize = 10;
        let name_end = owner.read(message, *at)?;
        let fixed = message.get(name_end..)?.first_chunk::<FIXED_LEN>()?;
        let start = name_end + FIXED_LEN;
        *at = Some(start + usize::from(be16(fixed, 8)?)).filter(|&end| end <= message.len())?;
        Some(Self {
            own_type: be16(fixed, 0)?.into(),
            class: be16(fixed, 2)?,
            ttl: u32::from_be_bytes(*fixed[4..].first_chunk()?),
            data: start..*at,
        })
    }
}

/// Gathers one section's records by name and type.
pub(super) struct Rrsets {
    list: Vec<Rrset>,
    /// The place of each but the last, which is where a record most often belongs.
    places: HashMap<Question, usize>,
    signatures_are_data: bool,
}

impl Rrsets {
    pub(super) fn new(signatures_are_data: bool) -> Self {
        Self { list: Vec::new(), places: HashMap::default(), signatures_are_data }
    }

    /// `None` if the record's data is damaged.
    pub(super) fn add(&mut self, message: &[u8], record: &Record, name: Name) -> Option<()> {
        let Record { own_type, class, ttl, .. } = *record;
        let data = rdata::expand(own_type, message, record.data.clone())?;
        if own_type == RecordType::OPT || class != CLASS_IN {
            return Some(());
        }
        let is_signature = own_type == RecordType::RRSIG && !self.signatures_are_data;
        let qtype = be16(&data, 0).filter(|_| is_signature).map_or(own_type, RecordType::from);
        let place = self.place(Question { name, qtype });
        let rrset = &mut self.list[place];
        // RFC 2181 §5.2 and §8: the lowest TTL holds, and one with its top bit set is zero.
        rrset.ttl = rrset.ttl.min(if ttl > i32::MAX as u32 { 0 } else { ttl });
        let list = if is_signature { &mut rrset.signatures } else { &mut rrset.data };
        // Most have one entry, and so need no shrinking.
        list.reserve_exact(list.is_empty().into());
        list.push(data);
        Some(())
    }

    fn place(&mut self, key: Question) -> usize {
        if let Some(last) = self.list.last() {
            let last_key = Question::new(&last.name, last.record_type);
            if key == last_key {
                return self.list.len() - 1;
            }
            if let Some(&place) = self.places.get(&key) {
                return place;
            }
            self.places.insert(last_key, self.list.len() - 1);
        }
        self.list.push(Rrset {
            name: key.name,
            record_type: key.qtype,
            ttl: MAX_TTL,
            data: Vec::new(),
            signatures: Vec::new(),
        });
        self.list.len() - 1
    }

    pub(super) fn finish(self) -> Vec<Arc<Rrset>> {
        let mut rrsets = self.list;
        rrsets.retain(|rrset| !rrset.data.is_empty());
        let apex_nsecs: Vec<Rrset> = rrsets.iter_mut().filter_map(Rrset::split_at_cut).collect();
        rrsets.into_iter().chain(apex_nsecs).map(tidied).collect()
    }
}

/// Drops duplicates (RFC 2181 §5) and spare room.
fn tidied(mut rrset: Rrset) -> Arc<Rrset> {
    const FEW: usize = 16;
    let data = &rrset.data;
    if data.len() > FEW || (1..data.len()).any(|place| data[..place].contains(&data[place])) {
        let mut seen = HashSet::default();
        rrset.data.retain(|data| seen.insert(data.clone()));
    }
    rrset.data.shrink_to_fit();
    rrset.signatures.shrink_to_fit();
    rrset.into()
}
