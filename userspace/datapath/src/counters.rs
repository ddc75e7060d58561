//! Counts by stage and reason.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rootsentry_common::{Reason, Stage};

const LEN: usize = Stage::COUNT * Reason::COUNT;

#[derive(Clone, Debug)]
pub struct Counters([u64; LEN]);

impl Counters {
    pub fn get(&self, stage: Stage, reason: Reason) -> u64 {
        self.0[reason.index(stage)]
    }

    #[inline]
    pub fn add(&mut self, stage: Stage, reason: Reason, count: u64) {
        self.0[reason.index(stage)] += count;
    }

    pub fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, theirs)| *own += theirs);
    }
}

impl Default for Counters {
    fn default() -> Self {
        Self([0; LEN])
    }
}

/// Totals that many threads add to, each once for a batch.
pub struct SharedCounters([AtomicU64; LEN]);

impl SharedCounters {
    pub fn count(&self, stage: Stage, reason: Reason) {
        self.0[reason.index(stage)].fetch_add(1, Relaxed);
    }

    /// Adds the counts that `batch` has for `stage`.
    pub fn add(&self, stage: Stage, batch: &Counters) {
        for &reason in Reason::ALL.iter().filter(|&&reason| batch.get(stage, reason) > 0) {
            self.0[reason.index(stage)].fetch_add(batch.get(stage, reason), Relaxed);
        }
    }

    pub fn snapshot(&self) -> Counters {
        Counters(self.0.each_ref().map(|count| count.load(Relaxed)))
    }
}

impl Default for SharedCounters {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; LEN])
    }
}
