//! What the recursor counts.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::histogram::{Histogram, SharedHistogram};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Statistics {
    pub round_trip: Histogram,
    pub queries: u64,
    /// Queries whose reply did not come within the server's time-out. It may have come later.
    pub timeouts: u64,
    /// Queries that this host could not send.
    pub local_faults: u64,
    pub open_queries: u64,
    /// Questions given up, or turned away, because too many waited for one zone.
    pub shed_by_zone: u64,
    /// Questions that failed fast, because their zone was dead.
    pub failed_fast: u64,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) round_trip: SharedHistogram,
    pub(crate) queries: AtomicU64,
    pub(crate) timeouts: AtomicU64,
    pub(crate) local_faults: AtomicU64,
    pub(crate) open_queries: AtomicUsize,
    pub(crate) shed_by_zone: AtomicU64,
    pub(crate) failed_fast: AtomicU64,
}

impl Counters {
    pub(crate) fn snapshot(&self) -> Statistics {
        Statistics {
            round_trip: self.round_trip.snapshot(),
            queries: self.queries.load(Relaxed),
            timeouts: self.timeouts.load(Relaxed),
            local_faults: self.local_faults.load(Relaxed),
            open_queries: self.open_queries.load(Relaxed) as u64,
            shed_by_zone: self.shed_by_zone.load(Relaxed),
            failed_fast: self.failed_fast.load(Relaxed),
        }
    }
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}
