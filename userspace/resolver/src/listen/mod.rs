//! The sockets that clients reach: UDP, TCP, TLS and HTTPS.

mod backlog;
mod bypass;
mod conversation;
mod encrypted;
mod https;
mod stream;
mod tcp;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rootsentry_datapath::{Filtered, Shedder};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;

pub use self::bypass::Bypass;
pub use self::encrypted::{EncryptedListener, Encryption, Protocol};
use crate::resolver::Resolver;

/// How long a retired socket is still read.
const LAST_CALL: Duration = Duration::from_secs(1);
/// Bytes that the kernel holds for a client who does not read. It would otherwise take megabytes.
const MAX_UNSENT: u32 = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}; {}", self.remedy())]
pub struct ListenError {
    address: SocketAddr,
    /// The one that named the address.
    flag: &'static str,
    cause: io::Error,
}

impl ListenError {
    fn remedy(&self) -> String {
        let flag = self.flag;
        match self.cause.kind() {
            io::ErrorKind::AddrInUse => {
                format!("stop the server that has the port, or choose another with {flag}")
            }
            io::ErrorKind::PermissionDenied => {
                "run as root, grant CAP_NET_BIND_SERVICE, or use a port above 1023".into()
            }
            _ => {
                format!("check that {flag} names a unicast address, of a family that this host has")
            }
        }
    }
}

/// How to listen.
#[derive(Clone)]
pub struct ListenOptions {
    /// UDP sockets for each address.
    pub sockets: usize,
    /// The descriptors that each address may use for TCP clients.
    pub descriptors: usize,
    /// Replies that leave this way are left for the filter to judge.
    pub filtered: Filtered,
    /// Whether other [`Listeners`] of ours have the port, perhaps on the wildcard address.
    pub shares_port: bool,
}

/// The sockets of one address, served until this is dropped.
pub struct Listeners {
    tcp: JoinSet<()>,
    udp: JoinSet<()>,
    address: SocketAddr,
    sockets: Vec<Arc<UdpSocket>>,
    descriptors: Arc<AtomicUsize>,
}

impl Listeners {
    /// The host need not have `address` yet. It is served from the moment that it comes.
    pub fn open(
        resolver: &Arc<Resolver>,
        address: SocketAddr,
        options: &ListenOptions,
    ) -> Result<Self, ListenError> {
        let _runtime = resolver.runtime.enter();
        let open = || {
            let mut opened = Self {
                tcp: JoinSet::new(),
                udp: JoinSet::new(),
                address,
                sockets: Vec::new(),
                descriptors: Arc::new(options.descriptors.into()),
            };
            // TCP comes first and binds unshared, so a second daemon fails here, before it could
            // take half of our UDP.
            let stream = listen(address, options.shares_port)?;
            let descriptors = Arc::clone(&opened.descriptors);
            opened.tcp.spawn(tcp::serve(Arc::clone(resolver), stream, descriptors));

            for shedder in Shedder::for_sockets(options.sockets, address.port()) {
                let datagrams = socket(address, Type::DGRAM)?;
                datagrams.set_reuse_port(true)?;
                rootsentry_datapath::udp::prepare(&datagrams, address.is_ipv6())?;
                datagrams.bind(&address.into())?;
                let datagrams = Arc::new(UdpSocket::from_std(datagrams.into())?);
                opened.sockets.push(Arc::clone(&datagrams));
                opened.udp.spawn(udp::serve(
                    Arc::clone(resolver),
                    datagrams,
                    address.port(),
                    options.filtered.clone(),
                    shedder,
                ));
            }
            Ok(opened)
        };
        open().map_err(|cause| ListenError { address, flag: "--listen", cause })
    }

    /// Replaces [`ListenOptions::descriptors`]. Connections that are open already stay.
    pub fn set_descriptors(&self, descriptors: usize) {
        self.descriptors.store(descriptors, Relaxed);
    }

    /// Takes no more queries, and answers those that have arrived.
    pub fn retire(mut self, resolver: &Resolver) {
        self.tcp.abort_all();
        for socket in &self.sockets {
            // A socket that is connected to itself gets nothing from clients, but can still send.
            let _ = SockRef::from(socket.as_ref()).connect(&self.address.into());
        }
        resolver.runtime.spawn(async move {
            tokio::time::sleep(LAST_CALL).await;
            drop(self);
        });
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Once bound, the port is shared, for the sake of a reload.
fn listen(address: SocketAddr, shares_port: bool) -> io::Result<TcpListener> {
    let stream = socket(address, Type::STREAM)?;
    stream.set_reuse_address(true)?;
    stream.set_reuse_port(shares_port)?;
    // Connections inherit both.
    stream.set_tcp_nodelay(true)?;
    stream.set_tcp_notsent_lowat(MAX_UNSENT)?;
    stream.bind(&address.into())?;
    stream.listen(1024)?;
    stream.set_reuse_port(true)?;
    TcpListener::from_std(stream.into())
}

/// A socket that can be bound to an address which the host has yet to get.
fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_freebind_v6(true)?;
    } else {
        socket.set_freebind_v4(true)?;
    }
    Ok(socket)
}
