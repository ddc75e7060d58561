//! All that the recursor can do outside its own memory.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Either, select};
use rootsentry_dnssec::Now;

pub trait Clock: Send + Sync {
    fn now(&self) -> Now;
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
}

impl dyn Clock {
    /// `None` if `work` takes longer than `duration`.
    pub(crate) async fn timeout<T>(
        &self,
        duration: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        match select(pin!(work), self.sleep(duration)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        }
    }
}

/// Nothing here times out by itself: the caller drops the future.
pub trait Network: Send + Sync {
    /// An ID that nobody can predict (RFC 5452 §9.2).
    fn query_id(&self) -> io::Result<u16>;

    /// Sends `query` from a port that nobody can predict, and shows `accept` each datagram that
    /// the server sends back, until it returns true.
    fn udp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
        accept: &'a mut (dyn FnMut(&[u8]) -> bool + Send),
    ) -> BoxFuture<'a, io::Result<()>>;

    /// One message each way, both without their length prefix.
    fn tcp<'a>(&'a self, server: SocketAddr, query: &'a [u8])
    -> BoxFuture<'a, io::Result<Vec<u8>>>;

    /// The same over TLS (RFC 7858), to a server that must prove `name`. The connection may be
    /// shared, but the reply has the query's ID. An error's text is shown to the client.
    fn tls<'a>(
        &'a self,
        _server: SocketAddr,
        _name: &'a Arc<str>,
        _query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        Box::pin(async { Err(io::Error::new(io::ErrorKind::Unsupported, "there is no TLS here")) })
    }

    /// Runs work that nobody waits for.
    fn spawn(&self, work: BoxFuture<'static, ()>);
}
