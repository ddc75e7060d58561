//! The soak's clients, which know the right answer to all that they ask, and its garbage.

use std::io::Write;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::sleep;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, ResponseCode};
use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{Ask, Lab, SERVERS};
use rootsentry_sentinel::dns::AD;

use super::judge::{Departure, Oddity};
use super::link::Link;
use crate::encrypted::wire::{self, Connection, HTTPS, TLS};

/// The key that is added and removed all the time.
pub const TOGGLED: u16 = 4242;
pub const PATIENCE: Duration = Duration::from_millis(1500);
/// Each client's pause between queries, which bounds the load.
const PAUSE: Duration = Duration::from_micros(200);

pub struct Load {
    root_key: u16,
    deadline: Instant,
    is_stopped: AtomicBool,
    pub asked: AtomicU64,
    /// Counts the start and the end of each change of [`TOGGLED`], so it is odd during one.
    pub changes: AtomicU64,
}

#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Secure,
    Insecure,
    Bogus,
    SentinelFailure,
}

impl Load {
    pub fn new(root_key: u16, limit: Duration) -> Self {
        Self {
            root_key,
            deadline: Instant::now() + limit,
            is_stopped: false.into(),
            asked: 0.into(),
            changes: 0.into(),
        }
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    fn goes_on(&self) -> bool {
        !self.is_stopped.load(SeqCst) && Instant::now() < self.deadline
    }

    pub fn ask(&self, lab: &Lab, server: (IpAddr, u16), seed: u64) -> Vec<Oddity> {
        let (mut random, mut oddities) = (fastrand::Rng::with_seed(seed), Vec::new());
        let mut link = Link::new(lab, server);
        while self.goes_on() {
            let changes = self.changes.load(SeqCst);
            let (ask, expect, is_toggled) = self.pick(&mut random, changes / 2 % 2 == 1);
            let sent = Instant::now();
            let reply = link.exchange(&ask.wire());
            let is_open = is_toggled && (changes % 2 == 1 || self.changes.load(SeqCst) != changes);
            let expected =
                if is_open { &[Expect::Secure, Expect::SentinelFailure][..] } else { &[expect] };
            let departures: Option<Vec<_>> =
                expected.iter().map(|&expect| departure(&ask, reply.as_deref(), expect)).collect();
            if let Some(departure) = departures.and_then(|mut all| all.pop()) {
                oddities.push(Oddity { departure, name: ask.name, sent, ended: Instant::now() });
            }
            if reply.is_none() || random.u16(..500) == 0 {
                // A late reply must not pass for the next query's, and connections come and go.
                link.hang_up();
            }
            self.asked.fetch_add(1, SeqCst);
            sleep(PAUSE);
        }
        oddities
    }

    /// Also returns whether the answer depends on [`TOGGLED`].
    fn pick(&self, random: &mut fastrand::Rng, trusts_toggled: bool) -> (Ask, Expect, bool) {
        // One name in eight is new, and the rest are popular.
        let label =
            format!("n{}", if random.u8(..8) == 0 { random.u64(..) } else { random.u64(..20) });
        let (kind, is) = (random.u8(..10), random.bool());
        let sentinel = |tag, zone| {
            Ask::sentinel(if is { "is" } else { "not" }, tag, &format!("{label}.{zone}"))
        };
        let verdict =
            |is_trusted| if is == is_trusted { Expect::Secure } else { Expect::SentinelFailure };
        let (ask, expect) = match kind {
            0..3 => (sentinel(TOGGLED, "signed."), verdict(trusts_toggled)),
            3..6 => (sentinel(self.root_key, "signed."), verdict(true)),
            6 => (sentinel(self.root_key, "unsigned."), Expect::Insecure),
            7 => (Ask::new(format!("{label}.bogus.signed.")), Expect::Bogus),
            _ => (Ask::new(format!("{label}.signed.")), Expect::Secure),
        };
        let ask = match random.u8(..4) {
            0 => ask,
            1 => ask.ad(),
            2 => ask.ad().dnssec_ok(),
            _ => ask.edns(1232).option(10, b"a cookie"),
        };
        (ask.id(random.u16(..)), expect, kind < 3)
    }

    /// Connections that send a damaged request, inside TLS or past it, and leave without reading.
    pub fn abuse_listeners(&self, lab: &Lab) {
        let mut random = fastrand::Rng::with_seed(8484);
        let configs = [TLS, HTTPS].map(|port| (port, wire::config(lab, port)));
        while self.goes_on() {
            let (port, config) = &configs[random.usize(..2)];
            let server = (SERVERS[random.usize(..2)], *port);
            if let Ok(mut connection) = Connection::try_open(lab, server, config, PATIENCE) {
                let ask = Ask::new(format!("n{}.signed.", random.u64(..)));
                let mut request = connection.request(&ask.wire());
                let at = random.usize(..request.len());
                request[at] = random.u8(..);
                let _ = match random.u8(..3) {
                    0 => connection.stream.sock.write_all(&request),
                    1 => connection.write(&request[..at]),
                    _ => connection.write(&request),
                };
            }
            sleep(Duration::from_millis(20));
        }
    }

    /// Damaged frames, and whole ones that hold damaged messages.
    pub fn send_garbage(&self, lab: &Lab) {
        let mut random = fastrand::Rng::with_seed(5011);
        while self.goes_on() {
            // The link may be gone at any moment.
            let tap = Tap::try_open(&lab.client);
            for _ in 0..100 {
                let route = Route { ipv6: random.bool(), vlan: None };
                let mut damage = |mut bytes: Vec<u8>, from: usize| {
                    let at = random.usize(from..bytes.len());
                    if random.bool() {
                        bytes[at] = random.u8(..)
                    } else {
                        bytes.truncate(at)
                    }
                    bytes
                };
                let query =
                    Ask::sentinel("not", self.root_key, "garbage.signed.").dnssec_ok().wire();
                for frame in
                    [route.query(&damage(query.clone(), 0)), damage(route.query(&query), 14)]
                {
                    tap.as_ref().map(|tap| tap.try_send(&frame));
                }
                sleep(Duration::from_millis(2));
            }
        }
    }
}

fn departure(ask: &Ask, reply: Option<&[u8]>, expect: Expect) -> Option<Departure> {
    let Some(reply) = reply else { return Some(Departure::Lost) };
    let message = Message::from_vec(reply).unwrap();
    let is_ours = message.metadata.id == ask.id && message.queries[0].name.to_ascii() == ask.name;
    let has_address = message.answers.iter().any(|record| record.data.to_string() == "203.0.113.1");
    let (has_ad, wants_ad) = (message.metadata.authentic_data, ask.flags & AD != 0);
    match (message.metadata.response_code, expect) {
        _ if !is_ours => {}
        (ResponseCode::ServFail, _) if has_ad || !message.answers.is_empty() => {}
        (ResponseCode::ServFail, Expect::Bogus | Expect::SentinelFailure) => return None,
        (ResponseCode::ServFail, _) => return Some(Departure::Failed),
        _ if !has_address => {}
        (ResponseCode::NoError, Expect::Insecure) if !has_ad => return None,
        (ResponseCode::NoError, Expect::Secure) if has_ad == wants_ad => return None,
        (ResponseCode::NoError, Expect::Secure | Expect::SentinelFailure) => {
            return Some(Departure::Unfiltered);
        }
        _ => {}
    }
    Some(Departure::Wrong(message.to_string()))
}
