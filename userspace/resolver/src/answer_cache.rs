//! Finished answers in wire form. A hit takes no lock, allocates nothing and parses no record.

use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::{ArcSwapAny, Guard};
use rootsentry_dnssec::{HeapSize, Lifetime, Now};
use triomphe::ThinArc;

/// Entries that share a hash compete for this many slots.
const WAYS: usize = 6;
/// The table has a slot for this many bytes, which is less than the smallest entry takes.
const BYTES_A_SLOT: usize = 96;

/// One allocation. The bytes are the key, the records, each TTL's offset within the records, and
/// an EDE option.
type Entry = ThinArc<Summary, u8>;

/// A reply without the parts that depend on who asks: ID, flags, letter case, TTLs and OPT.
/// One that comes from the cache is borrowed, without a write to memory that other threads read.
pub(crate) struct Packed(Guard<Entry>);

/// The fields of a [`Packed`] that have a fixed size.
pub(crate) struct Summary {
    key_len: u16,
    records_len: u16,
    pub(crate) rcode: u8,
    pub(crate) secure: bool,
    /// The records in the answer and the authority section.
    pub(crate) counts: [u16; 2],
    pub(crate) lifetime: Lifetime,
    pub(crate) generation: u32,
    /// Set by a hit, and cleared by the eviction sweep, which then spares the entry once.
    used: AtomicBool,
    refreshing: AtomicBool,
}

pub(crate) struct Parts<'a> {
    pub(crate) key: &'a [u8],
    /// They fit a message.
    pub(crate) records: &'a [u8],
    /// Two bytes for each record.
    pub(crate) ttl_offsets: &'a [u8],
    pub(crate) error_option: &'a [u8],
}

impl Deref for Packed {
    type Target = Summary;

    #[inline]
    fn deref(&self) -> &Summary {
        &self.0.header.header
    }
}

impl Packed {
    pub(crate) fn new(
        parts: &Parts<'_>,
        rcode: u8,
        secure: bool,
        counts: [u16; 2],
        lifetime: Lifetime,
        generation: u32,
    ) -> Self {
        let Parts { key, records, ttl_offsets, error_option } = *parts;
        let summary = Summary {
            key_len: key.len() as u16,
            records_len: records.len() as u16,
            rcode,
            secure,
            counts,
            lifetime,
            generation,
            used: false.into(),
            refreshing: false.into(),
        };
        debug_assert_eq!(ttl_offsets.len(), summary.ttl_offsets_len());
        let bytes = [key, records, ttl_offsets, error_option].concat();
        Self(Guard::from_inner(Entry::from_header_and_slice(summary, &bytes)))
    }

    #[inline]
    pub(crate) fn parts(&self) -> Parts<'_> {
        let (key, rest) = self.0.slice.split_at(self.key_len.into());
        let (records, rest) = rest.split_at(self.records_len.into());
        let (ttl_offsets, error_option) = rest.split_at(self.ttl_offsets_len());
        Parts { key, records, ttl_offsets, error_option }
    }
}

impl Summary {
    #[inline]
    fn ttl_offsets_len(&self) -> usize {
        2 * (usize::from(self.counts[0]) + usize::from(self.counts[1]))
    }

    /// True for just one caller, once the entry is about to expire.
    #[inline]
    pub(crate) fn claim_refresh(&self, now: Now) -> bool {
        self.lifetime.is_ending(now)
            && !self.refreshing.load(Relaxed)
            && !self.refreshing.swap(true, Relaxed)
    }

    #[inline]
    fn is_live(&self, generation: u32, now: Now) -> bool {
        self.generation == generation && self.lifetime.is_live(now)
    }
}

/// One cache line. The tags spare a lookup the entries that cannot match.
#[repr(align(64))]
struct Bucket {
    tags: [AtomicU16; WAYS],
    slots: [ArcSwapAny<Entry>; WAYS],
}

pub(crate) struct AnswerCache {
    buckets: Box<[Bucket]>,
    /// What every free slot points to. It alone has no key.
    vacancy: Entry,
    hasher: foldhash::quality::RandomState,
    bytes: AtomicUsize,
    limit: usize,
    /// Where the eviction sweep goes on from.
    hand: AtomicUsize,
}

