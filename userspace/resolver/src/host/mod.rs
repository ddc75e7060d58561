//! The real network and clock, which the recursor is given.

mod ids;
mod pool;
mod tls;

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rootsentry_dnssec::Now;
use rootsentry_recursor::{Clock, Network, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::runtime::Handle;

use self::pool::{Family, SocketPool};
pub(crate) use self::tls::TlsForwarders;

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Now {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Now::new(START.elapsed(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        tokio::time::sleep(duration).boxed()
    }
}

/// Each query has a socket to itself, and a port that the kernel picks for it at random
/// (RFC 5452 §9.2).
pub(crate) struct Sockets {
    runtime: Handle,
    pool: Arc<SocketPool>,
    pub(crate) tls: Arc<TlsForwarders>,
}

impl Sockets {
    pub(crate) fn new(runtime: Handle) -> Self {
        let tls = TlsForwarders::new(runtime.clone()).into();
        Self { pool: SocketPool::new(runtime.clone()), tls, runtime }
    }
}

thread_local! {
    /// Some servers ignore the size that we offer. A query that waits holds no buffer.
    static DATAGRAM: RefCell<Vec<u8>> = vec![0; u16::MAX.into()].into();
}

impl Network for Sockets {
    fn query_id(&self) -> io::Result<u16> {
        ids::next()
    }

    fn udp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
        accept: &'a mut (dyn FnMut(&[u8]) -> bool + Send),
    ) -> BoxFuture<'a, io::Result<()>> {
        async move {
            let socket = self.pool.take(Family::of(server))?;
            socket.get_ref().connect(server)?;
            socket.get_ref().send(query)?;
            let mut receive = |socket: &std::net::UdpSocket| {
                DATAGRAM.with_borrow_mut(|buffer| {
                    let (len, source) = socket.recv_from(buffer)?;
                    Ok(is_from(server, source) && accept(&buffer[..len]))
                })
            };
            while !socket.async_io(Interest::READABLE | Interest::ERROR, &mut receive).await? {}
            // After an error or a time-out it is closed instead, with whatever it may hold.
            self.pool.put_back(Family::of(server), socket);
            Ok(())
        }
        .boxed()
    }

    fn tcp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        async move {
            self.pool.make_room();
            let mut stream = TcpStream::connect(server).await?;
            stream.write_all(&[&(query.len() as u16).to_be_bytes()[..], query].concat()).await?;
            let mut reply = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut reply).await?;
            Ok(reply)
        }
        .boxed()
    }

    fn tls<'a>(
        &'a self,
        server: SocketAddr,
        name: &'a Arc<str>,
        query: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        let server = Server::new(server, Some(Arc::clone(name)));
        async move { self.tls.exchange(&server, query).await }.boxed()
    }

    fn spawn(&self, work: BoxFuture<'static, ()>) {
        self.runtime.spawn(work);
    }
}

/// A connected socket hears only its peer. But `connect` takes a port before it sets the peer, and
/// another CPU may still be delivering to the socket's last port.
fn is_from(server: SocketAddr, source: SocketAddr) -> bool {
    // The kernel takes the unspecified address to mean this host.
    source.port() == server.port() && (source.ip() == server.ip() || server.ip().is_unspecified())
}

#[cfg(test)]
mod tests;
