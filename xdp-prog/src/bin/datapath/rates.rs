//! The rate limit, for what the in-kernel cache answers. The daemon charges every other query to
//! the same table.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rootsentry_common::maps::{Host, Word};
use rootsentry_common::rate;
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::packet::{Packet, widen};

/// The daemon sets the size.
#[map]
static RATES: Array<Word> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The place of a query's network in the table. With no limit, it is past the end.
#[inline(always)]
pub fn place(packet: Packet, datagram: Datagram, host: &Host) -> Option<usize> {
    let place = match host.rate_interval.get() {
        0 => rate::SLOTS as u32,
        _ => rate::slot(host.token_seed.get(), datagram.address(packet, End::Source)?),
    };
    Some(widen(place as usize, 2 * rate::SLOTS - 1))
}

#[inline(always)]
pub fn is_limited(place: usize, host: &Host, now: u64) -> bool {
    let is_spent = |spent_until| rate::after(spent_until, now, host.rate_interval.get()).is_none();
    widen(RATES.get(place as u32).is_some_and(is_spent).into(), 1) != 0
}

#[inline(always)]
pub fn charge(place: usize, host: &Host, now: u64) {
    if let Some(spent_until) = RATES.get(place as u32) {
        rate::admits(spent_until, now, host.rate_interval.get());
    }
}
