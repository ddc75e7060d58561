//! Carries the resolver's queries to the simulated servers. No socket is ever opened.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rootsentry_resolver::Network;

use super::{Internet, VirtualClock};
use crate::dns::Message;

/// Uneven, so that concurrent resolutions overtake each other.
const ROUND_TRIP_MS: Range<u64> = 1..8;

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
    async fn exchange(&self, server: SocketAddr, query: &[u8]) -> io::Result<Message> {
        let query = Message::decode(query).expect("the resolver's queries are well-formed");
        let SocketAddr::V4(server) = server else {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        };
        self.internet.lock().upstream_queries += 1;
        let round_trip = Duration::from_millis(self.rng.lock().u64(ROUND_TRIP_MS));
        tokio::time::sleep(round_trip).await;
        let reply = self.internet.lock().exchange(*server.ip(), &query, self.clock.time());
        match reply {
            Some(reply) => Ok(reply),
            None => pending().await,
        }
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
            let reply = self.exchange(server, query).await?;
            let mut datagram = reply.encode();
            if datagram.len() > Message::UDP_SIZE.into() {
                datagram = Message { truncated: true, ..reply.reply() }.encode();
            }
            if accept(&datagram) { Ok(()) } else { pending().await }
        }
        .boxed()
    }

    fn tcp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        async move { Ok(self.exchange(server, query).await?.encode()) }.boxed()
    }

    fn spawn(&self, work: BoxFuture<'static, ()>) {
        tokio::spawn(work);
    }
}
