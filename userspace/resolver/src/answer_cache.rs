//! Finished answers in wire form. A hit takes no lock, allocates nothing and parses no record.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};

use arc_swap::{ArcSwapOption, Guard};
use rootsentry_dnssec::{ALLOCATION_OVERHEAD, Lifetime, Now};

/// Entries that share a hash compete for this many slots.
const WAYS: usize = 6;
/// The table has a slot for this many bytes: half of the smallest entry, so that few buckets fill.
const BYTES_A_SLOT: usize = 96;

/// A reply without the parts that depend on who asks: ID, flags, letter case, TTLs and OPT.
pub(crate) struct Packed {
    /// The key, the records, each TTL's offset within the records, and an EDE option.
    bytes: Box<[u8]>,
    ends: [u32; 3],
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
    pub(crate) records: &'a [u8],
    pub(crate) ttl_offsets: &'a [u8],
    pub(crate) error_option: &'a [u8],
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
        let ends = [0, records.len(), records.len() + ttl_offsets.len()]
            .map(|len| (key.len() + len) as u32);
        let bytes = [key, records, ttl_offsets, error_option].concat().into();
        let (used, refreshing) = (false.into(), false.into());
        Self { bytes, ends, rcode, secure, counts, lifetime, generation, used, refreshing }
    }

    #[inline]
    pub(crate) fn parts(&self) -> Parts<'_> {
        let (rest, error_option) = self.bytes.split_at(self.ends[2] as usize);
        let (rest, ttl_offsets) = rest.split_at(self.ends[1] as usize);
        let (key, records) = rest.split_at(self.ends[0] as usize);
        Parts { key, records, ttl_offsets, error_option }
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

    fn weight(&self) -> usize {
        size_of::<Self>() + 3 * ALLOCATION_OVERHEAD + self.bytes.len()
    }
}

/// One cache line. The tags spare a lookup the entries that cannot match.
#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    tags: [AtomicU16; WAYS],
    slots: [ArcSwapOption<Packed>; WAYS],
}

pub(crate) struct AnswerCache {
    buckets: Box<[Bucket]>,
    hasher: foldhash::quality::RandomState,
    bytes: AtomicUsize,
    limit: usize,
    /// Where the eviction sweep goes on from.
    hand: AtomicUsize,
}

/// A borrowed entry.
pub(crate) struct Hit(Guard<Option<Arc<Packed>>>);

impl Hit {
    #[inline]
    pub(crate) fn packed(&self) -> Option<&Packed> {
        self.0.as_deref()
    }
}

impl AnswerCache {
    pub(crate) fn new(limit: usize) -> Self {
        let count = (limit / BYTES_A_SLOT / WAYS).max(1);
        Self {
            buckets: (0..count).map(|_| Bucket::default()).collect(),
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
    pub(crate) fn get(&self, key: &[u8], generation: u32, now: Now) -> Option<Hit> {
        let (bucket, tag) = self.place(key);
        (0..WAYS).filter(|&way| bucket.tags[way].load(Relaxed) == tag).find_map(|way| {
            let hit = Hit(bucket.slots[way].load());
            let packed =
                hit.packed().filter(|p| p.parts().key == key && p.is_live(generation, now))?;
            if !packed.used.load(Relaxed) {
                packed.used.store(true, Relaxed);
            }
            Some(hit)
        })
    }

    /// Writers may race. The worst that comes of it is a miss, since a reader compares the key.
    pub(crate) fn insert(&self, packed: &Arc<Packed>, now: Now) {
        if !packed.lifetime.is_live(now) {
            return;
        }
        let (bucket, tag) = self.place(packed.parts().key);
        let tagged = |wanted| (0..WAYS).find(|&way| bucket.tags[way].load(Relaxed) == wanted);
        let way = (tagged(tag).or_else(|| tagged(0)))
            .or_else(|| (0..WAYS).find(|&way| bucket.may_evict(way, packed.generation, now)))
            .unwrap_or(usize::from(tag >> 1) % WAYS);
        self.bytes.fetch_add(packed.weight(), Relaxed);
        self.put(bucket, way, tag, Some(Arc::clone(packed)));

        // Twice round clears every mark, so the sweep ends even if all entries are in use.
        for _ in (0..2 * self.buckets.len()).take_while(|_| self.bytes() > self.limit) {
            let bucket = &self.buckets[self.hand.fetch_add(1, Relaxed) % self.buckets.len()];
            for way in (0..WAYS).filter(|&way| bucket.may_evict(way, packed.generation, now)) {
                self.put(bucket, way, 0, None);
            }
        }
    }

    fn put(&self, bucket: &Bucket, way: usize, tag: u16, packed: Option<Arc<Packed>>) {
        bucket.tags[way].store(tag, Relaxed);
        if let Some(old) = bucket.slots[way].swap(packed) {
            self.bytes.fetch_sub(old.weight(), Relaxed);
        }
    }
}

impl Bucket {
    fn may_evict(&self, way: usize, generation: u32, now: Now) -> bool {
        let entry = self.slots[way].load();
        entry
            .as_ref()
            .is_some_and(|old| !old.used.swap(false, Relaxed) || !old.is_live(generation, now))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn entry(key: u32, now: Now) -> Arc<Packed> {
        let parts = Parts {
            key: &key.to_be_bytes(),
            records: &[0; 300],
            ttl_offsets: &[],
            error_option: &[],
        };
        Arc::new(Packed::new(&parts, 0, true, [1, 0], now.lasting(60), 0))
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
