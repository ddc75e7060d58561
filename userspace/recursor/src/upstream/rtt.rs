//! Round-trip times, and the time-outs that follow from them.
//!
//! A time-out only says when to try elsewhere: a reply that comes later still counts. So one that
//! is too short costs a spare query and no more, and these are tighter than TCP's.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// One server's smoothed round trip and its variance (RFC 6298 §2).
#[derive(Clone, Copy, Debug)]
pub(super) struct Rtt {
    pub(super) smoothed: Duration,
    variance: Duration,
}

impl Rtt {
    const MIN_MARGIN: Duration = ms(50);
    const MAX_MARGIN: Duration = ms(1000);

    pub(super) fn new(sample: Duration) -> Self {
        Self { smoothed: sample, variance: sample / 4 }
    }

    pub(super) fn updated(self, sample: Duration) -> Self {
        Self {
            smoothed: (self.smoothed * 3 + sample) / 4,
            variance: (self.variance * 3 + self.smoothed.abs_diff(sample)) / 4,
        }
    }

    pub(super) fn timeout(self) -> Duration {
        let margin = (self.variance * 4).max(self.smoothed / 4);
        self.smoothed + margin.clamp(Self::MIN_MARGIN, Self::MAX_MARGIN)
    }
}

/// What this host's link has shown so far, by which a server that has never replied is judged.
pub(super) struct Link {
    /// The latest first replies. Each server counts once, lest one busy neighbour decide.
    first_contacts: VecDeque<Duration>,
    pub(super) typical_rtt: Duration,
    pub(super) timeout: Duration,
    /// For IPv4 and IPv6, the queries in a row that got no reply.
    unanswered: [u32; 2],
}

impl Default for Link {
    /// A family has to prove itself, since many hosts have an IPv6 address and no way out.
    fn default() -> Self {
        Self {
            first_contacts: VecDeque::new(),
            typical_rtt: ms(100),
            timeout: ms(400),
            unanswered: [1; 2],
        }
    }
}

impl Link {
    const SAMPLES: usize = 32;
    const MIN_TIMEOUT: Duration = ms(150);
    const MAX_TIMEOUT: Duration = ms(2000);

    /// Quantiles, because a few servers are very slow for reasons of their own.
    pub(super) fn note_first_contact(&mut self, rtt: Duration) {
        self.first_contacts.truncate(Self::SAMPLES - 1);
        self.first_contacts.push_front(rtt);
        let mut sorted = Vec::from(self.first_contacts.clone());
        sorted.sort_unstable();
        let last = sorted.len() - 1;
        self.typical_rtt = sorted[last / 2];
        self.timeout = (sorted[last * 3 / 4] * 3 / 2).clamp(Self::MIN_TIMEOUT, Self::MAX_TIMEOUT);
    }

    pub(super) fn note_reply(&mut self, server: SocketAddr) {
        self.unanswered[usize::from(server.is_ipv6())] = 0;
    }

    pub(super) fn note_silence(&mut self, server: SocketAddr) {
        let unanswered = &mut self.unanswered[usize::from(server.is_ipv6())];
        *unanswered = (*unanswered + 1).min(8);
    }

    /// What is held against `server` because others of its address family are silent.
    pub(super) fn family_penalty(&self, server: SocketAddr) -> Duration {
        ms(100) * self.unanswered[usize::from(server.is_ipv6())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_out_follows_the_round_trip_and_its_variance() {
        let after = |samples: [u64; 2]| {
            let all = samples.into_iter().cycle().take(40).map(ms);
            all.fold(Rtt::new(ms(400)), Rtt::updated).timeout()
        };
        assert!((ms(490)..ms(510)).contains(&after([400, 400])));
        assert!(after([300, 500]) > ms(800));
        assert!(after([3300, 3300]) > ms(3300) && after([1, 1]) < ms(60));
    }

    #[test]
    fn a_stranger_is_judged_by_the_link_and_not_by_its_slowest_server() {
        let timeout_after = |samples: &[u64]| {
            let mut link = Link::default();
            samples.iter().for_each(|&sample| link.note_first_contact(ms(sample)));
            link.timeout
        };
        assert_eq!(timeout_after(&[10, 3300, 20, 15]), Link::MIN_TIMEOUT);
        assert!(timeout_after(&[700, 650, 720]) > ms(900));
    }
}
