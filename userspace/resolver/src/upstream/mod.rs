//! Exchanges with other servers.

pub(crate) mod reply;
pub(crate) mod servers;
mod transport;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use hickory_proto::op::ResponseCode;

pub(crate) use self::reply::Reply;
use self::servers::Servers;
use self::transport::Silence;
use crate::merge::Merger;
use crate::step::Question;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Query {
    pub(crate) server: SocketAddr,
    pub(crate) question: Question,
    pub(crate) recursion_desired: bool,
    pub(crate) checking_disabled: bool,
    /// Each list goes in an edns-key-tag option of its own.
    pub(crate) key_tags: Vec<Vec<u16>>,
}

#[derive(Clone)]
pub(crate) enum Exchange {
    Replied(Arc<Reply>),
    /// It may yet answer another try.
    TimedOut,
    Unusable,
}

pub(crate) struct Upstream {
    pub(crate) servers: Servers,
    /// Two identical queries in flight would double a forger's chances (RFC 5452 §5).
    in_flight: Merger<Query, Exchange>,
}

impl Upstream {
    pub(crate) fn new() -> Self {
        Self { servers: Servers::new(), in_flight: Merger::default() }
    }

    pub(crate) fn forget(&self) {
        self.servers.forget();
    }

    pub(crate) async fn exchange(&self, query: &Query) -> Exchange {
        let attempt = async || match self.with_fallbacks(query).await {
            Ok(reply) => Exchange::Replied(reply.into()),
            Err(silence) => {
                self.servers.note_silence(query.server);
                if silence == Silence::TimedOut { Exchange::TimedOut } else { Exchange::Unusable }
            }
        };
        self.in_flight.run(query.clone(), attempt).await
    }

    /// Sends a query whose answer is of no interest.
    pub(crate) fn send_and_forget(&self, query: Query) {
        let patience = self.servers.patience(query.server);
        tokio::spawn(async move { transport::udp(&query, true, patience).await.is_ok() });
    }

    async fn with_fallbacks(&self, query: &Query) -> Result<Reply, Silence> {
        let (patience, start) = (self.servers.patience(query.server), Instant::now());
        let mut reply = transport::udp(query, true, patience).await?;
        self.servers.note_reply(query.server, start.elapsed());
        // RFC 6891 §7. This is not remembered, so a forged error cannot switch DNSSEC off.
        let rejected = matches!(reply.rcode, ResponseCode::FormErr | ResponseCode::NotImp);
        let edns = reply.has_edns || !rejected;
        if !edns {
            reply = transport::udp(query, edns, patience).await?;
        }
        if reply.truncated { transport::tcp(query, edns).await } else { Ok(reply) }
    }
}
