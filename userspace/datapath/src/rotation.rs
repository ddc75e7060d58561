//! Learns whether the validator rotates a name's addresses, so that the filter's cache does as it
//! does (RFC 1794). Pure.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use rootsentry_common::dns::{TYPE_A, TYPE_AAAA};
use rootsentry_common::internal::hot::Rotation;
use rootsentry_sentinel::message::RecordSpan;

/// A validator that shuffles two addresses repeats their order this often once in 128 tries.
const REPEATS_OF_FIXED: u8 = 7;
/// One change may only show that it has fetched the name again.
const CHANGES_OF_ROTATING: u8 = 2;
const MAX_KEYS: usize = 4096;

#[derive(Default)]
pub(crate) struct Orders {
    generation: u32,
    /// `None` until it has shown itself either way.
    rotates: Option<bool>,
    seen: HashMap<u64, Seen>,
    hasher: RandomState,
}

/// Hashes of one key's last addresses, with and without their order.
#[derive(Default)]
struct Seen {
    set: u64,
    order: u64,
    repeats: u8,
    changes: u8,
}

impl Orders {
    /// How the cache is to rotate `records`, or `None` if that cannot be told yet.
    pub(crate) fn rotation(
        &mut self,
        key: u64,
        generation: u32,
        records: &[u8],
    ) -> Option<Rotation> {
        let (rotation, addresses) = addresses(records);
        if rotation.others == 0 {
            return Some(rotation);
        }
        // The validator may have restarted with other settings.
        if generation != self.generation {
            *self = Self { generation, ..Self::default() };
        }
        if self.rotates != Some(true) {
            self.compare(key, &addresses);
        }
        Some(if self.rotates? { rotation } else { Rotation::default() })
    }

    fn compare(&mut self, key: u64, addresses: &[&[u8]]) {
        let set = addresses.iter().map(|it| self.hasher.hash_one(it)).fold(0, u64::wrapping_add);
        let order = self.hasher.hash_one(addresses);
        if self.seen.len() >= MAX_KEYS {
            self.seen.clear();
        }
        let seen = self.seen.entry(key).or_default();
        if seen.set != set {
            *seen = Seen { set, order, ..Seen::default() };
        } else if seen.order != order {
            (seen.order, seen.repeats, seen.changes) = (order, 0, seen.changes + 1);
        } else if self.rotates.is_some() {
            seen.changes = 0;
        } else {
            seen.repeats += 1;
        }
        if seen.changes >= CHANGES_OF_ROTATING {
            self.rotates = Some(true);
        } else if seen.repeats >= REPEATS_OF_FIXED {
            self.rotates = Some(false);
        }
    }
}

/// The first addresses in a row that have one owner, given as a compression pointer.
fn addresses(records: &[u8]) -> (Rotation, Vec<&[u8]>) {
    let mut at = 0;
    let all = std::iter::from_fn(|| {
        let span = RecordSpan::at(records, at)?;
        let start = std::mem::replace(&mut at, span.end);
        let record = records.get(start..span.end)?;
        let is_address = matches!((span.record_type, record.len()), (TYPE_A, 16) | (TYPE_AAAA, 28));
        Some((is_address && span.fixed == start + 2).then_some(record))
    });
    let all: Vec<Option<&[u8]>> = all.collect();
    let first = all.iter().position(Option::is_some).unwrap_or(all.len());
    let row: Vec<&[u8]> = all[first..].iter().map_while(|record| *record).collect();
    // The owner, type and class.
    let row = row.iter().take_while(|record| record[..6] == row[0][..6]);
    let addresses: Vec<&[u8]> = row.map(|record| &record[12..]).collect();
    let rotation = match addresses[..] {
        [one, _, ..] => Rotation {
            first: first as u8,
            others: addresses.len() as u8 - 1,
            ipv6: one.len() == 16,
        },
        _ => Rotation::default(),
    };
    (rotation, addresses)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(hosts: &[u8]) -> Vec<u8> {
        let alias = b"\xc0\x0c\0\x05\0\x01\0\0\0\x3c\0\x04\x01b\xc0\x0e".to_vec();
        let address =
            |&host| [&b"\xc0\x1f\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02"[..], &[host]].concat();
        [alias, hosts.iter().flat_map(address).collect()].concat()
    }

    #[test]
    fn addresses_rotate_only_once_the_validator_has_rotated_them() {
        let mut orders = Orders::default();
        let mut others = |generation, hosts: &[u8]| {
            orders.rotation(1, generation, &records(hosts)).map(|it| (it.first, it.others))
        };
        assert_eq!(others(0, &[1]), Some((0, 0)));
        let turns = [[1, 2, 3], [2, 3, 1], [3, 1, 2]].map(|hosts| others(0, &hosts));
        assert_eq!(turns, [None, None, Some((1, 2))]);

        let fixed = [[1, 2]; 8].map(|hosts| others(1, &hosts));
        assert_eq!(fixed[6..], [None, Some((0, 0))]);
        // Other addresses, and a new order now and then, are no rotation.
        for hosts in [[3, 4], [5, 6], [6, 5], [6, 5], [5, 6], [5, 6]] {
            assert_eq!(others(1, &hosts), Some((0, 0)));
        }
    }
}
