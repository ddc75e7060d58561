//! How each server has behaved lately. Times are readings of the monotonic clock.

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::quality::RandomState;
use hickory_proto::rr::{Name, RecordType};
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::Query;
use super::rtt::{Link, Rtt};

const REMEMBERED_SERVERS: usize = 20_000;
/// A server that nobody has asked for this long is a stranger again.
const MEMORY: Duration = Duration::from_secs(900);
const LAME_MEMORY: Duration = Duration::from_secs(300);
/// The pause between probes is as long as the silence so far, within these bounds.
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(60);
/// How often one of a server's overdue queries is kept open, though nobody needs its answer. This
/// is how soon a dead zone is found to be back, if it has come back slow.
const WATCH_INTERVAL: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Default)]
struct History {
    rtt: Option<Rtt>,
    last_reply: Option<Duration>,
    silence: Option<Silence>,
    /// When a reply last ended a silence of several rounds.
    came_back: Option<Duration>,
    updated: Duration,
}

/// A run of queries with no reply.
#[derive(Clone, Copy)]
struct Silence {
    since: Duration,
    /// Queries that were open together count as one round.
    rounds: u32,
    last_round: Duration,
    last_probe: Duration,
    last_watch: Option<Duration>,
    /// The one type that it has been about, if the server may merely ignore that type
    /// (RFC 8906 §3.1.2).
    only_type: Option<RecordType>,
}

/// What to expect of a server.
#[derive(Clone, Copy)]
pub(crate) struct Assessment {
    pub(crate) timeout: Duration,
    /// Lower is better.
    pub(crate) cost: Duration,
    /// How long it has been silent, if that is more than a lost packet would explain.
    pub(crate) silent_for: Option<Duration>,
    /// When it last ended such a silence.
    pub(crate) came_back: Option<Duration>,
    pub(crate) is_lame: bool,
    pub(crate) is_probe_due: bool,
}

type ByServer<V> = Cache<SocketAddr, V, UnitWeighter, RandomState>;

fn by_server<V: Clone>(capacity: usize) -> ByServer<V> {
    let hasher = RandomState::default();
    Cache::with(capacity, capacity as u64, UnitWeighter, hasher, DefaultLifecycle::default())
}

pub(crate) struct Servers {
    histories: ByServer<History>,
    lame: ByServer<Vec<(Name, Duration)>>,
    link: Mutex<Link>,
}

impl Servers {
    pub(super) fn new() -> Self {
        Self {
            histories: by_server(REMEMBERED_SERVERS),
            lame: by_server(REMEMBERED_SERVERS / 16),
            link: Mutex::default(),
        }
    }

    pub(super) fn forget(&self) {
        self.histories.clear();
        self.lame.clear();
        *self.link.lock() = Link::default();
    }

    fn history(&self, server: SocketAddr, now: Duration) -> History {
        let history = self.histories.get(&server).filter(|history| now < history.updated + MEMORY);
        history.unwrap_or_default()
    }

    pub(super) fn note_reply(&self, server: SocketAddr, sample: Duration, now: Duration) {
        let History { rtt: known, silence, came_back, .. } = self.history(server, now);
        let came_back = silence.filter(|silence| silence.rounds > 1).map(|_| now).or(came_back);
        let rtt = Some(known.map_or(Rtt::new(sample), |rtt| rtt.updated(sample)));
        self.histories.insert(
            server,
            History { rtt, last_reply: Some(now), silence: None, came_back, updated: now },
        );
        let mut link = self.link.lock();
        link.note_reply(server);
        if known.is_none() {
            link.note_first_contact(sample);
        }
    }

    /// Notes that a query from `sent` has had no reply. Returns whether to keep listening for one
    /// all the same, which is how a slow server is told from a dead one.
    pub(super) fn note_silence(&self, query: &Query, sent: Duration, now: Duration) -> bool {
        let server = query.server;
        let qtype = query.question.qtype;
        let history = self.history(server, now);
        // It has answered something else since, so it ignores this question or lost this packet.
        if history.last_reply.is_some_and(|reply| reply > sent) {
            return false;
        }
        // Hardly a server ignores A, and a stranger has not shown that it answers anything.
        let only_type = (qtype != RecordType::A && history.rtt.is_some()).then_some(qtype);
        let first = Silence {
            since: sent,
            rounds: 0,
            last_round: sent,
            last_probe: now,
            last_watch: None,
            only_type,
        };
        let mut silence = Silence { last_probe: now, ..history.silence.unwrap_or(first) };
        silence.only_type = silence.only_type.filter(|&only| only == qtype);
        if sent >= silence.last_round {
            silence.rounds = silence.rounds.saturating_add(1);
            silence.last_round = now;
            self.link.lock().note_silence(server);
        }
        let watches = silence.last_watch.is_none_or(|last| now >= last + WATCH_INTERVAL);
        if watches {
            silence.last_watch = Some(now);
        }
        self.histories.insert(server, History { silence: Some(silence), updated: now, ..history });
        watches
    }

    pub(super) fn note_probe(&self, server: SocketAddr, now: Duration) {
        let history = self.history(server, now);
        let silence = history.silence.map(|silence| Silence { last_probe: now, ..silence });
        self.histories.insert(server, History { silence, updated: now, ..history });
    }

    /// Notes that `server` does not serve `zone`, though it was said to.
    pub(crate) fn note_lame(&self, server: SocketAddr, zone: &Name, now: Duration) {
        const ZONES_A_SERVER: usize = 16;
        let mut zones = self.lame.get(&server).unwrap_or_default();
        zones.retain(|(known, _)| known != zone);
        zones.truncate(ZONES_A_SERVER - 1);
        zones.insert(0, (zone.clone(), now));
        self.lame.insert(server, zones);
    }

    pub(crate) fn stranger_timeout(&self) -> Duration {
        self.link.lock().timeout
    }

    pub(crate) fn assess(
        &self,
        server: SocketAddr,
        zone: &Name,
        qtype: RecordType,
        now: Duration,
    ) -> Assessment {
        let History { rtt, silence, came_back, .. } = self.history(server, now);
        let silence = silence.filter(|silence| silence.only_type.is_none_or(|only| only == qtype));
        let lame = self.lame.get(&server).unwrap_or_default();
        let link = self.link.lock();
        let timeout = rtt.map_or(link.timeout, Rtt::timeout);
        let length = |silence: Silence| now.saturating_sub(silence.since);
        // The jitter spreads load over servers that are about equally near.
        let jitter = Duration::from_micros(fastrand::u64(..20_000));
        let distance = rtt.map_or(link.typical_rtt, |rtt| rtt.smoothed);
        Assessment {
            timeout,
            cost: distance
                + jitter
                + link.family_penalty(server)
                + silence.map_or(Duration::ZERO, |s| timeout * s.rounds.min(16)),
            silent_for: silence.filter(|silence| silence.rounds > 1 || rtt.is_none()).map(length),
            came_back,
            is_lame: lame.iter().any(|(known, at)| known == zone && now < *at + LAME_MEMORY),
            is_probe_due: silence.is_some_and(|silence| {
                let so_far = silence.last_probe.saturating_sub(silence.since);
                now >= silence.last_probe + so_far.clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL)
            }),
        }
    }
}
