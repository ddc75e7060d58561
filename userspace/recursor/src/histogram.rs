//! Counts durations, without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const BOUNDS_MS: [u64; 13] = [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2000, 5000, 10_000];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    /// Each upper bound, with the count since the bound before it.
    pub buckets: Vec<(Duration, u64)>,
    /// The count past the last bound.
    pub beyond: u64,
    pub sum: Duration,
}

#[derive(Default)]
pub struct SharedHistogram {
    counts: [AtomicU64; BOUNDS_MS.len() + 1],
    sum_us: AtomicU64,
}

impl SharedHistogram {
    pub fn observe(&self, duration: Duration, times: u64) {
        let bucket = BOUNDS_MS.partition_point(|&bound| Duration::from_millis(bound) < duration);
        self.counts[bucket].fetch_add(times, Relaxed);
        if !duration.is_zero() {
            self.sum_us.fetch_add(duration.as_micros() as u64 * times, Relaxed);
        }
    }

    pub fn snapshot(&self) -> Histogram {
        let buckets = BOUNDS_MS.map(Duration::from_millis).into_iter().zip(&self.counts);
        Histogram {
            buckets: buckets.map(|(bound, count)| (bound, count.load(Relaxed))).collect(),
            beyond: self.counts[BOUNDS_MS.len()].load(Relaxed),
            sum: Duration::from_micros(self.sum_us.load(Relaxed)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let shared = SharedHistogram::default();
        [2000, 2001, 11_000_000]
            .into_iter()
            .for_each(|us| shared.observe(Duration::from_micros(us), 2));
        let Histogram { buckets, beyond, sum } = shared.snapshot();
        assert_eq!([buckets[0].1, buckets[1].1, buckets[2].1, beyond], [0, 2, 2, 2]);
        assert_eq!(sum, Duration::from_micros(22_008_002));
    }
}
