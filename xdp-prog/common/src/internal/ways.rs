//! How the kernel's stack sent a client's reply, where that was not simply back the way it came.
//!
//! A VRRP gateway sends from its own MAC address and receives at a virtual one (RFC 9568 §7.2),
//! and a host may set the hop limit and traffic class. A host has few such values, so they lie in
//! one small table, and a client's token ends in the places of its three.

pub const PLACES: usize = 256;
/// The bits of a client's token that hold its places: the next hop's MAC address, ours, and the
/// marks. Place zero stands for the query's own addresses, and the host's default marks.
pub const WAY_MASK: u64 = 0xff_ffff;
/// The places that one value may have.
pub const PROBES: usize = 4;

/// A place holds a value in its high 48 bits, and below it the epoch in which it was last given to
/// a client. An epoch is 69 s, and a client is known for less.
const EPOCH_BITS: u32 = 36;

/// The hop limit and the traffic class, as a value.
#[inline(always)]
pub const fn marks(hop_limit: u8, traffic_class: u8) -> u64 {
    (hop_limit as u64) << 16 | (traffic_class as u64) << 24
}

/// A MAC address as a value.
pub const fn mac([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_le_bytes([0, 0, a, b, c, d, e, f])
}

#[inline(always)]
pub const fn stamped(value: u64, now: u64) -> u64 {
    value | (now >> EPOCH_BITS) & 0xffff
}

#[inline(always)]
pub const fn value(place: u64) -> u64 {
    place & !0xffff
}

/// Whether a client may still rely on this place. Another CPU's clock may be an epoch ahead.
#[inline(always)]
pub const fn is_in_use(place: u64, now: u64) -> bool {
    place != 0 && ((now >> EPOCH_BITS) + 1).wrapping_sub(place) & 0xffff < 3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_outlasts_its_clients_and_is_then_free() {
        const SECOND: u64 = 1_000_000_000;
        for given in (0..200).chain(4_503_500..4_503_700).map(|seconds| seconds * SECOND) {
            let place = stamped(marks(64, 0), given);
            let is_held = |seconds: u64| is_in_use(place, given + seconds * SECOND);
            assert_eq!([0, 30, 60, 140].map(is_held), [true, true, true, false]);
            assert!(is_in_use(place, given.saturating_sub(SECOND)));
        }
    }
}
