//! The way to each server: whether a query gets a reply, and how long that takes.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use crate::dns::Type;
use crate::scenario::Condition;

/// Uneven, so that concurrent resolutions overtake each other.
const NEAR_ROUND_TRIP_MS: Range<u64> = 1..8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

/// What becomes of one query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Answered {
        round_trip: Duration,
    },
    /// By chance. The next may get through.
    Lost {
        round_trip: Duration,
    },
    /// The server is down, or never answers this type.
    Ignored,
}

#[derive(Clone, Copy, Default)]
struct Link {
    condition: Condition,
    /// The end of the latest outage, past or to come. Times here count from the start of the run.
    up_since: Duration,
}

pub(crate) struct Links {
    links: HashMap<Ipv4Addr, Link>,
    rng: Rng,
}

impl Links {
    pub(super) fn new() -> Self {
        Self { links: HashMap::new(), rng: Rng::with_seed(0) }
    }

    /// Whether any server has been given a condition, at any time in this run.
    pub(crate) fn are_troubled(&self) -> bool {
        !self.links.is_empty()
    }

    fn link(&self, server: Ipv4Addr) -> Link {
        self.links.get(&server).copied().unwrap_or_default()
    }

    pub(super) fn condition(&self, server: Ipv4Addr) -> Condition {
        self.link(server).condition
    }

    pub(super) fn set(&mut self, server: Ipv4Addr, condition: Condition, now: Duration) {
        let old = self.link(server);
        let up_since = match condition {
            Condition { is_dead: true, .. } => Duration::MAX,
            Condition { outage_seconds: seconds @ 1.., .. } => {
                now + Duration::from_secs(seconds.into())
            }
            // For the type that it ignored, an outage ends here.
            _ if old.condition.ignored_type.is_some() => now,
            _ => old.up_since.min(now),
        };
        self.links.insert(server, Link { condition, up_since });
    }

    /// Whether `server` answers queries for `qtype` from `time` on, however slow or lossy the way.
    pub(crate) fn is_up_from(&self, server: Ipv4Addr, qtype: Type, time: Duration) -> bool {
        let Link { condition, up_since } = self.link(server);
        up_since <= time && condition.ignored_type != Some(qtype)
    }

    pub(super) fn carry(
        &mut self,
        server: Ipv4Addr,
        qtype: Type,
        transport: Transport,
        now: Duration,
    ) -> Fate {
        if !self.is_up_from(server, qtype, now) {
            return Fate::Ignored;
        }
        let Condition { delay_ms, jitter_ms, loss_percent, .. } = self.condition(server);
        let extra_ms = u64::from(delay_ms) + self.rng.u64(..=u64::from(jitter_ms));
        let round_trip = Duration::from_millis(self.rng.u64(NEAR_ROUND_TRIP_MS) + extra_ms);
        match transport {
            // The handshake takes a round trip of its own, and TCP mends its own losses.
            Transport::Tcp => Fate::Answered { round_trip: 2 * round_trip },
            Transport::Udp if self.rng.u8(..100) < loss_percent => Fate::Lost { round_trip },
            Transport::Udp => Fate::Answered { round_trip },
        }
    }
}
