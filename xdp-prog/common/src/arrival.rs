//! Follows a query that XDP leaves to the kernel's stack, to learn what the firewall does with it.
//!
//! XDP notes a token of the query's addresses, source port and ID. The resolver's socket confirms
//! it only if the query comes with those very addresses, and tc looks it up by those of the reply.
//! So a token that goes all the way shows that nothing dropped, redirected or translated either.

use crate::hot::mix;
use crate::maps::Word;

pub const SLOT_BITS: u32 = 16;
/// States, in a token's two low bits.
pub const ARRIVED: u64 = 1;
pub const DELIVERED: u64 = 2;

#[repr(C)]
pub struct Arrival {
    /// A token and its state. A later query may take the slot, which costs only speed.
    pub token: Word,
    /// The monotonic time in nanoseconds.
    pub time: Word,
}

/// `ends` holds the client's address and ours, each as two words in memory order.
#[inline(always)]
pub const fn token(seed: u64, ends: [[u64; 2]; 2], client_port: u16, id: u16) -> u64 {
    let [[a, b], [c, d]] = ends;
    stir(stir(stir(stir(stir(seed, a), b), c), d), (client_port as u64) << 16 | id as u64) & !3
}

/// Folds a word into a seeded hash, so that no change to one word can be undone in the next.
#[inline(always)]
pub const fn stir(hash: u64, word: u64) -> u64 {
    let hash = mix(hash, word);
    mix(0, hash ^ hash >> 32)
}

#[inline(always)]
pub const fn slot(token: u64) -> u32 {
    (token >> (64 - SLOT_BITS)) as u32
}
