//! The TCP load generator: a closed loop of queries, pipelined on a few connections. It checks
//! every reply, and every run is bounded in time.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rootsentry_sentinel::message::be16;

use crate::check::Expect;
use crate::generator::{Flight, Load, PATIENCE, Tally, WINDOW};
use crate::workload::Queries;

const CONNECTIONS: usize = 8;
/// Queries in flight on each connection, so that all together have as many as over UDP.
const DEPTH: usize = WINDOW as usize / CONNECTIONS;
const LENGTH_LEN: usize = 2;

/// The connections of one run. Servers close idle ones, so they are not kept between turns.
pub(crate) struct TcpGenerator(Vec<Connection>);

impl TcpGenerator {
    /// Connects from the calling thread's network namespace.
    pub(crate) fn connect(server: SocketAddr) -> io::Result<Self> {
        (0..CONNECTIONS).map(|_| Connection::open(server)).collect::<io::Result<_>>().map(Self)
    }

    /// A connection that breaks is reported and given up, and its queries count as lost.
    pub(crate) fn run(mut self, names: &mut dyn Queries, expect: Expect, load: Load) -> Tally {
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
                    connection.settle(names, expect, now, &mut tally);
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

struct Connection {
    stream: TcpStream,
    /// By ID, since replies may come in any order (RFC 7766 §7).
    flights: HashMap<u16, Flight>,
    next_id: u16,
    /// What has arrived of replies that are not yet settled.
    received: Vec<u8>,
}

impl Connection {
    fn open(server: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&server, Duration::from_secs(5))?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self { stream, flights: HashMap::new(), next_id: 0, received: Vec::new() })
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
    fn settle(&mut self, names: &dyn Queries, expect: Expect, now: Duration, tally: &mut Tally) {
        let mut at = 0;
        while let Some(reply) = message_at(&self.received, at) {
            match be16(reply, 0).and_then(|id| self.flights.remove(&id)) {
                Some(flight) => tally.settle(reply, flight, names, expect, now),
                None => tally.wrong += 1,
            }
            at += LENGTH_LEN + reply.len();
        }
        self.received.drain(..at);
    }

    /// Sends queries until the pipeline is full, each in a write of its own.
    fn fill(
        &mut self,
        names: &mut dyn Queries,
        most_queries: u64,
        now: Duration,
        tally: &mut Tally,
    ) -> io::Result<()> {
        while self.flights.len() < DEPTH && tally.sent < most_queries {
            let (name, mut wire) = (names.pick(), [0; 300]);
            let len = names.write(name, &mut wire[LENGTH_LEN..]);
            wire[..LENGTH_LEN].copy_from_slice(&(len as u16).to_be_bytes());
            wire[LENGTH_LEN..][..2].copy_from_slice(&self.next_id.to_be_bytes());
            // So few queries always fit the socket's buffer.
            self.stream.write_all(&wire[..LENGTH_LEN + len])?;
            self.flights.insert(self.next_id, Flight { sent: now, name });
            self.next_id = self.next_id.wrapping_add(1);
            tally.sent += 1;
        }
        Ok(())
    }
}

fn message_at(stream: &[u8], at: usize) -> Option<&[u8]> {
    let len = usize::from(be16(stream, at)?);
    stream.get(at + LENGTH_LEN..at + LENGTH_LEN + len)
}
