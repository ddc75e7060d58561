//! Exchanges with other servers, and what they have shown of themselves.

mod flight;
mod query;
mod records;
mod reply;
mod rtt;
mod seats;
mod servers;
mod transport;
mod zones;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;
use rootsentry_dnssec::Now;

pub(crate) use self::flight::Flight;
use self::flight::Flights;
pub(crate) use self::query::Query;
pub(crate) use self::reply::Reply;
pub(crate) use self::seats::Seat;
use self::seats::Seats;
pub(crate) use self::servers::Assessment;
use self::servers::Servers;
pub(crate) use self::transport::TransportError;
use self::zones::Zones;
pub(crate) use self::zones::{Health, ZoneType};
use crate::name_key::NameKey;
use crate::statistics::{Counters, count};
use crate::world::{Clock, Network};

/// One subject is logged no more often than this.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// A reply, with when it came.
pub(crate) type Exchange = Result<(Arc<Reply>, Now), TransportError>;

pub(crate) struct Upstream {
    pub(crate) network: Arc<dyn Network>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) servers: Servers,
    pub(crate) zones: Zones,
    pub(crate) seats: Seats,
    pub(crate) counters: Counters,
    flights: Mutex<Flights>,
    digester: RandomState,
    /// By the routed zone that it was about, if it was not about this host.
    last_logged: Mutex<HashMap<Option<NameKey>, Duration>>,
}

impl Upstream {
    pub(crate) fn new(network: Arc<dyn Network>, clock: Arc<dyn Clock>) -> Self {
        Self {
            network,
            clock,
            servers: Servers::new(),
            zones: Zones::new(),
            seats: Seats::default(),
            counters: Counters::default(),
            flights: Mutex::default(),
            digester: RandomState::default(),
            last_logged: Mutex::default(),
        }
    }

    /// The monotonic clock.
    pub(crate) fn now(&self) -> Duration {
        self.clock.now().monotonic()
    }

    pub(crate) fn forget(&self) {
        self.servers.forget();
        self.zones.forget();
    }

    /// Whether it is time to log a problem with the route of `zone`, or else with this host.
    pub(crate) fn may_log(&self, zone: Option<&NameKey>) -> bool {
        let now = self.now();
        let mut last_logged = self.last_logged.lock();
        let is_due = last_logged.get(&zone.cloned()).is_none_or(|&last| now >= last + LOG_INTERVAL);
        if is_due {
            last_logged.insert(zone.cloned(), now);
        }
        is_due
    }

    fn note_local_fault(&self, cause: &io::Error) {
        count(&self.counters.local_faults);
        if self.may_log(None) {
            tracing::warn!(
                "this host cannot send queries: {cause}; raise its limit on open files or memory"
            );
        }
    }
}
