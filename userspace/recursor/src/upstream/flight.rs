//! A query that has been sent and may yet be answered. It stays open for as long as anyone holds it.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::Now;

use super::{Exchange, Query, Reply, TransportError, Upstream, ZoneType, transport};
use crate::budget::DEADLINE;
use crate::statistics::count;

type Pending = BoxFuture<'static, Exchange>;

/// The latest flight of each query, by the query's digest.
pub(super) type Flights = HashMap<u64, (Arc<Details>, WeakShared<Pending>)>;

pub(super) struct Details {
    query: Query,
    digest: u64,
    /// Whose health the outcome bears on. A forwarder's bears on no zone's.
    zone: Option<ZoneType>,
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
        if let Entry::Occupied(latest) = self.upstream.flights.lock().entry(self.details.digest)
            && Arc::ptr_eq(&latest.get().0, &self.details)
        {
            latest.remove();
        }
    }
}

impl Upstream {
    /// Joins the same query, if it is on its way and not overdue. A second copy would only double a
    /// forger's chances (RFC 5452 §5). Otherwise sends it, unless `permit` fails.
    pub(crate) fn join_or_send<E>(
        self: &Arc<Self>,
        query: Query,
        zone: Option<ZoneType>,
        timeout: Duration,
        now: Duration,
        permit: impl FnOnce() -> Result<(), E>,
    ) -> Result<Flight, E> {
        let digest = self.digester.hash_one(&query);
        if let Some((details, reply)) = self.flights.lock().get(&digest)
            && now < details.due
            && details.query == query
            && let Some(reply) = reply.upgrade()
        {
            return Ok(Flight { details: Arc::clone(details), reply });
        }
        permit()?;
        Ok(self.send(query, digest, zone, timeout, now))
    }

    fn send(
        self: &Arc<Self>,
        query: Query,
        digest: u64,
        zone: Option<ZoneType>,
        timeout: Duration,
        sent: Duration,
    ) -> Flight {
        let details = Arc::new(Details {
            query,
            digest,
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
            self.flights.lock().insert(digest, (Arc::clone(&details), weak));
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
    pub(crate) fn probe(self: &Arc<Self>, query: Query, zone: Option<ZoneType>) {
        let now = self.now();
        let digest = self.digester.hash_one(&query);
        self.servers.note_probe(query.server, now);
        self.keep_open(self.send(query, digest, zone, Duration::ZERO, now).reply);
    }

    /// Sends a query whose answer is of no interest, and says nothing of the server.
    pub(crate) fn send_and_forget(self: &Arc<Self>, query: Query) {
        let upstream = Arc::clone(self);
        self.keep_open(async move { upstream.ask(&query, true).await });
    }

    fn keep_open<T>(&self, reply: impl Future<Output = T> + Send + 'static) {
        let clock = Arc::clone(&self.clock);
        self.network.spawn(async move { drop(clock.timeout(DEADLINE, reply).await) }.boxed());
    }

    async fn exchange(&self, details: &Details) -> Exchange {
        let result = self.with_fallbacks(details).await;
        match (&result, &details.zone) {
            (
                Ok((Reply { rcode: ResponseCode::NoError | ResponseCode::NXDomain, .. }, _)),
                Some(zone),
            ) => {
                self.zones.note_reply(zone);
            }
            (Ok(_), _) => {}
            (Err(TransportError::Local(cause)), _) => self.note_local_fault(cause),
            (Err(_), _) => _ = self.servers.note_silence(&details.query, details.sent, self.now()),
        }
        result.map(|(reply, received)| (reply.into(), received))
    }

    async fn with_fallbacks(&self, details: &Details) -> Result<(Reply, Now), TransportError> {
        let query = &details.query;
        let mut reply = self.ask(query, true).await?;
        // Each try has its own port and ID, so even a late reply gives a true round trip.
        let mut received = self.clock.now();
        let now = received.monotonic();
        let rtt = now.saturating_sub(details.sent);
        self.servers.note_reply(query.server, rtt, now);
        self.counters.round_trip.observe(rtt, 1);
        details.is_falling_back.store(true, Relaxed);

        // RFC 6891 §7. This is not remembered, so a forged error cannot switch DNSSEC off.
        let is_rejected = matches!(reply.rcode, ResponseCode::FormErr | ResponseCode::NotImp);
        let edns = reply.has_edns || !is_rejected;
        if !edns {
            reply = self.ask(query, edns).await?;
            received = self.clock.now();
        }
        if reply.truncated {
            count(&self.counters.queries);
            reply = transport::stream(&*self.network, query, edns).await?;
            received = self.clock.now();
        }
        Ok((reply, received))
    }

    async fn ask(&self, query: &Query, edns: bool) -> Result<Reply, TransportError> {
        count(&self.counters.queries);
        match query.tls_name {
            Some(_) => transport::stream(&*self.network, query, edns).await,
            None => transport::udp(&*self.network, query, edns).await,
        }
    }
}
