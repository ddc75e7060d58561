//! Keeps a thread that is behind from being preempted for every packet.
//!
//! A NAPI thread on the same core is woken by each burst. While the scheduler owes it time it
//! preempts us at once, takes in a packet or two that we have no room for, and sleeps again. The
//! debt is forgotten when it wakes on an idle core. So after a short sleep of ours we run
//! undisturbed until a tick, it takes its packets in bulk, and the NIC's ring drops the excess.

use std::thread;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};

/// Long enough for a packet to arrive on the idle core.
const PAUSE: Duration = Duration::from_micros(50);
/// Pauses in a row that may fail to help, as they would against a real-time thread.
const TRIES: u32 = 4;
/// After that, there is one pause in this many batches.
const RETRY_INTERVAL: u32 = 32;

/// Watches the batches of one loop.
#[derive(Default)]
pub struct GiveWay {
    /// Batches in a row that were preempted.
    preempted_batches: u32,
}

impl GiveWay {
    /// Runs `batch`, and then perhaps sleeps for a moment. It does so only if the caller is behind
    /// and was preempted, so one that keeps up, or has a core to itself, never sleeps.
    #[inline]
    pub fn after<T>(&mut self, is_behind: bool, batch: impl FnOnce() -> T) -> T {
        let before = is_behind.then(preemptions);
        let outcome = batch();
        if self.is_due(before.is_some_and(|before| preemptions() != before)) {
            thread::sleep(PAUSE);
        }
        outcome
    }

    fn is_due(&mut self, is_preempted: bool) -> bool {
        self.preempted_batches =
            if is_preempted { self.preempted_batches.wrapping_add(1) } else { 0 };
        is_preempted
            && (self.preempted_batches <= TRIES
                || self.preempted_batches.is_multiple_of(RETRY_INTERVAL))
    }
}

fn preemptions() -> libc::c_long {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.involuntary_context_switches())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_that_do_not_help_become_rare_until_one_does() {
        let mut give_way = GiveWay::default();
        assert!(!give_way.is_due(false));
        let paused: Vec<_> = (1..=70).filter(|_| give_way.is_due(true)).collect();
        assert_eq!(paused, [1, 2, 3, 4, 32, 64]);
        assert!(!give_way.is_due(false));
        assert!(give_way.is_due(true));
    }
}
