//! The map that holds the table of TCP connections.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rootsentry_common::internal::tcp::{Bucket, Cpu, Key};
use rootsentry_ebpf::packet::widen;

use crate::maps;
use crate::segment::repeat;

/// Enough to outlast a holder that is rewriting the largest segment.
const MAX_SPINS: u32 = 1 << 17;

/// The daemon sets the size.
#[map]
static CONNECTIONS: Array<SharedBucket> = Array::with_max_entries(1, 0);

#[repr(transparent)]
struct SharedBucket(Bucket);

// SAFETY: each field is used under a lock, or by single loads and stores. `xdp-prog/model` checks it.
unsafe impl Sync for SharedBucket {}

#[inline(always)]
pub fn bucket(key: &Key) -> Option<&'static Bucket> {
    CONNECTIONS.get(key.bucket()).map(|shared| &shared.0)
}

pub struct ThisCpu;

impl Cpu for ThisCpu {
    #[inline(always)]
    fn now(&self) -> u64 {
        maps::now()
    }

    #[inline(always)]
    fn retry(&self, attempt: impl Fn() -> bool) -> bool {
        // The last step tries nothing, so that the count of steps tells success from failure.
        repeat(MAX_SPINS + 1, &move |spin| spin == MAX_SPINS || !attempt()) <= MAX_SPINS
    }

    #[inline(always)]
    fn widen(&self, value: usize, mask: usize) -> usize {
        widen(value, mask)
    }
}
