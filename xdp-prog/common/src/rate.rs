//! The rate limit, which XDP and the daemon keep in one table.
//!
//! Each network has a time up to which it has spent its allowance. A query moves that time on by
//! one interval, unless it would then lie more than a second ahead. So a network that has been
//! quiet may send a second's worth at once, and nothing has to be refilled or evicted.

use core::num::NonZeroU32;

use crate::arrival::stir;
use crate::maps::Word;

const SLOT_BITS: u32 = 18;
pub const SLOTS: usize = 1 << SLOT_BITS;
const SECOND: u64 = 1_000_000_000;

/// The nanoseconds that one query costs.
#[inline]
pub const fn interval(queries_a_second: NonZeroU32) -> u64 {
    let interval = SECOND / queries_a_second.get() as u64;
    if interval == 0 { 1 } else { interval }
}

/// The place of the client's /24 or /56. The address is two words in memory order, with IPv4
/// mapped into IPv6. The seed keeps a sender from choosing whom it shares a place with.
#[inline(always)]
pub const fn slot(seed: u64, [high, low]: [u64; 2]) -> u32 {
    const BUT_LAST_BYTE: u64 = !u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0, 0xff]);
    let low = if high == 0 { low } else { 0 };
    (stir(stir(seed, high & BUT_LAST_BYTE), low & BUT_LAST_BYTE) >> (64 - SLOT_BITS)) as u32
}

/// What `spent_until` would be after one more query, if there is room for that.
#[inline(always)]
pub fn after(spent_until: &Word, now: u64, interval: u64) -> Option<u64> {
    Some(spent_until.get().max(now) + interval).filter(|&next| next <= now + SECOND)
}

/// Charges one query, if there is room for it. CPUs may race, and let a few more through.
#[inline(always)]
pub fn admits(spent_until: &Word, now: u64, interval: u64) -> bool {
    after(spent_until, now, interval).map(|next| spent_until.set(next)).is_some()
}
