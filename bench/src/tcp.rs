//! The load generator for TCP, TLS and HTTPS: a closed loop of queries, pipelined on a few
//! connections. It checks every reply, and every run is bounded in time.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rootsentry_lab::CertificateAuthority;
use rootsentry_sentinel::message::be16;
use rootsentry_tls::rustls::{ClientConfig, ClientConnection, StreamOwned};
use rootsentry_tls::{Roots, alpn};

use crate::check::Expect;
use crate::generator::{Flight, Load, PATIENCE, Tally, WINDOW};
use crate::http2::Http2;
use crate::workload::{Queries, Workload};

const CONNECTIONS: usize = 8;
/// Queries in flight on each connection, so that all together have as many as over UDP.
const DEPTH: usize = WINDOW as usize / CONNECTIONS;
const LENGTH_LEN: usize = 2;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) enum Transport {
    Tcp,
    Tls(Arc<ClientConfig>),
    Https(Arc<ClientConfig>),
}

impl Transport {
    /// `None` for UDP. `authority` is the file of the one that signed the server's certificate.
    pub(crate) fn of(workload: Workload, authority: &Path) -> anyhow::Result<Option<Self>> {
        let config = |protocol| Roots::read(Some(authority))?.client_config(&[protocol]);
        Ok(match workload {
            Workload::OrdinaryOverTcp => Some(Self::Tcp),
            Workload::OrdinaryOverTls => Some(Self::Tls(config(alpn::DOT)?)),
            Workload::OrdinaryOverHttps => Some(Self::Https(config(alpn::HTTP_2)?)),
            _ => None,
        })
    }
}

/// How messages are set apart on a connection. Each query gets a number, which its reply is known by.
pub(crate) trait Framing: Send {
    /// Whether the server is ready for one more query.
    fn has_room(&self) -> bool {
        true
    }

    /// Appends the query to `out`, and returns its number.
    fn send(&mut self, query: &[u8], out: &mut Vec<u8>) -> u32;

    /// Gives each whole reply in `received` to `settle`, and appends to `out` what the protocol
    /// owes the server. Returns how many bytes it has used.
    fn receive(
        &mut self,
        received: &[u8],
        out: &mut Vec<u8>,
        settle: &mut dyn FnMut(u32, &[u8]),
    ) -> io::Result<usize>;
}

/// Each message follows its length, and is known by its ID (RFC 7766 §7 and §8).
#[derive(Default)]
struct LengthPrefix {
    last_id: u16,
}

impl Framing for LengthPrefix {
    fn send(&mut self, query: &[u8], out: &mut Vec<u8>) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        out.extend((query.len() as u16).to_be_bytes());
        out.extend(self.last_id.to_be_bytes());
        out.extend(&query[2..]);
        self.last_id.into()
    }

    fn receive(
        &mut self,
        received: &[u8],
        _: &mut Vec<u8>,
        settle: &mut dyn FnMut(u32, &[u8]),
    ) -> io::Result<usize> {
        let mut at = 0;
        while let Some(reply) = message_at(received, at) {
            settle(be16(reply, 0).map_or(u32::MAX, u32::from), reply);
            at += LENGTH_LEN + reply.len();
        }
        Ok(at)
    }
}

/// The connections of one run. Servers close idle ones, so they are not kept between turns.
#[derive(Default)]
pub(crate) struct TcpGenerator(Vec<Connection>);

impl TcpGenerator {
    /// Connects from the calling thread's network namespace, and ends every handshake.
    pub(crate) fn connect(server: IpAddr, transport: &Transport) -> io::Result<Self> {
        let connections = (0..CONNECTIONS).map(|_| Connection::open(server, transport));
        connections.collect::<io::Result<_>>().map(Self)
    }

