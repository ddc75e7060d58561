//! How many frames may wait for a worker. A deep ring absorbs bursts. In a flood it only adds
//! delay, and its buffers fall out of the CPU's cache before they are read.

use std::time::{Duration, Instant};

use crate::xsk::BATCH;

/// What the kernel's receive work brings in one turn.
const SHALLOW: u32 = 1024;
/// A flood is over when the ring has not been full for this long.
const CALM: Duration = Duration::from_millis(50);

pub(crate) struct Depth {
    deep: u32,
    last_full: Option<Instant>,
}

impl Depth {
    pub(crate) fn new(deep: u32) -> Self {
        Self { deep, last_full: None }
    }

    #[inline]
    pub(crate) fn frames(&self) -> u32 {
        if self.last_full.is_some() { self.deep.min(SHALLOW) } else { self.deep }
    }

    /// Is called before each batch, with the frames that are waiting.
    #[inline]
    pub(crate) fn review(&mut self, waiting: u32, now: Instant) {
        if waiting + BATCH >= self.frames() {
            self.last_full = Some(now);
        }
        self.last_full.take_if(|last_full| now - *last_full > CALM);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_is_shallow_from_when_it_fills_until_the_flood_ends() {
        let (mut depth, start) = (Depth::new(4000), Instant::now());
        let steps = [(0, 3000), (1, 4000), (40, SHALLOW), (80, 10), (100, 10)];
        let depths = steps.map(|(millis, waiting)| {
            depth.review(waiting, start + Duration::from_millis(millis));
            depth.frames()
        });
        assert_eq!(depths, [4000, SHALLOW, SHALLOW, SHALLOW, 4000]);
    }
}
