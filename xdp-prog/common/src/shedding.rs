//! How the resolver's readers tell XDP which addresses' sockets are full.

use crate::arrival;
use crate::maps::Word;

/// Two addresses that share a slot take turns in it, which only sheds less.
pub const SLOTS: usize = 64;

/// Says that a query for one address and port would find no room.
#[repr(C)]
pub struct FullSockets {
    pub token: Word,
    /// The monotonic time in nanoseconds at which this lapses.
    pub until: Word,
}

/// `address` is two words in memory order.
#[inline(always)]
pub const fn token(address: [u64; 2], port: u16) -> u64 {
    arrival::token(0, [address, [0; 2]], port, 0)
}

#[inline(always)]
pub const fn slot(token: u64) -> usize {
    (token >> (64 - SLOTS.ilog2())) as usize
}
