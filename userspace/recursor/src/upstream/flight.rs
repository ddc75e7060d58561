//! A query that has been sent and may yet be answered. It stays open for as long as anyone holds it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::Question;

use super::{Exchange, Query, Reply, TransportError, Upstream, transport};
use crate::budget::DEADLINE;
use crate::statistics::count;

type Pending = BoxFuture<'static, Exchange>;

/// The latest flight of each query.
pub(super) type Flights = HashMap<Query, (Arc<Details>, WeakShared<Pending>)>;

pub(super) struct Details {
    query: Query,
    /// Whose health the outcome bears on. A forwarder's bears on no zone's.
    zone: Option<Question>,
    sent: Duration,
    due: Duration,
    is_overdue: AtomicBool,
    /// The server has replied, and is being asked again over TCP or without EDNS.
    is_falling_back: AtomicBool,
}

#[derive(Clone)]
pub(crate) struct Flight {
    details: Arc<Details>,
    pub(crate) reply: Shared<Pending>,
}

impl Flight {
    pub(crate) fn due(&self) -> Duration {
        self.details.due
    }

    pub(crate) fn is_falling_back(&self) -> bool {
        self.details.is_falling_back.load(Relaxed)
    }
}

/// Takes a flight off the books when it ends or is dropped.
struct Registration {
    upstream: Arc<Upstream>,
    details: Arc<Details>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.upstream.counters.open_queries.fetch_sub(1, Relaxed);
        let mut flights = self.upstream.flights.lock();
        let query = &self.details.query;
        if flights.get(query).is_some_and(|(latest, _)| Arc::ptr_eq(latest, &self.details)) {
            flights.remove(query);
        }
    }
}

impl Upstream {
    /// The same query, if it is on its way and not overdue. A second copy would only double a
    /// forger's chances (RFC 5452 §5).
    pub(crate) fn join(&self, query: &Query, now: Duration) -> Option<Flight> {
        let flights = self.flights.lock();
        let (details, reply) = flights.get(query).filter(|(details, _)| now < details.due)?;
        Some(Flight { details: Arc::clone(details), reply: reply.upgrade()? })
    }

    pub(crate) fn send(
        self: &Arc<Self>,
        query: Query,
        zone: Option<Question>,
        timeout: Duration,
    ) -> Flight {
        let sent = self.now();
        let details = Arc::new(Details {
            query,
            zone,
            sent,
            due: sent + timeout,
            is_overdue: false.into(),
            is_falling_back: false.into(),
        });
        self.counters.open_queries.fetch_add(1, Relaxed);
        let registration =
            Registration { upstream: Arc::clone(self), details: Arc::clone(&details) };
        let reply = async move {
            let Registration { upstream, details } = &registration;
            upstream.exchange(details).await
        };
        let reply = reply.boxed().shared();
        if let Some(weak) = reply.downgrade() {
            self.flights.lock().insert(details.query.clone(), (Arc::clone(&details), weak));
        }
        Flight { details, reply }
    }

    /// Notes that `flight` has missed its time-out. With `has_room`, it may stay open after its
    /// holders have gone, to learn whether the server is merely slow.
    pub(crate) fn note_overdue(&self, flight: &Flight, has_room: bool) {
        let Details { query, zone, sent, is_overdue, .. } = &*flight.details;
        if flight.is_falling_back() || is_overdue.swap(true, Relaxed) {
            return;
        }
        let now = self.now();
        count(&self.counters.timeouts);
        if let Some(zone) = zone {
            self.zones.note_timeout(zone, *sent, now);
        }
        if self.servers.note_silence(query, *sent, now) && has_room {
            self.keep_open(flight.reply.clone());
        }
    }

    /// Finds out in the background whether a silent server is back.
    pub(crate) fn probe(self: &Arc<Self>, query: Query, zone: Option<Question>) {
        self.servers.note_probe(query.server, self.now());
        self.keep_open(self.send(query, zone, Duration::ZERO).reply);
    }

    /// Sends a query whose answer is of no interest, and says nothing of the server.
    pub(crate) fn send_and_forget(self: &Arc<Self>, query: Query) {
        let upstream = Arc::clone(self);
        self.keep_open(async move { upstream.udp(&query, true).await });
    }

    fn keep_open<T>(&self, reply: impl Future<Output = T> + Send + 'static) {
        let clock = Arc::clone(&self.clock);
        self.network.spawn(async move { drop(clock.timeout(DEADLINE, reply).await) }.boxed());
    }

    async fn exchange(&self, details: &Details) -> Exchange {
        let result = self.with_fallbacks(details).await;
        match (&result, &details.zone) {
            (
                Ok(Reply { rcode: ResponseCode::NoError | ResponseCode::NXDomain, .. }),
                Some(zone),
            ) => {
                self.zones.note_reply(zone);
            }
            (Ok(_), _) => {}
            (Err(TransportError::Local(cause)), _) => self.note_local_fault(cause),
            (Err(_), _) => _ = self.servers.note_silence(&details.query, details.sent, self.now()),
        }
        result.map(Arc::new)
    }

    async fn with_fallbacks(&self, details: &Details) -> Result<Reply, TransportError> {
        let query = &details.query;
        let mut reply = self.udp(query, true).await?;
        // Each try has its own port and ID, so even a late reply gives a true round trip.
        let now = self.now();
        let rtt = now.saturating_sub(details.sent);
        self.servers.note_reply(query.server, rtt, now);
        self.counters.round_trip.observe(rtt, 1);
        details.is_falling_back.store(true, Relaxed);

        // RFC 6891 §7. This is not remembered, so a forged error cannot switch DNSSEC off.
        let is_rejected = matches!(reply.rcode, ResponseCode::FormErr | ResponseCode::NotImp);
        let edns = reply.has_edns || !is_rejected;
        if !edns {
            reply = self.udp(query, edns).await?;
        }
        if reply.truncated {
            count(&self.counters.queries);
            reply = transport::tcp(&*self.network, query, edns).await?;
        }
        Ok(reply)
    }

    async fn udp(&self, query: &Query, edns: bool) -> Result<Reply, TransportError> {
        count(&self.counters.queries);
        transport::udp(&*self.network, query, edns).await
    }
}
