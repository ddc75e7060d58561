//! Zones whose servers have all stopped answering. This is kept for each type apart, since some
//! servers ignore one type and answer the rest (RFC 8906 §3.1.2).

use std::time::Duration;

use foldhash::quality::RandomState;
use hickory_proto::rr::RecordType;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use crate::name_key::NameKey;

const REMEMBERED_ZONES: usize = 8192;
const MEMORY: Duration = Duration::from_secs(300);
/// Time-outs in a row that loss alone would hardly explain.
const SILENT_AFTER_TIMEOUTS: u32 = 6;
/// No server is slow enough to be mistaken for dead after this, and still be of use to a client.
const DEAD_AFTER: Duration = Duration::from_secs(7);

/// A zone, with the type that it is asked for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct ZoneType {
    pub(crate) zone: NameKey,
    pub(crate) qtype: RecordType,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Answering,
    /// It gets few queries, however many clients wait for it (RFC 9520 §3.1).
    Silent,
    /// It also keeps nobody waiting.
    Dead,
}

impl Health {
    /// The time between two turns to send.
    fn pause(self) -> Duration {
        Duration::from_millis(match self {
            Self::Answering => 0,
            Self::Silent => 100,
            Self::Dead => 250,
        })
    }
}

#[derive(Clone, Copy)]
struct Silence {
    since: Duration,
    timeouts: u32,
    last_timeout: Duration,
    last_turn: Duration,
    has_had_second_chance: bool,
}

impl Silence {
    fn health(self) -> Health {
        match (self.timeouts >= SILENT_AFTER_TIMEOUTS, self.last_timeout >= self.since + DEAD_AFTER)
        {
            (false, _) => Health::Answering,
            (true, false) => Health::Silent,
            (true, true) => Health::Dead,
        }
    }
}

pub(crate) struct Zones(Cache<ZoneType, Silence, UnitWeighter, RandomState>);

impl Zones {
    pub(super) fn new() -> Self {
        let capacity = REMEMBERED_ZONES as u64;
        let hasher = RandomState::default();
        Self(Cache::with(
            REMEMBERED_ZONES,
            capacity,
            UnitWeighter,
            hasher,
            DefaultLifecycle::default(),
        ))
    }

    pub(super) fn forget(&self) {
        self.0.clear();
    }

    fn silence(&self, zone: &ZoneType, now: Duration) -> Option<Silence> {
        self.0.get(zone).filter(|silence| now < silence.last_timeout + MEMORY)
    }

    pub(super) fn note_reply(&self, zone: &ZoneType) {
        self.0.remove(zone);
    }

    pub(super) fn note_timeout(&self, zone: &ZoneType, sent: Duration, now: Duration) {
        let first = Silence {
            since: sent,
            timeouts: 0,
            last_timeout: now,
            last_turn: sent,
            has_had_second_chance: false,
        };
        let old = self.silence(zone, now).unwrap_or(first);
        self.0.insert(
            zone.clone(),
            Silence { timeouts: old.timeouts.saturating_add(1), last_timeout: now, ..old },
        );
    }

    /// One of the zone's servers answered another type at `came_back`, after a silence. Either an
    /// outage has ended or this type is ignored, so the count starts again, but only once.
    pub(crate) fn reconsider(&self, zone: &ZoneType, came_back: Duration, now: Duration) {
        let is_in_doubt = |old: &Silence| {
            old.health() == Health::Dead && came_back > old.since && !old.has_had_second_chance
        };
        if let Some(old) = self.silence(zone, now).filter(is_in_doubt) {
            let anew = Silence { since: now, timeouts: 0, has_had_second_chance: true, ..old };
            let _ = self.0.replace(zone.clone(), anew, true);
        }
    }

    pub(crate) fn health(&self, zone: &ZoneType, now: Duration) -> Health {
        self.silence(zone, now).map_or(Health::Answering, Silence::health)
    }

    /// Whether the caller may send now. Two threads may both be told yes, which does no harm.
    pub(crate) fn take_turn(&self, zone: &ZoneType, now: Duration) -> bool {
        let Some(silence) = self.silence(zone, now) else { return true };
        let is_due = now >= silence.last_turn + silence.health().pause();
        if is_due {
            // Not `insert`, which would undo a reply that has just come.
            let _ = self.0.replace(zone.clone(), Silence { last_turn: now, ..silence }, true);
        }
        is_due
    }
}
