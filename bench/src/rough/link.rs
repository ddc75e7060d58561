//! Decides what the network does to each upstream query of one contender, and records it.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use fastrand::Rng;
use hickory_proto::op::Message;

use super::tree::{Health, Server};

/// The mean of the exponential jitter, as a share of the round trip.
const JITTER: f64 = 0.1;
/// TCP's wait before it sends a lost SYN again (RFC 6298 §2.1), and Linux's least for data.
const SYN_TIMEOUT: Duration = Duration::from_secs(1);
const DATA_TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Transport {
    Udp,
    /// The first query of a connection, which also pays for the handshake.
    NewTcp,
    OpenTcp,
}

/// One upstream query.
pub(super) struct Exchange {
    pub(super) sent: Instant,
    pub(super) server: Server,
    pub(super) transport: Transport,
    pub(super) question: String,
    /// `None` if no reply comes.
    pub(super) delay: Option<Duration>,
}

#[derive(Default)]
struct History {
    exchanges: Vec<Exchange>,
    /// How often each server has been sent each question.
    tries: HashMap<(Ipv4Addr, String), u32>,
}

pub(super) struct Link {
    seed: u64,
    history: Mutex<History>,
}

impl Link {
    pub(super) fn new(seed: u64) -> Self {
        Self { seed, history: Mutex::default() }
    }

    /// When the reply to `query` arrives, if it does.
    ///
    /// The nth try of a question at a server has the same luck for every contender, whatever else
    /// each has sent. That leaves less of the difference between them to chance.
    pub(super) fn send(
        &self,
        server: &Server,
        transport: Transport,
        query: &[u8],
    ) -> Option<Instant> {
        let sent = Instant::now();
        let question = question(query).unwrap_or_default();
        let mut history = self.history();
        let tries = history.tries.entry((server.address, question.clone())).or_default();
        *tries += 1;
        let mut hasher = DefaultHasher::new();
        (self.seed, server.address, &question, *tries).hash(&mut hasher);
        let delay = delay(server, transport, &mut Rng::with_seed(hasher.finish()));
        let server = server.clone();
        history.exchanges.push(Exchange { sent, server, transport, question, delay });
        Some(sent + delay?)
    }

    pub(super) fn take_exchanges(&self) -> Vec<Exchange> {
        std::mem::take(&mut self.history().exchanges)
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().expect("no relay has panicked")
    }
}

/// The name and the type. Some resolvers randomise the name's case.
fn question(query: &[u8]) -> Option<String> {
    let question = Message::from_vec(query).ok()?.queries.pop()?;
    Some(format!("{} {}", question.name.to_lowercase(), question.query_type))
}

fn delay(server: &Server, transport: Transport, rng: &mut Rng) -> Option<Duration> {
    if server.health == Health::Dead {
        return None;
    }
    let data_timeout = server.round_trip + DATA_TIMEOUT;
    match transport {
        Transport::Udp => round_trip(server, rng),
        Transport::NewTcp => {
            Some(resent(server, SYN_TIMEOUT, rng)? + resent(server, data_timeout, rng)?)
        }
        Transport::OpenTcp => resent(server, data_timeout, rng),
    }
}

/// `None` if a packet is lost.
fn round_trip(server: &Server, rng: &mut Rng) -> Option<Duration> {
    let jitter = -(1.0 - rng.f64()).ln() * JITTER;
    (rng.f64() >= server.health.loss()).then(|| server.round_trip.mul_f64(1.0 + jitter))
}

/// A round trip over TCP, where each loss costs a time-out twice as long as the last.
fn resent(server: &Server, timeout: Duration, rng: &mut Rng) -> Option<Duration> {
    (0..6).find_map(|losses| Some(round_trip(server, rng)? + timeout * ((1 << losses) - 1)))
}
