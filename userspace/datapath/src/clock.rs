//! The clock that the eBPF programs read. It is the host's, and in a time namespace ours is not.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// Added to our clock, modulo 2⁶⁴. A process stays in one time namespace.
static OFFSET_NS: AtomicU64 = AtomicU64::new(0);

/// The clock that the programs read, once any have been loaded.
pub fn monotonic_now() -> Duration {
    Duration::from_nanos(own_ns().wrapping_add(OFFSET_NS.load(Relaxed)))
}

/// Sets [`monotonic_now`] by `read`, which asks a program for the time.
pub(crate) fn synchronise<E>(mut read: impl FnMut() -> Result<u64, E>) -> Result<(), E> {
    // Both clocks move only at a tick, so a reading with no tick in it is exact.
    let mut best = (u64::MAX, 0);
    for _ in 0..16 {
        let (before, theirs, after) = (own_ns(), read()?, own_ns());
        best = best.min((after.wrapping_sub(before), theirs.wrapping_sub(before)));
        if before == after {
            break;
        }
    }
    OFFSET_NS.store(best.1, Relaxed);
    Ok(())
}

fn own_ns() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE)
        .map_or(0, |now| Duration::from(now).as_nanos() as u64)
}
