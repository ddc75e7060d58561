//! Tells whether the frames that the programs hand to the workers get there.
//!
//! The filter's workers send a canary round the private veth. The resolver's cannot make a NIC
//! receive one, so they hold what they have received against what the program has sent them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// Shared by an interface's queues and the supervisor.
#[derive(Default)]
pub(crate) struct Delivery {
    canary_wanted: AtomicBool,
    /// Canaries on their way, and spells in which frames were sent and none came.
    missing: AtomicU64,
}

impl Delivery {
    /// Whether the caller is to send a canary now.
    #[inline]
    pub(crate) fn takes_canary(&self) -> bool {
        let is_wanted = self.canary_wanted.load(Relaxed) && self.canary_wanted.swap(false, Relaxed);
        if is_wanted {
            self.note_missing();
        }
        is_wanted
    }

    pub(crate) fn note_missing(&self) {
        self.missing.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_canary(&self) {
        self.missing.store(0, Relaxed);
    }

    /// Whether frames have gone missing since the last call. A worker that is stuck sends no
    /// canary, and is the heartbeat's business.
    pub(crate) fn review(&self) -> bool {
        let has_lost = self.missing.swap(0, Relaxed) > 0;
        self.canary_wanted.store(true, Relaxed);
        has_lost
    }
}
