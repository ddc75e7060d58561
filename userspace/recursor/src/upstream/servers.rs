//! How each server has behaved lately, and which to ask next.

use std::net::SocketAddr;
use std::time::Duration;

use hickory_proto::rr::Name;
use quick_cache::sync::Cache;
use rootsentry_dnssec::Now;

const REMEMBERED_SERVERS: usize = 20_000;
/// After this long a dead or lame server gets a fresh chance.
const MEMORY: Duration = Duration::from_secs(300);
/// What a stranger is taken for: good enough to be tried when the known ones are far away.
const ASSUMED_RTT: Duration = Duration::from_millis(120);
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
const MIN_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct History {
    smoothed_rtt: Duration,
    /// Queries in a row that got no reply.
    failures: u32,
    updated: Now,
}

pub(crate) struct Servers {
    histories: Cache<SocketAddr, History>,
    lame: Cache<(SocketAddr, Name), Now>,
}

impl Servers {
    pub(super) fn new() -> Self {
        Self { histories: Cache::new(REMEMBERED_SERVERS), lame: Cache::new(REMEMBERED_SERVERS / 4) }
    }

    pub(crate) fn forget(&self) {
        self.histories.clear();
        self.lame.clear();
    }

    fn history(&self, server: SocketAddr, now: Now) -> Option<History> {
        self.histories.get(&server).filter(|history| now.since(history.updated) < MEMORY)
    }

    fn history_or_assumed(&self, server: SocketAddr, now: Now) -> History {
        self.history(server, now).unwrap_or(History {
            smoothed_rtt: ASSUMED_RTT,
            failures: 0,
            updated: now,
        })
    }

    pub(super) fn note_reply(&self, server: SocketAddr, rtt: Duration, now: Now) {
        let smoothed_rtt =
            self.history(server, now).map_or(rtt, |old| (old.smoothed_rtt * 3 + rtt) / 4);
        self.histories.insert(server, History { smoothed_rtt, failures: 0, updated: now });
    }

    pub(super) fn note_failure(&self, server: SocketAddr, now: Now) {
        let old = self.history_or_assumed(server, now);
        self.histories
            .insert(server, History { failures: (old.failures + 1).min(4), updated: now, ..old });
    }

    /// Notes that `server` does not serve `zone`, though it was said to.
    pub(crate) fn note_lame(&self, server: SocketAddr, zone: &Name, now: Now) {
        self.lame.insert((server, zone.clone()), now);
    }

    /// How long to wait for a reply. It doubles with each failure.
    pub(super) fn timeout(&self, server: SocketAddr, now: Now) -> Duration {
        self.history(server, now).map_or(FIRST_TIMEOUT, |history| {
            ((history.smoothed_rtt * 3).max(MIN_TIMEOUT) * (1 << history.failures)).min(MAX_TIMEOUT)
        })
    }

    /// Lower is better. The jitter spreads load over servers that are about equally near.
    pub(crate) fn cost(&self, server: SocketAddr, zone: &Name, now: Now) -> Duration {
        let is_lame =
            self.lame.get(&(server, zone.clone())).is_some_and(|at| now.since(at) < MEMORY);
        let History { smoothed_rtt, failures, .. } = self.history_or_assumed(server, now);
        let jitter = Duration::from_micros(fastrand::u64(..20_000));
        smoothed_rtt + jitter + Duration::from_secs((failures + 2 * u32::from(is_lame)).into())
    }
}