impl AnswerCache {
    pub(crate) fn new(limit: usize) -> Self {
        let count = (limit / BYTES_A_SLOT / WAYS).max(1);
        let nothing = Parts { key: &[], records: &[], ttl_offsets: &[], error_option: &[] };
        let ended = Now::new(Duration::ZERO, Duration::ZERO).lasting(0);
        let vacancy = Guard::into_inner(Packed::new(&nothing, 0, false, [0; 2], ended, 0).0);
        let empty_bucket = |_| Bucket {
            tags: Default::default(),
            slots: std::array::from_fn(|_| ArcSwapAny::new(vacancy.clone())),
        };
        Self {
            buckets: (0..count).map(empty_bucket).collect(),
            vacancy,
            hasher: foldhash::quality::RandomState::default(),
            bytes: (count * size_of::<Bucket>()).into(),
            limit,
            hand: 0.into(),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    #[inline]
    fn place(&self, key: &[u8]) -> (&Bucket, u16) {
        let hash = self.hasher.hash_one(key);
        let index = (u128::from(hash) * self.buckets.len() as u128) >> 64;
        (&self.buckets[index as usize], hash as u16 | 1)
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8], generation: u32, now: Now) -> Option<Packed> {
        let (bucket, tag) = self.place(key);
        (0..WAYS).filter(|&way| bucket.tags[way].load(Relaxed) == tag).find_map(|way| {
            let packed = Packed(bucket.slots[way].load());
            (packed.parts().key == key && packed.is_live(generation, now)).then_some(())?;
            if !packed.used.load(Relaxed) {
                packed.used.store(true, Relaxed);
            }
            Some(packed)
        })
    }

    /// Writers may race. The worst that comes of it is a miss, since a reader compares the key.
    pub(crate) fn insert(&self, packed: &Packed, now: Now) {
        if !packed.lifetime.is_live(now) {
            return;
        }
        let (bucket, tag) = self.place(packed.parts().key);
        let tagged = |wanted| (0..WAYS).find(|&way| bucket.tags[way].load(Relaxed) == wanted);
        let way = (tagged(tag).or_else(|| tagged(0)))
            .or_else(|| (0..WAYS).find(|&way| bucket.may_evict(way, packed.generation, now)))
            .unwrap_or(usize::from(tag >> 1) % WAYS);
        self.bytes.fetch_add(packed.0.heap_size(), Relaxed);
        self.put(bucket, way, tag, Entry::clone(&packed.0));

        // Twice round clears every mark, so the sweep ends even if all entries are in use.
        for _ in (0..2 * self.buckets.len()).take_while(|_| self.bytes() > self.limit) {
            let bucket = &self.buckets[self.hand.fetch_add(1, Relaxed) % self.buckets.len()];
            for way in (0..WAYS).filter(|&way| bucket.may_evict(way, packed.generation, now)) {
                self.put(bucket, way, 0, self.vacancy.clone());
            }
        }
    }

    fn put(&self, bucket: &Bucket, way: usize, tag: u16, entry: Entry) {
        bucket.tags[way].store(tag, Relaxed);
        let old = bucket.slots[way].swap(entry);
        if !old.slice.is_empty() {
            self.bytes.fetch_sub(old.heap_size(), Relaxed);
        }
    }
}

impl Bucket {
    fn may_evict(&self, way: usize, generation: u32, now: Now) -> bool {
        let old = Packed(self.slots[way].load());
        old.key_len > 0 && (!old.used.swap(false, Relaxed) || !old.is_live(generation, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(key: u32, now: Now) -> Packed {
        let parts = Parts {
            key: &key.to_be_bytes(),
            records: &[0; 300],
            ttl_offsets: &[0; 2],
            error_option: &[],
        };
        Packed::new(&parts, 0, true, [1, 0], now.lasting(60), 0)
    }

    #[test]
    fn a_flood_stays_within_the_limit_and_spares_what_is_in_use() {
        let (cache, now) = (AnswerCache::new(100_000), Now::new(Duration::ZERO, Duration::ZERO));
        cache.insert(&entry(0, now), now);
        let mut hits = 0;
        for key in 1..10_000 {
            match cache.get(&[0; 4], 0, now) {
                Some(_) => hits += 1,
                None => cache.insert(&entry(0, now), now),
            }
            cache.insert(&entry(key, now), now);
            assert!(cache.bytes() <= 100_000);
        }
        assert!(hits > 9900 && cache.bytes() > 90_000, "{hits} hits in {} bytes", cache.bytes());
    }

    #[test]
    fn an_entry_counts_only_in_its_own_generation() {
        let (cache, now) = (AnswerCache::new(100_000), Now::new(Duration::ZERO, Duration::ZERO));
        cache.insert(&entry(0, now), now);
        assert!(cache.get(&[0; 4], 0, now).is_some() && cache.get(&[0; 4], 1, now).is_none());
    }
}
