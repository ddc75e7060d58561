//! Exchanges with other servers.

mod query;
mod reply;
mod servers;
mod transport;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hickory_proto::op::ResponseCode;
use parking_lot::Mutex;
use rootsentry_dnssec::Lifetime;

pub(crate) use self::query::Query;
pub(crate) use self::reply::Reply;
use self::servers::Servers;
pub(crate) use self::transport::TransportError;
use crate::merge::Merger;
use crate::world::{Clock, Network};

const TCP_TIMEOUT: Duration = Duration::from_secs(4);
/// A fault of this host is logged once in this many seconds.
const LOG_INTERVAL: u32 = 60;

pub(crate) type Exchange = Result<Arc<Reply>, TransportError>;

pub(crate) struct Upstream {
    network: Arc<dyn Network>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) servers: Servers,
    /// Two identical queries in flight would double a forger's chances (RFC 5452 §5).
    in_flight: Merger<Query, Exchange>,
    log_pause: Mutex<Option<Lifetime>>,
}

impl Upstream {
    pub(crate) fn new(network: Arc<dyn Network>, clock: Arc<dyn Clock>) -> Self {
        let servers = Servers::new();
        Self { network, clock, servers, in_flight: Merger::default(), log_pause: Mutex::default() }
    }

    pub(crate) async fn exchange(&self, query: &Query) -> Exchange {
        let attempt = async || {
            self.with_fallbacks(query).await.map(Arc::new).inspect_err(|error| match error {
                TransportError::Local(cause) => self.log_local_fault(cause),
                _ => self.servers.note_failure(query.server, self.clock.now()),
            })
        };
        self.in_flight.run(query.clone(), attempt).await
    }

    /// Sends a query whose answer is of no interest.
    pub(crate) fn send_and_forget(self: &Arc<Self>, query: Query) {
        let upstream = Arc::clone(self);
        self.network.spawn(async move { drop(upstream.udp(&query, true).await) }.boxed());
    }

    async fn with_fallbacks(&self, query: &Query) -> Result<Reply, TransportError> {
        let start = self.clock.now();
        let mut reply = self.udp(query, true).await?;
        let now = self.clock.now();
        self.servers.note_reply(query.server, now.since(start), now);
        // RFC 6891 §7. This is not remembered, so a forged error cannot switch DNSSEC off.
        let is_rejected = matches!(reply.rcode, ResponseCode::FormErr | ResponseCode::NotImp);
        let edns = reply.has_edns || !is_rejected;
        if !edns {
            reply = self.udp(query, edns).await?;
        }
        if !reply.truncated {
            return Ok(reply);
        }
        let reply = self.clock.timeout(TCP_TIMEOUT, transport::tcp(&*self.network, query, edns));
        reply.await.unwrap_or_else(|| Err(io::Error::from(io::ErrorKind::TimedOut).into()))
    }

    async fn udp(&self, query: &Query, edns: bool) -> Result<Reply, TransportError> {
        let timeout = self.servers.timeout(query.server, self.clock.now());
        let reply = self.clock.timeout(timeout, transport::udp(&*self.network, query, edns));
        reply.await.unwrap_or(Err(TransportError::TimedOut))
    }

    fn log_local_fault(&self, cause: &io::Error) {
        let now = self.clock.now();
        let mut pause = self.log_pause.lock();
        if pause.is_none_or(|pause| !pause.is_live(now)) {
            *pause = Some(now.lasting(LOG_INTERVAL));
            tracing::warn!(
                "this host cannot send queries: {cause}; raise its limit on open files or memory"
            );
        }
    }
}
