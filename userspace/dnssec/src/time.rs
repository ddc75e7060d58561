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

    #[inline]
    pub fn monotonic(self) -> Duration {
        Duration::from_micros(self.monotonic_us as u64)
    }

    /// The wall clock as signatures count it: seconds, modulo 2³² (RFC 4034 §3.1.5).
    pub fn serial(self) -> u32 {
        (self.wall_ms / 1000) as u32
    }

    /// The wall clock, in whole seconds.
    pub(crate) fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_second(self.wall_ms / 1000).unwrap_or_default()
    }

    pub fn lasting(self, seconds: u32) -> Lifetime {
        Lifetime { born: self, seconds, signed_until: u32::MAX }
    }

    /// For data whose signature has `seconds` left.
    pub(crate) fn signed_for(self, seconds: u32) -> Lifetime {
        Lifetime { signed_until: self.serial().saturating_add(seconds), ..self.lasting(seconds) }
    }
}

/// A TTL, with the moment from which it counts.
#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    born: Now,
    seconds: u32,
    /// When the first of the signatures behind it expires, in seconds of the wall clock.
    signed_until: u32,
}

impl Lifetime {
    /// A wall clock set back by more than this was wrong before, or is now. Either way, what was
    /// judged by it is judged again.
    const TOLERATED_STEP_BACK_MS: i64 = 60_000;
    /// How long expired data may stand in, and the TTL that it gets (RFC 8767 §4 and §5).
    const MAX_STALE_MS: i64 = 86_400_000;
    const STALE_TTL: u32 = 30;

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

    /// The lifetime that expired data may be given with, if any. That never passes a signature, and
    /// data with a TTL of zero was never meant to be kept (RFC 8767 §7).
    pub fn as_stale(self, now: Now) -> Option<Self> {
        let signed_for = self.signed_until.checked_sub(now.serial()).filter(|&left| left > 0)?;
        let is_usable = self.seconds > 0
            && now.wall_ms - self.born.wall_ms >= -Self::TOLERATED_STEP_BACK_MS
            && self.remaining_ms(now) > -Self::MAX_STALE_MS;
        is_usable.then(|| now.lasting(Self::STALE_TTL.min(signed_for)))
    }

    /// Whether it ends after `other`.
    pub fn outlasts(self, other: Self) -> bool {
        // Neither can be judged at a moment before it began.
        let later =
            std::cmp::max_by_key(self.born, other.born, |now| (now.monotonic_us, now.wall_ms));
        self.remaining_ms(later) > other.remaining_ms(later)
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
        let first = if self.outlasts(other) { other } else { self };
        Self { signed_until: self.signed_until.min(other.signed_until), ..first }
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
    fn stale_data_ends_with_any_signature_behind_it_or_after_a_day() {
        let born = at(0, 5000);
        let stale_ttl = |lifetime: Lifetime, age| {
            let now = at(age, 5000 + age);
            lifetime.as_stale(now).map(|stale| stale.ttl(now))
        };
        let signed = born.lasting(10).min(born.signed_for(100)).min(born.lasting(5));
        assert_eq!([20, 90, 100].map(|age| stale_ttl(signed, age)), [Some(30), Some(10), None]);
        assert_eq!([86_000, 86_410].map(|age| stale_ttl(born.lasting(10), age)), [Some(30), None]);
        assert_eq!(stale_ttl(born.lasting(0), 1), None);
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
