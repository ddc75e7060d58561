//! When to fetch a zone's keys again (RFC 5011 §2.3).

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use crate::tracker::KeySignature;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// What the last validated DNSKEY set allows for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Schedule {
    /// The lesser of its original TTL and the time that its signatures had left.
    horizon: Duration,
}

impl Schedule {
    pub fn of(signatures: &[KeySignature], now: Timestamp) -> Self {
        let horizons = signatures
            .iter()
            .map(|signature| signature.original_ttl.min(signature.expiration.duration_since(now)));
        Self {
            horizon: horizons.min().unwrap_or_default().max(SignedDuration::ZERO).unsigned_abs(),
        }
    }

    /// `jitter` is a random number from 0 to 1, which keeps a fleet from asking in step.
    pub fn refresh_in(self, jitter: f64) -> Duration {
        jittered((self.horizon / 2).min(15 * DAY), jitter)
    }

    pub fn retry_in(self, jitter: f64) -> Duration {
        jittered((self.horizon / 10).min(DAY), jitter)
    }
}

/// Up to a tenth sooner, but never under the hour that the RFC sets as the least.
fn jittered(interval: Duration, jitter: f64) -> Duration {
    interval.mul_f64(1.0 - jitter / 10.0).max(HOUR.mul_f64(1.0 + jitter / 10.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_intervals_of_section_2_3() {
        let intervals = |horizon| {
            let schedule = Schedule { horizon };
            (schedule.refresh_in(0.0), schedule.retry_in(0.0))
        };
        assert_eq!(intervals(Duration::ZERO), (HOUR, HOUR));
        assert_eq!(intervals(2 * DAY), (DAY, 2 * DAY / 10));
        assert_eq!(intervals(90 * DAY), (15 * DAY, DAY));
        assert_eq!(Schedule { horizon: 20 * DAY }.refresh_in(1.0), 9 * DAY);
        assert!(Schedule::default().retry_in(1.0) > HOUR);
    }
}
