//! Carries the resolver's queries to the simulated servers. No socket is ever opened.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rootsentry_resolver::Network;

use super::{Fate, Internet, Transport, VirtualClock, quirks};
use crate::dns::Message;

/// A query that the resolver sent.
#[derive(Clone, Debug)]
pub struct Sent {
    pub server: SocketAddr,
    /// As in `b.a. A`.
    pub question: String,
    pub recursion_desired: bool,
    pub is_encrypted: bool,
    pub len: usize,
}

pub(crate) struct VirtualNetwork {
    internet: Arc<Mutex<Internet>>,
    clock: VirtualClock,
    rng: Mutex<Rng>,
}

impl VirtualNetwork {
    pub(crate) fn new(internet: Arc<Mutex<Internet>>, clock: VirtualClock) -> Self {
        Self { internet, clock, rng: Mutex::new(Rng::with_seed(0)) }
    }

    /// Never ends if no reply comes.
    async fn exchange(
        &self,
        server: SocketAddr,
        query: &[u8],
        transport: Transport,
        is_encrypted: bool,
    ) -> io::Result<Vec<u8>> {
        let len = query.len();
        let query = Message::decode(query).expect("the resolver's queries are well-formed");
        let question = format!("{} {}", query.question.name, query.question.qtype);
        let recursion_desired = query.recursion_desired;
        let sent = Sent { server, question, recursion_desired, is_encrypted, len };
        self.internet.lock().sent.push(sent);
        let SocketAddr::V4(server) = server else {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        };
        let server = *server.ip();
        let now = self.clock.elapsed();
        let fate = self.internet.lock().send(server, &query.question, transport, now);
        let Fate::Answered { round_trip } = fate else { return pending().await };
        let quirk = self.internet.lock().links.condition(server).quirk;
        tokio::time::sleep(round_trip).await;
        // The reply is made as it arrives, so its TTLs count from then for the ledger too.
        let reply = self.internet.lock().exchange(server, &query, self.clock.time());
        let Some(reply) = reply else { return pending().await };
        let wire = quirks::encode(reply.clone(), quirk);
        if transport == Transport::Udp && wire.len() > Message::UDP_SIZE.into() {
            return Ok(Message { truncated: true, ..reply.reply() }.encode());
        }
        Ok(wire)
    }
}

impl Network for VirtualNetwork {
    fn query_id(&self) -> io::Result<u16> {
        Ok(self.rng.lock().u16(..))
    }

    fn udp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
        accept: &'a mut (dyn FnMut(&[u8]) -> bool + Send),
    ) -> BoxFuture<'a, io::Result<()>> {
        async move {
            let datagram = self.exchange(server, query, Transport::Udp, false).await?;
            if accept(&datagram) { Ok(()) } else { pending().await }
        }
        .boxed()
    }

    fn tcp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        self.exchange(server, query, Transport::Tcp, false).boxed()
    }

    fn tls<'a>(
        &'a self,
        server: SocketAddr,
        _name: &'a Arc<str>,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        self.exchange(server, query, Transport::Tcp, true).boxed()
    }

    fn spawn(&self, work: BoxFuture<'static, ()>) {
        tokio::spawn(work);
    }
}
