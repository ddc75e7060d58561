//! The table of TCP connections. Its size is fixed, so a new connection takes the place of the one
//! in its bucket that will be missed least, and never of one whose client we owe something.
//!
//! Locks are taken in this order: the bucket's, the client's direction's, the server's.

use super::entry::{Entry, Header, IN_USE, Side};
use super::lock::{Cpu, Lock};
use super::{BUCKETS, WAYS};
use crate::hot::mix;
use crate::memory::Relaxed;

/// Why a segment has no entry to go through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// Its connection has no place in the table.
    Absent,
    /// Another CPU was in the way. A later try may succeed.
    Contended,
}

pub struct Key([u64; 5]);

impl Key {
    #[inline(always)]
    pub fn new(client: [u64; 2], client_port: u16, server: [u64; 2]) -> Self {
        // The extra bit keeps any key from matching an empty place.
        Self([1 << 16 | u64::from(client_port), client[1], client[0], server[1], server[0]])
    }

    /// The index of its bucket.
    #[inline(always)]
    pub fn bucket(&self) -> u32 {
        (self.0.iter().fold(0, |hash, &word| mix(hash, word)) >> (64 - BUCKETS.ilog2())) as u32
    }
}

#[repr(C)]
#[derive(Default)]
pub struct Bucket {
    /// Held while a place is chosen and filled, so that two connections do not choose the same.
    lock: Lock,
    /// Apart from the entries, so that a search reads few cache lines. To change one takes all
    /// three locks.
    keys: [[Relaxed<u64>; 5]; WAYS],
    entries: [Entry; WAYS],
}

impl Bucket {
    /// The entry of `key`, with the direction from `side` locked for the segment that has `header`.
    /// [`Entry::arrive`] or [`Entry::leave`] must follow.
    #[inline(always)]
    pub fn find(
        &self,
        key: &Key,
        side: Side,
        header: &Header,
        cpu: &impl Cpu,
    ) -> Result<&Entry, Miss> {
        let way = self.way(key, cpu).ok_or(Miss::Absent)?;
        let entry = &self.entries[way];
        let direction = entry.direction(side);
        if !direction.lock.take(cpu) {
            return Err(Miss::Contended);
        }
        // The search may have matched a key that was half replaced, and so missed the right one.
        if !self.holds(way, key, cpu) {
            direction.lock.release();
            return Err(Miss::Contended);
        }
        direction.begin(header);
        Ok(entry)
    }

    /// Takes a client's SYN that brings data (RFC 7413).
    #[inline(always)]
    pub fn open_fast(&self, key: &Key, syn: &Header, cpu: &impl Cpu) -> Result<(), Miss> {
        self.claim(key, cpu, |entry, is_new| {
            // Anyone can send a SYN. Only the server's answer may end a connection that is in use.
            if is_new || !entry.connection.was_opened_at(syn.start) && !entry.is_in_use(cpu.now()) {
                entry.connection.open(syn.start);
                entry.renew(cpu);
            }
        })
    }

    /// Takes the server's SYN. Unless `is_ours`, the connection's responses get no verdict.
    #[inline(always)]
    pub fn accept(
        &self,
        key: &Key,
        syn: &Header,
        is_ours: bool,
        cpu: &impl Cpu,
    ) -> Result<(), Miss> {
        self.claim(key, cpu, |entry, is_new| {
            if is_new {
                entry.connection.open(syn.ack);
            }
            entry.connection.accept(syn.start, syn.ack, is_ours);
            entry.renew(cpu);
        })
    }

    /// Gives `open` an entry for `key` with both directions locked, and whether it was another's.
    #[inline(always)]
    fn claim(&self, key: &Key, cpu: &impl Cpu, open: impl Fn(&Entry, bool)) -> Result<(), Miss> {
        if !self.lock.take(cpu) {
            return Err(Miss::Contended);
        }
        let claimed = self.choose(key, cpu).and_then(|way| {
            let entry = &self.entries[way];
            if !entry.lock_both(cpu) {
                return Err(Miss::Contended);
            }
            let is_new = !self.holds(way, key, cpu);
            // A query may have come since the choice was made.
            if is_new && entry.is_in_use(cpu.now()) {
                entry.unlock_both();
                return Err(Miss::Contended);
            }
            self.keys[way].iter().zip(&key.0).for_each(|(word, &value)| word.set(value));
            open(entry, is_new);
            entry.unlock_both();
            Ok(())
        });
        self.lock.release();
        claimed
    }

    #[inline(always)]
    fn choose(&self, key: &Key, cpu: &impl Cpu) -> Result<usize, Miss> {
        if let Some(way) = self.way(key, cpu) {
            return Ok(way);
        }
        // The way rides in the low bits, which leaves the verifier one number to follow.
        let (now, mut least) = (cpu.now(), usize::MAX);
        for (way, entry) in self.entries.iter().enumerate() {
            let ranked = entry.worth(now) as usize & !(WAYS - 1) | way;
            least = cpu.widen(least.min(ranked), usize::MAX);
        }
        if least | (WAYS - 1) == IN_USE as usize {
            return Err(Miss::Absent);
        }
        Ok(cpu.widen(least, WAYS - 1))
    }

    #[inline(always)]
    fn way(&self, key: &Key, cpu: &impl Cpu) -> Option<usize> {
        (0..WAYS).find(|&way| self.holds(way, key, cpu)).map(|way| cpu.widen(way, WAYS - 1))
    }

    #[inline(always)]
    fn holds(&self, way: usize, key: &Key, cpu: &impl Cpu) -> bool {
        let difference = |word: usize| self.keys[way][word].get() ^ key.0[word];
        let rest = || difference(1) | difference(2) | difference(3) | difference(4);
        difference(0) == 0 && cpu.widen(rest() as usize, usize::MAX) == 0
    }
}
