//! Lets the filter's frames gather. Waking for each costs the validator two context switches,
//! which is more than its own work on a cached answer.

use std::ops::Range;
use std::time::Duration;

use crate::xsk::BATCH;

const SHORT_PAUSE: Duration = Duration::from_micros(500);
const LONG_PAUSE: Duration = Duration::from_micros(1500);
/// The frames after one pause that earn a long one. With fewer, waking costs little. With more,
/// three times as many might not fit the ring.
const HEAVY: Range<u32> = 8..64;

#[derive(Default)]
pub(crate) struct Gather {
    /// Since the last pause.
    frames: u32,
}

impl Gather {
    /// How long to sleep after a round that had `frames`.
    pub(crate) fn pause_after(&mut self, frames: u32) -> Option<Duration> {
        self.frames = self.frames.saturating_add(frames);
        if frames >= BATCH {
            return None;
        }
        let is_heavy = HEAVY.contains(&std::mem::take(&mut self.frames));
        (frames > 0).then_some(if is_heavy { LONG_PAUSE } else { SHORT_PAUSE })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_is_long_only_when_the_load_is_heavy_and_fits_the_ring() {
        let mut gather = Gather::default();
        let pauses = [1, 20, BATCH, 20, 20, 0].map(|frames| gather.pause_after(frames));
        let (short, long) = (Some(SHORT_PAUSE), Some(LONG_PAUSE));
        assert_eq!(pauses, [short, long, None, short, long, None]);
    }
}
