//! The real network and clock, which the recursor is given.

use std::cell::RefCell;
use std::io::{self, Read};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ring::rand::{SystemRandom, generate};
use rootsentry_dnssec::Now;
use rootsentry_recursor::{Clock, Network};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpStream, UdpSocket};
use tokio::runtime::Handle;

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

/// Each query has a socket of its own, whose port the kernel picks at random (RFC 5452 §9.2).
pub(crate) struct Sockets {
    pub(crate) runtime: Handle,
}

thread_local! {
    /// Some servers ignore the size that we offer. A query that waits holds no buffer.
    static DATAGRAM: RefCell<Vec<u8>> = vec![0; u16::MAX.into()].into();
}

impl Network for Sockets {
    fn query_id(&self) -> io::Result<u16> {
        let id = generate(&SystemRandom::new()).or(Err(io::Error::other("no random numbers")))?;
        Ok(u16::from_ne_bytes(id.expose()))
    }

    fn udp<'a>(
        &'a self,
        server: SocketAddr,
        query: &'a [u8],
        accept: &'a mut (dyn FnMut(&[u8]) -> bool + Send),
    ) -> BoxFuture<'a, io::Result<()>> {
        async move {
            let any: SocketAddr = match server {
                SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
                SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
            };
            let socket = UdpSocket::bind(any).await?;
            socket.connect(server).await?;
            socket.send(query).await?;
            let mut receive = || {
                DATAGRAM.with_borrow_mut(|buffer| {
                    let len = (&*SockRef::from(&socket)).read(buffer)?;
                    Ok(accept(&buffer[..len]))
                })
            };
            while !socket.async_io(Interest::READABLE | Interest::ERROR, &mut receive).await? {}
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
            let mut stream = TcpStream::connect(server).await?;
            stream.write_all(&[&(query.len() as u16).to_be_bytes()[..], query].concat()).await?;
            let mut reply = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut reply).await?;
            Ok(reply)
        }
        .boxed()
    }

    fn spawn(&self, work: BoxFuture<'static, ()>) {
        self.runtime.spawn(work);
    }
}
