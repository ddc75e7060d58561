//! Time, by two clocks. The monotonic one stops during a suspend and the wall one can be set back,
//! so cached data ends as soon as either says so.

use std::time::Duration;

/// Both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    monotonic_us: i64,
    wall_ms: i64,
}

impl Now {
    /// `monotonic` may count from any fixed moment.
    #[inline]
    pub fn new(monotonic: Duration, since_epoch: Duration) -> Self {
        Self { monotonic_us: monotonic.as_micros() as i64, wall_ms: since_epoch.as_millis() as i64 }
    }

    /// The time since `earlier`, by the monotonic clock.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros((self.monotonic_us - earlier.monotonic_us).max(0) as u64)
    }

    /// The wall clock as signatures count it: seconds, modulo 2³² (RFC 4034 §3.1.5).
    pub(crate) fn serial(self) -> u32 {
        (self.wall_ms / 1000) as u32
    }

    /// The wall clock, in whole seconds.
    pub(crate) fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_second(self.wall_ms / 1000).unwrap_or_default()
    }

    pub fn lasting(self, seconds: u32) -> Lifetime {
        Lifetime { born: self, seconds }
    }
}

/// A TTL, with the moment from which it counts.
#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    born: Now,
    seconds: u32,
}

impl Lifetime {
    /// A wall clock set back by more than this was wrong before, or is now. Either way, what was
    /// judged by it is judged again.
    const TOLERATED_STEP_BACK_MS: i64 = 60_000;

    #[inline]
    pub fn remaining_ms(self, now: Now) -> i64 {
        let by_wall = now.wall_ms - self.born.wall_ms;
        let age = ((now.monotonic_us - self.born.monotonic_us) / 1000).max(by_wall).max(0);
        if by_wall < -Self::TOLERATED_STEP_BACK_MS {
            0
        } else {
            i64::from(self.seconds) * 1000 - age
        }
    }

    #[inline]
    pub fn is_live(self, now: Now) -> bool {
        self.remaining_ms(now) > 0
    }

    /// The TTL to hand out. It drops as each whole second of age passes.
    #[inline]
    pub fn ttl(self, now: Now) -> u32 {
        (self.remaining_ms(now).max(0) as u64).div_ceil(1000) as u32
    }

    /// Whether it is in its last tenth, when a hit fetches the data again. Short ones never are.
    #[inline]
    pub fn is_ending(self, now: Now) -> bool {
        self.seconds >= 10 && self.fresh_ms(now) <= 0
    }

    /// The time until it is ending, or has ended.
    #[inline]
    pub fn fresh_ms(self, now: Now) -> i64 {
        self.remaining_ms(now) - if self.seconds >= 10 { i64::from(self.seconds) * 100 } else { 0 }
    }

    pub(crate) fn start(self) -> Now {
        self.born
    }

    /// The same, but ending no later than `seconds` after it began.
    pub fn at_most(self, seconds: u32) -> Self {
        Self { seconds: self.seconds.min(seconds), ..self }
    }

    /// Whichever ends first.
    pub fn min(self, other: Self) -> Self {
        // Neither can be judged at a moment before it began.
        let later =
            std::cmp::max_by_key(self.born, other.born, |now| (now.monotonic_us, now.wall_ms));
        if self.remaining_ms(later) <= other.remaining_ms(later) { self } else { other }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(monotonic: u64, wall: u64) -> Now {
        Now::new(Duration::from_secs(monotonic), Duration::from_secs(wall))
    }

    #[test]
    fn either_clock_ends_a_lifetime() {
        let lifetime = at(0, 5000).lasting(100);
        assert_eq!(lifetime.ttl(at(40, 5040)), 60);
        assert!(!lifetime.is_live(at(100, 5000)));
        assert!(!lifetime.is_live(at(1, 5100)));
        assert!(!lifetime.is_live(at(1, 4000)));
    }

    #[test]
    fn the_earlier_end_wins_whichever_began_first() {
        let old = at(0, 0).lasting(100);
        let now = at(80, 80);
        for (seconds, left) in [(15, 5), (50, 20), (3600, 20)] {
            let young = at(70, 70).lasting(seconds);
            assert_eq!([old.min(young).ttl(now), young.min(old).ttl(now)], [left; 2]);
        }
    }
}
