//! A client of the resolver, which asks once or retries as a stub does.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rootsentry_resolver::Resolver;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::dns::{Message, Rcode};
use crate::scenario::Query;

pub(crate) const STUB_INTERVAL: Duration = Duration::from_secs(5);
pub(crate) const STUB_TRIES: u32 = 3;
/// Far longer than the resolver may take. This only ends a run that hangs.
const HANG: Duration = Duration::from_secs(60);

/// The error says why there is no reply to read.
pub(crate) type Result<T> = std::result::Result<T, &'static str>;

pub(crate) struct Received {
    pub(crate) message: Message,
    pub(crate) at: Instant,
}

impl Received {
    pub(crate) fn is_answer(&self) -> bool {
        self.message.rcode != Rcode::SERVFAIL
    }
}

pub(crate) struct Client {
    resolver: Arc<Resolver>,
    address: IpAddr,
}

impl Client {
    /// Each number has an address of its own.
    pub(crate) fn new(resolver: &Arc<Resolver>, number: u8) -> Self {
        Self { resolver: Arc::clone(resolver), address: Ipv4Addr::new(127, 0, number, 1).into() }
    }

    pub(crate) async fn ask(&self, query: &Query) -> Result<Received> {
        let message = Message {
            recursion_desired: true,
            // So that the reply has AD even without DO (RFC 6840 §5.7).
            authentic_data: true,
            checking_disabled: query.checking_disabled,
            dnssec_ok: query.dnssec_ok,
            ..Message::query(query.question.clone())
        };
        let reply = timeout(HANG, self.resolver.answer(&message.encode(), self.address)).await;
        let wire = reply.or(Err("the resolver hangs"))?.ok_or("the query was ignored")?;
        let reply = Message::decode(&wire).filter(|reply| reply.question == query.question);
        Ok(Received { message: reply.ok_or("what came back is malformed")?, at: Instant::now() })
    }

    /// Asks every [`STUB_INTERVAL`] until there is an answer. Returns the reply to each try, in the
    /// order of their arrival.
    pub(crate) async fn keep_asking(&self, query: &Query, tries: u32) -> Result<Vec<Received>> {
        let mut replies: Vec<Received> = Vec::new();
        let mut open = FuturesUnordered::from_iter([self.ask(query)]);
        'tries: for _ in 1..tries {
            let retry_at = Instant::now() + STUB_INTERVAL;
            while let Ok(Some(reply)) = timeout_at(retry_at, open.next()).await {
                replies.push(reply?);
                if replies.iter().any(Received::is_answer) {
                    break 'tries;
                }
            }
            sleep_until(retry_at).await;
            open.push(self.ask(query));
        }
        while let Some(reply) = open.next().await {
            replies.push(reply?);
        }
        Ok(replies)
    }
}