    /// A connection that breaks is reported and given up, and its queries count as lost.
    pub(crate) fn run(&mut self, names: &mut dyn Queries, expect: Expect, load: Load) -> Tally {
        assert!(load.rate.is_none(), "TCP's flow control allows only a closed loop");
        let (start, mut tally) = (Instant::now(), Tally::default());
        let mut buffer = vec![0; 1 << 16];
        let mut is_sending = true;
        while is_sending || self.0.iter().any(|connection| !connection.flights.is_empty()) {
            let now = start.elapsed();
            if is_sending && (now >= load.duration || tally.sent >= load.most_queries) {
                is_sending = false;
                tally.rate = tally.right as f64 / now.as_secs_f64();
            }
            if self.0.is_empty() || now >= load.duration + 2 * PATIENCE {
                break;
            }
            let most_queries = if is_sending { load.most_queries } else { 0 };
            self.0.retain_mut(|connection| {
                let turn = connection.read(&mut buffer).and_then(|()| {
                    let now = start.elapsed();
                    connection.settle(names, expect, now, &mut tally)?;
                    connection.fill(names, most_queries, now, &mut tally)
                });
                turn.inspect_err(|error| eprintln!("  a connection broke: {error}")).is_ok()
            });
            if load.is_polite {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        tally.sorted()
    }
}

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

struct Connection {
    stream: Box<dyn Stream>,
    framing: Box<dyn Framing>,
    /// By number, since replies may come in any order.
    flights: HashMap<u32, Flight>,
    /// What has arrived of replies that are not yet settled.
    received: Vec<u8>,
    unsent: Vec<u8>,
}

impl Connection {
    fn open(server: IpAddr, transport: &Transport) -> io::Result<Self> {
        let (port, config) = match transport {
            Transport::Tcp => (53, None),
            Transport::Tls(config) => (853, Some(config)),
            Transport::Https(config) => (443, Some(config)),
        };
        let socket = TcpStream::connect_timeout(&(server, port).into(), CONNECT_TIMEOUT)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(CONNECT_TIMEOUT))?;
        let mut stream: Box<dyn Stream> = match config {
            Some(config) => Box::new(handshake(socket.try_clone()?, config)?),
            None => Box::new(socket.try_clone()?),
        };
        let framing: Box<dyn Framing> = match transport {
            Transport::Https(_) => Box::new(Http2::open(&mut stream, DEPTH as u32)?),
            _ => Box::new(LengthPrefix::default()),
        };
        socket.set_nonblocking(true)?;
        let (received, unsent) = (Vec::new(), Vec::new());
        Ok(Self { stream, framing, flights: HashMap::new(), received, unsent })
    }

    fn read(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        match self.stream.read(buffer) {
            Ok(0) => return Err(io::Error::other("the server closed it")),
            Ok(len) => self.received.extend(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Checks each reply that has arrived whole.
    fn settle(
        &mut self,
        names: &dyn Queries,
        expect: Expect,
        now: Duration,
        tally: &mut Tally,
    ) -> io::Result<()> {
        let mut settle = |number, reply: &[u8]| match self.flights.remove(&number) {
            Some(flight) => tally.settle(reply, flight, names, expect, now),
            None => tally.wrong += 1,
        };
        let used = self.framing.receive(&self.received, &mut self.unsent, &mut settle)?;
        self.received.drain(..used);
        self.write()
    }

    /// Sends queries until the pipeline is full, each in a write and a TLS record of its own.
    fn fill(
        &mut self,
        names: &mut dyn Queries,
        most_queries: u64,
        now: Duration,
        tally: &mut Tally,
    ) -> io::Result<()> {
        while self.flights.len() < DEPTH && tally.sent < most_queries && self.framing.has_room() {
            let (name, mut query) = (names.pick(), [0; 300]);
            let len = names.write(name, &mut query);
            let number = self.framing.send(&query[..len], &mut self.unsent);
            self.write()?;
            self.flights.insert(number, Flight { sent: now, name });
            tally.sent += 1;
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        // So few queries always fit the socket's buffer.
        self.stream.write_all(&self.unsent)?;
        self.unsent.clear();
        Ok(())
    }
}

fn handshake(mut socket: TcpStream, config: &Arc<ClientConfig>) -> io::Result<impl Stream + use<>> {
    let name = CertificateAuthority::HOST.try_into().map_err(io::Error::other)?;
    let mut tls = ClientConnection::new(Arc::clone(config), name).map_err(io::Error::other)?;
    tls.complete_io(&mut socket)?;
    Ok(StreamOwned::new(tls, socket))
}

fn message_at(stream: &[u8], at: usize) -> Option<&[u8]> {
    let len = usize::from(be16(stream, at)?);
    stream.get(at + LENGTH_LEN..at + LENGTH_LEN + len)
}
