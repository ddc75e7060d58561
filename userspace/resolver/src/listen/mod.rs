//! The UDP and TCP sockets that clients reach.

mod bypass;
mod tcp;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;

pub use self::bypass::Bypass;
use crate::Resolver;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}; {}", self.remedy())]
pub struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

impl ListenError {
    fn remedy(&self) -> &'static str {
        match self.cause.kind() {
            io::ErrorKind::AddrInUse => {
                "stop the server that has the port, or choose another with --listen"
            }
            io::ErrorKind::PermissionDenied => {
                "run as root, grant CAP_NET_BIND_SERVICE, or use a port above 1023"
            }
            _ => "check that this host has the address",
        }
    }
}

/// The sockets of one address, served until this is dropped.
pub struct Listeners {
    _tasks: JoinSet<()>,
    address: SocketAddr,
    sockets: Vec<Arc<UdpSocket>>,
}

impl Listeners {
    /// Opens a UDP socket for each of `workers`. Replies that leave by one of the interfaces named
    /// in `filtered` are left for the filter to judge.
    pub fn open(
        resolver: &Arc<Resolver>,
        address: SocketAddr,
        workers: usize,
        filtered: &[String],
    ) -> Result<Self, ListenError> {
        let _runtime = resolver.runtime.enter();
        let open = || {
            let (mut tasks, mut sockets) = (JoinSet::new(), Vec::new());
            // TCP comes first and is not shared, so a second daemon fails here, before it could
            // take half of our UDP.
            let stream = socket(address, Type::STREAM)?;
            stream.set_reuse_address(true)?;
            stream.bind(&address.into())?;
            stream.listen(1024)?;
            tasks.spawn(tcp::serve(Arc::clone(resolver), TcpListener::from_std(stream.into())?));

            let filtered: Arc<[u32]> = filtered
                .iter()
                .filter_map(|name| rootsentry_datapath::interface_index(name))
                .collect();
            for _ in 0..workers {
                let datagrams = socket(address, Type::DGRAM)?;
                datagrams.set_reuse_port(true)?;
                rootsentry_datapath::udp::prepare(&datagrams, address.is_ipv6())?;
                datagrams.bind(&address.into())?;
                let datagrams = Arc::new(UdpSocket::from_std(datagrams.into())?);
                sockets.push(Arc::clone(&datagrams));
                tasks.spawn(udp::serve(Arc::clone(resolver), datagrams, Arc::clone(&filtered)));
            }
            Ok(Self { _tasks: tasks, address, sockets })
        };
        open().map_err(|cause| ListenError { address, cause })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}
