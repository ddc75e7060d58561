//! Decides when to try an interface again. Attaching is costly, and resets some NICs, and a fight
//! with another tool over a hook would go wrong a little at each turn. Pure.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
/// The weight of the repairs that one window may have.
const BUDGET: u32 = 12;
const FIRST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(16);

#[derive(Clone, Copy)]
pub(crate) enum Repair {
    Hook = 1,
    /// Heavier, since queries are lost before each.
    Delivery = 4,
}

/// One interface's.
#[derive(Default)]
pub(crate) struct Setbacks {
    repairs: VecDeque<(Instant, Repair)>,
    failures: u32,
    /// Until when it is left alone, and why.
    rest: Option<(Instant, String)>,
}

impl Setbacks {
    /// Returns false if there have been too many, and the interface must rest.
    pub(crate) fn allow(
        &mut self,
        repair: Repair,
        interface: &str,
        event: &str,
        now: Instant,
    ) -> bool {
        self.repairs.retain(|&(time, _)| now < time + WINDOW);
        self.repairs.push_back((now, repair));
        let is_allowed =
            self.repairs.iter().map(|&(_, repair)| repair as u32).sum::<u32>() < BUDGET;
        if !is_allowed {
            let problem = format!(
                "{interface} is left alone for a minute, because again and again {event}; \
                 find the tool that manages the interface, and have it spare ours"
            );
            self.rest = Some((now + WINDOW, problem));
        }
        is_allowed
    }

    pub(crate) fn note_failure(&mut self, problem: String, now: Instant) {
        let delay = (FIRST_DELAY * (1 << self.failures.min(8))).min(LONGEST_DELAY);
        self.failures += 1;
        self.rest = Some((now + delay, problem));
    }

    pub(crate) fn note_success(&mut self) {
        (self.failures, self.rest) = (0, None);
    }

    /// Why it is not to be tried just now.
    pub(crate) fn resting(&self, now: Instant) -> Option<&str> {
        self.rest.as_ref().filter(|(until, _)| now < *until).map(|(_, problem)| problem.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rare_repairs_go_on_for_ever_and_a_fight_ends_in_a_rest() {
        let (mut setbacks, start) = (Setbacks::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!((0..100).all(|turn| setbacks.allow(
            Repair::Hook,
            "eth0",
            "it went",
            at(turn * 10)
        )));
        let turns =
            (2000..).take_while(|&time| setbacks.allow(Repair::Hook, "eth0", "it went", at(time)));
        assert_eq!(turns.count(), 11);
        assert!(setbacks.resting(at(2070)).is_some_and(|problem| problem.contains("it went")));
        assert_eq!(setbacks.resting(at(2071)), None);
    }
}
