//! Notices when the wall clock steps.

use std::time::Instant;

use jiff::{SignedDuration, Timestamp};

/// Less than this is drift, or a leap second.
const SMALLEST_STEP: SignedDuration = SignedDuration::from_secs(2);

/// Both clocks at one moment, against which a later step of the wall clock shows.
#[derive(Clone, Copy)]
pub(super) struct Mark(pub(super) Instant, Timestamp);

impl Default for Mark {
    fn default() -> Self {
        Self(Instant::now(), Timestamp::now())
    }
}

impl Mark {
    pub(super) fn step_since(self) -> Option<SignedDuration> {
        let step = Timestamp::now().duration_since(self.1 + self.0.elapsed());
        (step.abs() >= SMALLEST_STEP).then_some(step)
    }
}
