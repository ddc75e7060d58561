//! The AF_XDP load generator. It checks every reply, and every run is bounded in time.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use rootsentry_datapath::XdpSocket;
use rootsentry_sentinel::frame::Datagram;
use rootsentry_sentinel::message::be16;

use crate::check::Expect;
use crate::crowd::Crowd;
use crate::workload::Queries;

/// Queries in flight in a closed loop. A veth's ring holds 256.
pub(crate) const WINDOW: u64 = 128;
/// A query's place in this table is spread over its ID and the low bits of its source port.
const SLOTS: usize = 1 << 21;
const FIRST_PORT: u16 = 0x8000;
/// A query unanswered for this long is lost.
pub(crate) const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) duration: Duration,
    pub(crate) most_queries: u64,
    /// Queries a second, whatever comes back. `None` is a closed loop.
    pub(crate) rate: Option<f64>,
    /// Leave the CPU to the authoritative servers, which share it.
    pub(crate) is_polite: bool,
}

impl Load {
    pub(crate) fn closed(duration: Duration) -> Self {
        Self { duration, most_queries: 100_000_000, rate: None, is_polite: false }
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) sent: u64,
    pub(crate) right: u64,
    pub(crate) wrong: u64,
    /// Right replies a second, while queries were being sent.
    pub(crate) rate: f64,
    /// Of the right replies, in nanoseconds, sorted.
    latencies: Vec<u32>,
}

impl Tally {
    /// Counts the reply to `flight` as right or wrong.
    pub(crate) fn settle(
        &mut self,
        reply: &[u8],
        flight: Flight,
        names: &dyn Queries,
        expect: Expect,
        now: Duration,
    ) {
        let mut query = [0; 300];
        let len = names.write(flight.name, &mut query);
        if names.due(flight.name, expect).is_met(&query[..len], reply) {
            self.right += 1;
            self.latencies.push((now - flight.sent).as_nanos() as u32);
        } else {
            self.wrong += 1;
        }
    }

    /// Ends a run.
    pub(crate) fn sorted(mut self) -> Self {
        self.latencies.sort_unstable();
        self
    }

    pub(crate) fn loss(&self) -> f64 {
        1.0 - (self.right + self.wrong) as f64 / self.sent.max(1) as f64
    }

