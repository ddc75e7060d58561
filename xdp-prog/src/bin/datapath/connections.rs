//! The table of TCP connections. Its size is fixed, so a new connection takes the place of the one
//! in its bucket that will be missed least, and never of one whose client we owe something.

use core::arch::asm;

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rootsentry_common::hot::mix;
use rootsentry_common::maps::Word;
use rootsentry_common::stream::{BUCKETS, Connection, WAYS};
use rootsentry_ebpf::datagram::Address;
use rootsentry_ebpf::packet::{opaque, widen};

use crate::maps::now;
use crate::segment::Current;

const SECOND: u64 = 1_000_000_000;
/// Longer than TCP waits between retransmissions, and than any validator works on one query.
const LIFETIME: u64 = 150 * SECOND;
/// What an idle connection is worth, against one that has just closed.
const IDLE_GRACE: u64 = 10 * SECOND;
/// The same for one that has brought no data, so that a flood of SYNs mostly evicts its own.
const SILENT_GRACE: u64 = SECOND;
const IN_USE: u64 = u64::MAX;

/// The daemon sets the size.
#[map]
static CONNECTIONS: Array<Bucket> = Array::with_max_entries(1, 0);

#[repr(C)]
struct Bucket {
    /// Apart from the entries, so that a search reads few cache lines.
    keys: [[Word; 5]; WAYS],
    entries: [Entry; WAYS],
}

// SAFETY: each direction of an entry is used under its lock, and what the two share is moved by
// single loads and stores.
unsafe impl Sync for Bucket {}

#[repr(C)]
pub struct Entry {
    expires: Word,
    pub from_client: Direction,
    pub from_server: Direction,
    pub connection: Connection,
}

#[repr(C)]
pub struct Direction {
    lock: Word,
    pub segment: Current,
}

impl Direction {
    /// The kernel gives one direction of a connection to one CPU at a time, as a rule, so nothing
    /// waits for this. A spin lock would forbid the helpers.
    #[inline(always)]
    pub fn try_lock(&self) -> bool {
        self.exchange(1) == 0
    }

    #[inline(always)]
    pub fn unlock(&self) {
        self.exchange(0);
    }

    #[inline(always)]
    fn exchange(&self, mut value: u64) -> u64 {
        // SAFETY: the word is aligned and may be shared. `core` has no swap for this target.
        unsafe {
            asm!("{0} = xchg_64({1} + 0, {0})", inout(reg) value, in(reg) &self.lock, options(nostack));
        }
        value
    }
}

impl Entry {
    #[inline(always)]
    pub fn touch(&self) {
        self.expires.set(now() + LIFETIME);
    }

    /// Offers its place to the next connection. Until then, it is still followed.
    #[inline(always)]
    pub fn expire(&self) {
        self.expires.set(0);
    }

    #[inline(always)]
    pub fn is_in_use(&self, now: u64) -> bool {
        now < self.expires.get() && self.connection.is_busy()
    }

    #[inline(always)]
    fn worth(&self, now: u64) -> u64 {
        let expires = self.expires.get();
        if self.is_in_use(now) {
            IN_USE
        } else if self.connection.is_finished() {
            expires.saturating_sub(IDLE_GRACE)
        } else {
            expires + if self.connection.is_silent() { SILENT_GRACE } else { IDLE_GRACE }
        }
    }

    #[inline(always)]
    fn try_lock(&self) -> bool {
        if !self.from_client.try_lock() {
            return false;
        }
        let is_locked = self.from_server.try_lock();
        if !is_locked {
            self.from_client.unlock();
        }
        is_locked
    }

    #[inline(always)]
    pub fn unlock(&self) {
        self.from_server.unlock();
        self.from_client.unlock();
    }
}

pub struct Key([u64; 5]);

impl Key {
    #[inline(always)]
    pub fn new(client: Address, client_port: u16, server: Address) -> Self {
        // The extra bit keeps any key from matching an empty place.
        Self([1 << 16 | u64::from(client_port), client[1], client[0], server[1], server[0]])
    }

    #[inline(always)]
    fn bucket(&self) -> Option<&'static Bucket> {
        let hash = self.0.iter().fold(0, |hash, &word| mix(hash, word));
        CONNECTIONS.get((hash >> (64 - BUCKETS.ilog2())) as u32)
    }

    #[inline(always)]
    fn is_at(&self, bucket: &Bucket, way: usize) -> bool {
        let key = &bucket.keys[way];
        let difference = |word: usize| key[word].get() ^ self.0[word];
        difference(0) == 0
            && opaque((difference(1) | difference(2) | difference(3) | difference(4)) as usize) == 0
    }

    #[inline(always)]
    fn way(&self, bucket: &Bucket) -> Option<usize> {
        (0..WAYS).find(|&way| self.is_at(bucket, way)).map(|way| widen(way, WAYS - 1))
    }

    /// This connection's entry, with the direction that `direction` picks locked.
    #[inline(always)]
    pub fn find(&self, direction: impl Fn(&Entry) -> &Direction) -> Option<&'static Entry> {
        let bucket = self.bucket()?;
        let way = self.way(bucket)?;
        let entry = &bucket.entries[way];
        if !direction(entry).try_lock() {
            return None;
        }
        if !self.is_at(bucket, way) {
            direction(entry).unlock();
            return None;
        }
        Some(entry)
    }

    /// An entry for this connection with both directions locked, and whether it was another's.
    #[inline(always)]
    pub fn claim(&self) -> Option<(&'static Entry, bool)> {
        let (bucket, now) = (self.bucket()?, now());
        let way = self.way(bucket).unwrap_or_else(|| least_worth(bucket, now));
        let way = widen(way, WAYS - 1);
        let entry = &bucket.entries[way];
        if !entry.try_lock() {
            return None;
        }
        if self.is_at(bucket, way) {
            return Some((entry, false));
        }
        if entry.is_in_use(now) {
            entry.unlock();
            return None;
        }
        bucket.keys[way].iter().zip(self.0).for_each(|(word, value)| word.set(value));
        Some((entry, true))
    }
}

#[inline(always)]
fn least_worth(bucket: &Bucket, now: u64) -> usize {
    // The way rides in the low bits, which leaves the verifier one number to follow.
    let mut least = usize::MAX;
    for (way, entry) in bucket.entries.iter().enumerate() {
        let ranked = entry.worth(now) as usize & !(WAYS - 1) | way;
        least = widen(least.min(ranked), usize::MAX);
    }
    least
}
