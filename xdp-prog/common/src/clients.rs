//! The client table: those whom the fast paths may answer, at sixteen bytes each.
//!
//! A client is known by a seeded hash of its address, ours and the link between them. So a lookup
//! reads one bucket, and learning a client takes no lock and allocates nothing.

use crate::maps::Word;

pub const WAYS: usize = 8;
/// From the arrival of the query that taught the route. So a change of firewall rules reaches
/// every client within the half minute that the manual states.
const LIFETIME_NS: u64 = 29_000_000_000;
/// Times are kept in ticks of 67 ms.
const TICK_BITS: u32 = 26;

#[repr(C)]
pub struct Client {
    /// Zero if the entry is empty.
    pub token: Word,
    pub standing: Word,
}

pub type Bucket = [Client; WAYS];

/// The buckets for so many clients. Half full, fewer than one in a hundred finds no room.
pub const fn buckets_for(clients: u32) -> u32 {
    clients.div_ceil(WAYS as u32 / 2).next_power_of_two()
}

/// Until when a client is known, and the last change of routes that is known not to concern it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing(pub u64);

impl Standing {
    /// For a client whose query `arrived` at that monotonic time, in nanoseconds.
    #[inline(always)]
    pub const fn new(arrived: u64, changes: u64) -> Self {
        Self(((arrived + LIFETIME_NS) >> TICK_BITS) << 32).having_seen(changes)
    }

    #[inline(always)]
    pub const fn having_seen(self, changes: u64) -> Self {
        Self(self.0 & !0xffff_ffff | changes & 0xffff_ffff)
    }

    #[inline(always)]
    pub const fn changes_seen(self) -> u64 {
        self.0 & 0xffff_ffff
    }

    /// Zero once it has ended.
    #[inline(always)]
    pub const fn ticks_left(self, now: u64) -> u64 {
        let left = (self.0 >> 32).wrapping_sub(now >> TICK_BITS) & 0xffff_ffff;
        // Another CPU's `now` may be a tick later than ours.
        if left <= (LIFETIME_NS >> TICK_BITS) + 2 { left } else { 0 }
    }
}

/// Whether the kernel would take a packet from the wire with this address at either end. Loopback,
/// multicast and the like are martians (RFC 1122 §3.2.1.3, RFC 4291 §2.5).
#[inline(always)]
pub const fn is_unicast([high, low]: [u64; 2], ipv6: bool) -> bool {
    if ipv6 {
        high != 0 && high.to_ne_bytes()[0] != 0xff
    } else {
        !matches!(low.to_ne_bytes()[4], 0 | 127 | 224..)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    #[test]
    fn a_client_is_known_for_under_half_a_minute_even_across_a_wrap_of_the_ticks() {
        for arrived in [0, 1234 * SECOND + 567, (1 << (32 + TICK_BITS)) - 10 * SECOND] {
            let standing = Standing::new(arrived, 7).having_seen(9);
            let is_known = |seconds| standing.ticks_left(arrived + seconds * SECOND) > 0;
            assert_eq!([0, 28, 29, 86_400].map(is_known), [true, true, false, false]);
            assert_eq!(standing.changes_seen(), 9);
        }
    }
}
