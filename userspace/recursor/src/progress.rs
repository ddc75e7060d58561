//! What can be seen of a resolution from outside, while it runs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Debug, Default)]
pub struct Progress {
    is_hopeless: AtomicBool,
    has_seen_bogus: AtomicBool,
}

impl Progress {
    /// Whether it waits only for servers that have stopped answering.
    pub fn is_hopeless(&self) -> bool {
        self.is_hopeless.load(Relaxed)
    }

    pub(crate) fn set_hopeless(&self, is_hopeless: bool) {
        self.is_hopeless.store(is_hopeless, Relaxed);
    }

    pub(crate) fn has_seen_bogus(&self) -> bool {
        self.has_seen_bogus.load(Relaxed)
    }

    pub(crate) fn note_bogus(&self) {
        self.has_seen_bogus.store(true, Relaxed);
    }
}