    pub(crate) fn latency_us(&self, quantile: f64) -> f64 {
        let at = (self.latencies.len() as f64 * quantile) as usize;
        self.latencies.get(at).map_or(f64::NAN, |&nanoseconds| f64::from(nanoseconds) / 1000.0)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Flight {
    pub(crate) sent: Duration,
    pub(crate) name: u32,
}

/// The headers of a query's frame.
struct Headers {
    bytes: Vec<u8>,
    datagram: Datagram,
}

impl Headers {
    fn new(bytes: Vec<u8>) -> Self {
        Self { datagram: Datagram::parse(&bytes).expect("a UDP frame"), bytes }
    }

    /// Sets the source address, which the destination and the UDP header follow.
    fn with_source(&mut self, address: &[u8]) -> &Self {
        let at = self.bytes.len() - 8 - 2 * address.len();
        self.bytes[at..at + address.len()].copy_from_slice(address);
        self
    }
}

pub(crate) struct Generator {
    socket: XdpSocket,
    headers: Headers,
    /// Many clients, and the headers for those on IPv6.
    crowd: Option<(Crowd, Headers)>,
    /// The MAC address that replies must go to, if it is not the one that queries come from.
    gateway: Option<[u8; 6]>,
    flights: Vec<Option<Flight>>,
    /// Counts on across runs, so that a late reply is not taken for a new one.
    serial: u64,
}

impl Generator {
    /// `headers` is a frame with an empty UDP payload, addressed to the server.
    pub(crate) fn new(socket: XdpSocket, headers: Vec<u8>) -> Self {
        let headers = Headers::new(headers);
        Self { socket, headers, crowd: None, gateway: None, flights: vec![None; SLOTS], serial: 0 }
    }

    pub(crate) fn send_from(&mut self, crowd: Crowd, ipv6_headers: Vec<u8>) {
        self.crowd = Some((crowd, Headers::new(ipv6_headers)));
    }

    /// From now on, a reply to any MAC address but `gateway` is wrong.
    pub(crate) fn send_through_gateway(&mut self, headers: Vec<u8>, gateway: [u8; 6]) {
        self.headers = Headers::new(headers);
        self.gateway = Some(gateway);
    }

    pub(crate) fn run(&mut self, names: &mut dyn Queries, expect: Expect, load: Load) -> Tally {
        let (start, mut tally) = (Instant::now(), Tally::default());
        let (mut oldest, mut in_flight) = (self.serial, 0);
        let mut is_sending = true;
        // An overloaded server drops queries, and the replies to the rest are soon in.
        let end = load.duration + if load.rate.is_some() { PATIENCE / 5 } else { 2 * PATIENCE };
        while is_sending || in_flight > 0 {
            let now = start.elapsed();
            in_flight -= self.receive(names, expect, now, &mut tally);
            while oldest < self.serial {
                let flight = &mut self.flights[oldest as usize % SLOTS];
                let has_room = self.serial - oldest < SLOTS as u64 - 4096;
                if has_room
                    && now < end
                    && flight.is_some_and(|flight| now - flight.sent < PATIENCE)
                {
                    break;
                }
                in_flight -= u64::from(flight.take().is_some());
                oldest += 1;
            }
            if is_sending && (now >= load.duration || tally.sent >= load.most_queries) {
                is_sending = false;
                tally.rate = tally.right as f64 / now.as_secs_f64();
            }
            let due = match load.rate {
                _ if !is_sending => 0,
                Some(rate) => ((rate * now.as_secs_f64()) as u64).saturating_sub(tally.sent),
                None => WINDOW - in_flight,
            };
            if due == 0 && load.is_polite {
                std::thread::sleep(Duration::from_micros(200));
            }
            for _ in 0..due.min(32).min(load.most_queries - tally.sent) {
                if self.send(names, now) {
                    tally.sent += 1;
                    in_flight += 1;
                }
            }
            self.socket.flush();
        }
        tally.sorted()
    }

    fn send(&mut self, names: &mut dyn Queries, now: Duration) -> bool {
        let slot = self.serial as usize % SLOTS;
        self.socket.send(|frame| {
            let client = self.crowd.as_mut().map(|(crowd, ipv6)| (crowd.pick(), ipv6));
            let headers = match client {
                Some((IpAddr::V4(from), _)) => self.headers.with_source(&from.octets()),
                Some((IpAddr::V6(from), ipv6)) => ipv6.with_source(&from.octets()),
                None => &self.headers,
            };
            let (name, start) = (names.pick(), headers.bytes.len());
            frame[..start].copy_from_slice(&headers.bytes);
            let len = names.write(name, &mut frame[start..]);
            let (port, id) = (FIRST_PORT + (slot % 32) as u16, (slot / 32) as u16);
            frame[start - 8..start - 6].copy_from_slice(&port.to_be_bytes());
            frame[start..start + 2].copy_from_slice(&id.to_be_bytes());
            self.flights[slot] = Some(Flight { sent: now, name });
            self.serial += 1;
            headers.datagram.finish(frame, len)
        })
    }

    /// Returns how many queries were settled.
    fn receive(
        &mut self,
        names: &dyn Queries,
        expect: Expect,
        now: Duration,
        tally: &mut Tally,
    ) -> u64 {
        let before = tally.right + tally.wrong;
        self.socket.receive(|frame, len| {
            let payload = Datagram::parse(&frame[..len]).ok()?.payload();
            let (port, reply) = (be16(frame, payload.start - 6)?, &frame[payload]);
            let slot = usize::from(be16(reply, 0)?) * 32 + usize::from(port % 32);
            let flight = self.flights[slot].take()?;
            if self.gateway.is_none_or(|gateway| frame.starts_with(&gateway)) {
                tally.settle(reply, flight, names, expect, now);
            } else {
                tally.wrong += 1;
            }
            None
        });
        tally.right + tally.wrong - before
    }
}
