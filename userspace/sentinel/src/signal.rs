//! Key tag signals (RFC 8145): how a validator says which anchors it has, and a count of them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use hickory_proto::rr::Name;
use hickory_proto::serialize::binary::BinDecodable;
use serde::{Deserialize, Serialize};

use crate::dns::{OPCODE, OPT_LEN, QR};
use crate::message::{Question, find_opt, options};

pub const OPTION_KEY_TAG: u16 = 14;
const TYPE_NULL: u16 = 10;
const TYPE_DNSKEY: u16 = 48;
/// As many as fit in one label. A longer list is not taken from an option either.
pub const MAX_TAGS: usize = 12;
/// Options that are taken from one query.
const MAX_LISTS: usize = 4;

/// Whether RFC 8145 gives signals this type. [`may_be_in`] looks at the name as well.
#[inline]
pub fn may_carry(qtype: u16) -> bool {
    matches!(qtype, TYPE_NULL | TYPE_DNSKEY)
}

/// Whether a query with this question can hold a signal. Cheap enough to ask of every query.
#[inline]
pub fn may_be_in(question: &Question<'_>) -> bool {
    question.qtype == TYPE_DNSKEY || key_tag_label(question).is_some()
}

/// The type is not looked at: a validator that minimises its queries (RFC 9156) asks for A or NS
/// first, and after NXDOMAIN never sends the NULL query of §5.1.
#[inline]
fn key_tag_label<'a>(question: &Question<'a>) -> Option<&'a [u8]> {
    match question.name {
        [len, b'_', b't' | b'T', b'a' | b'A', b'-', ..] => question.name.get(1..=usize::from(*len)),
        _ => None,
    }
}

/// The label of §5.1, for tags in ascending order.
pub fn label(tags: &[u16]) -> Option<String> {
    let label = tags.iter().fold("_ta".into(), |label: String, tag| format!("{label}-{tag:04x}"));
    (1..=MAX_TAGS).contains(&tags.len()).then_some(label)
}

pub fn parse_label(label: &[u8]) -> Option<Vec<u16>> {
    let label = str::from_utf8(label).ok()?.to_ascii_lowercase();
    let tag = |digits: &str| {
        u16::from_str_radix(digits, 16)
            .ok()
            .filter(|_| digits.len() == 4 && !digits.starts_with('+'))
    };
    label.strip_prefix("_ta-")?.split('-').map(tag).collect()
}

/// One validator's anchors for one zone.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Signal {
    pub zone: Name,
    /// In ascending order.
    pub tags: Vec<u16>,
}

impl Signal {
    /// The signals in a query. A forwarder's query can carry its clients' as well as its own.
    pub fn all_in(query: &[u8]) -> Vec<Self> {
        Self::read(query).unwrap_or_default()
    }

    fn read(query: &[u8]) -> Option<Vec<Self>> {
        let question =
            Question::parse(query).filter(|question| question.flags & (QR | OPCODE) == 0)?;
        let name = || Name::from_bytes(question.name).ok().map(|name| name.to_lowercase());
        let (zone, lists): (Name, Vec<Vec<u16>>) = match key_tag_label(&question)
            .and_then(parse_label)
        {
            Some(tags) => (name()?.base_name(), vec![tags]),
            None if question.qtype == TYPE_DNSKEY => {
                let opt = &query[find_opt(query, question.end()).ok()??];
                let is_list =
                    |(code, data): &(u16, &[u8])| *code == OPTION_KEY_TAG && data.len() % 2 == 0;
                let tags = |(_, data): (_, &[u8])| {
                    data.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect()
                };
                (
                    name()?,
                    options(&opt[OPT_LEN..]).filter(is_list).take(MAX_LISTS).map(tags).collect(),
                )
            }
            None => return None,
        };
        let signals = lists.into_iter().filter(|tags| (1..=MAX_TAGS).contains(&tags.len())).map(
            |mut tags| {
                tags.sort_unstable();
                tags.dedup();
                Self { zone: zone.clone(), tags }
            },
        );
        Some(signals.collect())
    }
}

/// Counts who has signalled what, in bounded memory. When the newer half is full, the older half
/// is forgotten.
pub struct Tally {
    halves: [HashMap<(IpAddr, Signal), u64>; 2],
    half_capacity: usize,
    forgotten: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Distinct addresses.
    pub sources: usize,
    /// The most widely held first.
    pub sets: Vec<KeySet>,
    /// Entries that were dropped to stay within the bound.
    pub forgotten: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySet {
    pub zone: String,
    pub key_tags: Vec<u16>,
    pub sources: usize,
    pub queries: u64,
}

impl Tally {
    pub fn new(capacity: usize) -> Self {
        Self { halves: Default::default(), half_capacity: capacity / 2, forgotten: 0 }
    }

    pub fn add(&mut self, query: &[u8], source: IpAddr) {
        for signal in Signal::all_in(query) {
            let (key, [newer, older]) = ((source, signal), &mut self.halves);
            let earlier = older.remove(&key).unwrap_or(0);
            if newer.len() >= self.half_capacity && !newer.contains_key(&key) {
                self.forgotten += older.len() as u64;
                *older = std::mem::take(newer);
            }
            *newer.entry(key).or_default() += earlier + 1;
        }
    }

    pub fn report(&self) -> Report {
        let (mut sources, mut sets) = (HashSet::new(), BTreeMap::new());
        for ((source, Signal { zone, tags }), queries) in self.halves.iter().flatten() {
            sources.insert(source);
            let set = sets.entry((zone, tags)).or_insert_with(|| KeySet {
                zone: zone.to_ascii(),
                key_tags: tags.clone(),
                sources: 0,
                queries: 0,
            });
            set.sources += 1;
            set.queries += queries;
        }
        let mut sets: Vec<KeySet> = sets.into_values().collect();
        sets.sort_by_key(|set| std::cmp::Reverse(set.sources));
        Report { sources: sources.len(), sets, forgotten: self.forgotten }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_have_four_hexadecimal_digits_a_tag() {
        assert_eq!(label(&[42, 20326]).unwrap(), "_ta-002a-4f66");
        assert_eq!(parse_label(b"_TA-002A-4f66").unwrap(), [42, 20326]);
        assert_eq!((label(&[]), label(&[1; 13])), (None, None));
        for bad in ["_ta-", "_ta-2a", "_ta-+02a", "_ta-4f66-", "ta-4f66"] {
            assert_eq!(parse_label(bad.as_bytes()), None, "{bad}");
        }
    }

    #[test]
    fn a_tally_stays_within_its_bound_and_keeps_who_comes_back() {
        let query = b"\0\0\0\0\0\x01\0\0\0\0\0\0\x08_ta-4f66\0\0\x0a\0\x01";
        let mut tally = Tally::new(100);
        for source in 1..=1000u32 {
            tally.add(query, IpAddr::V4(source.into()));
            tally.add(query, IpAddr::V4(0.into()));
        }
        let report = tally.report();
        assert!(report.sources <= 100 && report.sources as u64 + report.forgotten == 1001);
        assert_eq!(report.sets[0].queries, 999 + report.sources as u64);
    }
}
