//! Stands at each server's address in a contender's namespace, and passes queries on to NSD as
//! late as the link says. It needs nothing of the kernel, such as netem.

use std::io;
use std::net::{self, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use rootsentry_lab::{Lab, SERVER_V4};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use super::authority;
use super::link::{Link, Transport};
use super::tree::{NETWORK, Server, Tree};

/// More than any reply that NSD sends over UDP.
const DATAGRAM: usize = 4096;

/// One server, as one contender sees it.
pub(super) struct Relay {
    route: Arc<Route>,
    udp: net::UdpSocket,
    tcp: net::TcpListener,
}

struct Route {
    server: Server,
    link: Arc<Link>,
}

impl Relay {
    /// Opens a relay for each of the tree's servers, in the namespace of `lab`'s resolver.
    pub(super) fn open_all(lab: &Lab, tree: &Tree, link: &Arc<Link>) -> io::Result<Vec<Self>> {
        lab.server.shell(&format!("ip route add local {NETWORK} dev lo src {SERVER_V4}"));
        lab.server.enter(|| tree.servers().map(|server| Self::open(server, link)).collect())
    }

    fn open(server: &Server, link: &Arc<Link>) -> io::Result<Self> {
        let udp = net::UdpSocket::bind((server.address, 53))?;
        let tcp = net::TcpListener::bind((server.address, 53))?;
        udp.set_nonblocking(true)?;
        tcp.set_nonblocking(true)?;
        Ok(Self { route: Arc::new(Route { server: server.clone(), link: link.clone() }), udp, tcp })
    }
}

/// Relays until `stop`. The calling thread must be in the authority's namespace.
pub(super) fn run(relays: Vec<Relay>, stop: impl Future) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let mut listeners = JoinSet::new();
        for Relay { route, udp, tcp } in relays {
            listeners.spawn(serve_udp(route.clone(), UdpSocket::from_std(udp)?));
            listeners.spawn(serve_tcp(route, TcpListener::from_std(tcp)?));
        }
        // A relay that broke would pass for a dead server, so it fails the run.
        tokio::select! {
            Some(ended) = listeners.join_next() => ended?,
            _ = stop => Ok(()),
        }
    })
}

async fn serve_udp(route: Arc<Route>, socket: UdpSocket) -> io::Result<()> {
    let socket = Arc::new(socket);
    let mut buffer = vec![0; DATAGRAM];
    loop {
        let (len, resolver) = socket.recv_from(&mut buffer).await?;
        let query = &buffer[..len];
        let Some(due) = route.link.send(&route.server, Transport::Udp, query) else { continue };
        let reply = ask_over_udp(&route.server, query).await?;
        let socket = socket.clone();
        tokio::spawn(async move {
            sleep_until(due.into()).await;
            socket.send_to(&reply, resolver).await
        });
    }
}

async fn ask_over_udp(server: &Server, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?;
    socket.connect(authority::address(server.level)).await?;
    socket.send(query).await?;
    let mut reply = Vec::with_capacity(DATAGRAM);
    socket.recv_buf(&mut reply).await?;
    Ok(reply)
}

/// The kernel completes the handshake at once, even for a dead server. The first reply pays for it.
async fn serve_tcp(route: Arc<Route>, listener: TcpListener) -> io::Result<()> {
    loop {
        let (stream, _) = listener.accept().await?;
        tokio::spawn(serve_connection(route.clone(), stream));
    }
}

/// Ends with an error when the resolver closes the connection.
async fn serve_connection(route: Arc<Route>, stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut reader, writer) = stream.into_split();
    let writer = Arc::new(Mutex::new(writer));
    let mut transport = Transport::NewTcp;
    let mut previous = Instant::now();
    loop {
        let query = read_frame(&mut reader).await?;
        let due = route.link.send(&route.server, transport, &query[2..]);
        transport = Transport::OpenTcp;
        let Some(due) = due else { continue };
        // A stream keeps its order, so a late reply holds up those behind it.
        let due = due.max(previous);
        previous = due;

        let mut nsd = TcpStream::connect(authority::address(route.server.level)).await?;
        nsd.write_all(&query).await?;
        let reply = read_frame(&mut nsd).await?;
        let writer = writer.clone();
        tokio::spawn(async move {
            sleep_until(due.into()).await;
            writer.lock().await.write_all(&reply).await
        });
    }
}

/// A message with its two bytes of length.
async fn read_frame(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let len = stream.read_u16().await?;
    let mut frame = len.to_be_bytes().to_vec();
    frame.resize(2 + usize::from(len), 0);
    stream.read_exact(&mut frame[2..]).await?;
    Ok(frame)
}
