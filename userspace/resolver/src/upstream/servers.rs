//! How each server has behaved lately, and which to ask next.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;
use quick_cache::sync::Cache;

const REMEMBERED_SERVERS: usize = 20_000;
/// After this long a dead or lame server gets a fresh chance.
const MEMORY: Duration = Duration::from_secs(300);
/// What a stranger is taken for: good enough to be tried when the known ones are far away.
const ASSUMED_RTT: Duration = Duration::from_millis(120);
const FIRST_PATIENCE: Duration = Duration::from_millis(500);
const MIN_PATIENCE: Duration = Duration::from_millis(250);
const MAX_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct Record {
    smoothed_rtt: Duration,
    /// Queries in a row that got no reply.
    silences: u32,
    updated: Instant,
}

pub(crate) struct Servers {
    records: Cache<SocketAddr, Record>,
    lame: Cache<(SocketAddr, Name), Instant>,
}

impl Servers {
    pub(super) fn new() -> Self {
        Self { records: Cache::new(REMEMBERED_SERVERS), lame: Cache::new(REMEMBERED_SERVERS / 4) }
    }

    pub(super) fn forget(&self) {
        self.records.clear();
        self.lame.clear();
    }

    fn record(&self, server: SocketAddr) -> Option<Record> {
        self.records.get(&server).filter(|record| record.updated.elapsed() < MEMORY)
    }

    pub(super) fn note_reply(&self, server: SocketAddr, rtt: Duration) {
        let smoothed_rtt = self.record(server).map_or(rtt, |old| (old.smoothed_rtt * 3 + rtt) / 4);
        self.records.insert(server, Record { smoothed_rtt, silences: 0, updated: Instant::now() });
    }

    pub(super) fn note_silence(&self, server: SocketAddr) {
        let (smoothed_rtt, silences) =
            self.record(server).map_or((ASSUMED_RTT, 0), |old| (old.smoothed_rtt, old.silences));
        let silences = (silences + 1).min(4);
        self.records.insert(server, Record { smoothed_rtt, silences, updated: Instant::now() });
    }

    /// Notes that `server` does not serve `zone`, though it was said to.
    pub(crate) fn note_lame(&self, server: SocketAddr, zone: &Name) {
        self.lame.insert((server, zone.clone()), Instant::now());
    }

    /// How long to wait for a reply. It doubles with each silence.
    pub(super) fn patience(&self, server: SocketAddr) -> Duration {
        self.record(server).map_or(FIRST_PATIENCE, |record| {
            ((record.smoothed_rtt * 3).max(MIN_PATIENCE) * (1 << record.silences)).min(MAX_PATIENCE)
        })
    }

    /// Lower is better. The jitter spreads load over servers that are about equally near.
    pub(crate) fn cost(&self, server: SocketAddr, zone: &Name) -> Duration {
        let is_lame =
            self.lame.get(&(server, zone.clone())).is_some_and(|at| at.elapsed() < MEMORY);
        let (rtt, silences) =
            self.record(server).map_or((ASSUMED_RTT, 0), |r| (r.smoothed_rtt, r.silences));
        let jitter = Duration::from_micros(fastrand::u64(..20_000));
        rtt + jitter + Duration::from_secs((silences + 2 * u32::from(is_lame)).into())
    }
}
