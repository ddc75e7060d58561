//! Cuts, joins, drops and repeats segments at random, on their way through the eBPF programs.

use fastrand::Rng;
use hickory_proto::op::Message;
use rootsentry_lab::frames::Route;
use rootsentry_lab::{Ask, Rig};
use rootsentry_sentinel::message::{Question, be16};
use rootsentry_sentinel::{Reason, Stage};

use super::wire::{Side, Wire, rig};
use super::{failed, framed, messages, signed};
use crate::mock::{OTHER, TRUSTED, answer};

const SEEDS: u64 = 1500;

struct Case {
    query: Vec<u8>,
    must_fail: bool,
    is_signed: bool,
}

fn case(rng: &mut Rng, id: u16) -> Case {
    let long = "a-rather-long-label-such-as-a-measurement-might-use.example.";
    let zone = rng.choice(["", "example.", "example.", "s0900.", "many.", long]).unwrap();
    let (is_ta, is_trusted) = (rng.bool(), rng.bool());
    let tag = if is_trusted { TRUSTED } else { OTHER };
    let sentinel = Ask::sentinel(if is_ta { "is" } else { "not" }, tag, zone);
    let (ask, applies) = match rng.u8(..12) {
        0 => (Ask::new(format!("www.{zone}")), false),
        1 => (Ask::new(format!("root-key-sentinel-is-ta-0004a.{zone}")), false),
        2 => (Ask::new(format!("an-ordinary-name-of-some-length.{zone}")), false),
        3 => (sentinel.qtype(16), false),
        4 => (sentinel.cd(), false),
        5 => (sentinel.qtype(28), true),
        _ => (sentinel, true),
    };
    let ask = match rng.u8(..7) {
        0 => ask.ad(),
        1 => ask.dnssec_ok(),
        2 => ask.edns(1232),
        3 => ask.option(10, b"a cookie"),
        _ => ask,
    };
    let (query, is_signed) = (ask.id(id).wire(), rng.u8(..12) == 0);
    let query = if is_signed { signed(query) } else { query };
    Case { query, must_fail: applies && is_ta != is_trusted && !is_signed, is_signed }
}

/// Under `many`, there are enough records for their sum to carry into the high byte.
fn validate(query: &[u8]) -> Vec<u8> {
    let mut response = answer(query);
    if query.windows(5).any(|label| label == b"\x04many") {
        let at = Question::parse(query).unwrap().end();
        let record = response[at..at + 16].to_vec();
        response.splice(at..at, record.repeat(254));
        (response[7], response[9]) = (200, 55);
    }
    response
}

/// One direction of the connection.
#[derive(Default)]
struct Stream {
    written: Vec<u8>,
    sent: usize,
    /// What left the filter, whether or not it then arrived.
    filtered: Vec<Option<u8>>,
    arrived: Vec<Option<u8>>,
    received: Vec<u8>,
}

impl Stream {
    fn is_done(&self) -> bool {
        self.received.len() == self.written.len()
    }

    /// New bytes, or a retransmission that is cut anew and may run on into new bytes.
    fn choose(&mut self, rng: &mut Rng, longest: usize) -> std::ops::Range<usize> {
        let start = match rng.u8(..8) {
            0 => rng.usize(self.received.len().saturating_sub(30)..=self.sent),
            1 | 2 => self.received.len(),
            _ if self.sent == self.written.len() => self.received.len(),
            _ => self.sent,
        };
        // Small cuts matter only near the start of a message.
        let mut boundary = 0;
        let is_deep = messages(&self.written).iter().any(|message| {
            boundary += 2 + message.len();
            (boundary + 150 - message.len().max(150)..boundary.saturating_sub(150)).contains(&start)
        });
        let longest = if is_deep { longest.max(150) } else { longest };
        let end = (start + rng.usize(1..=longest)).min(self.written.len());
        self.sent = self.sent.max(end);
        start..end
    }

    fn deliver(&mut self, at: usize, bytes: &[u8]) {
        self.arrived.resize(self.written.len(), None);
        self.arrived[at..].iter_mut().zip(bytes).for_each(|(slot, &byte)| *slot = Some(byte));
        self.received.extend(self.arrived[self.received.len()..].iter().map_while(|byte| *byte));
    }

    fn assert_as_before(&mut self, at: usize, bytes: &[u8], seed: u64) {
        self.filtered.resize(self.written.len(), None);
        // A receiver discards the bytes that it has acknowledged.
        let acknowledged = self.received.len().saturating_sub(at);
        for (earlier, &byte) in self.filtered[at..].iter_mut().zip(bytes).skip(acknowledged) {
            assert_eq!(*earlier.get_or_insert(byte), byte, "seed {seed}: a retransmission differs");
        }
    }
}

/// Returns what the validator and the client received.
fn converse(rig: &mut Rig, rng: &mut Rng, seed: u64, cases: &[Case], gaps: bool) -> [Vec<u8>; 2] {
    let route = Route { ipv6: rng.bool(), vlan: rng.bool().then_some(7) };
    // Few ports, so that they are reused, and sequence numbers that often wrap.
    let mut first = || if rng.bool() { rng.u32(..) } else { u32::MAX - rng.u32(..600) };
    let first = [first(), first()];
    let wire = Wire { route, port: 40_000 + rng.u16(..8), first }.open(rig);
    let longest = [(); 2].map(|()| rng.choice([2, 9, 40, 200, 1400, 1400]).unwrap());
    let mut streams = [Stream::default(), Stream::default()];
    streams[0].written = cases.iter().flat_map(|case| framed(&case.query)).collect();
    let (mut taken, mut waiting) = (0, Vec::new());
    while !(streams.iter().all(Stream::is_done) && taken == cases.len() && waiting.is_empty()) {
        let queries = messages(&streams[0].received);
        waiting.extend(queries[taken..].iter().map(|query| framed(&validate(query))));
        taken = queries.len();
        while !waiting.is_empty() && rng.bool() {
            streams[1].written.extend(waiting.swap_remove(rng.usize(..waiting.len())));
        }
        let from = if rng.bool() { Side::Client } else { Side::Server };
        let ack = streams[1 - from as usize].received.len();
        let stream = &mut streams[from as usize];
        let range = stream.choose(rng, longest[from as usize]);
        let can_gap = gaps && from == Side::Client;
        if can_gap && rng.u8(..20) == 0 {
            continue;
        }
        let Some(bytes) = wire.offer(rig, from, range.start, ack, &stream.written[range.clone()])
        else {
            assert!(can_gap, "seed {seed}: a segment in order was dropped");
            continue;
        };
        if !can_gap {
            stream.assert_as_before(range.start, &bytes, seed);
        }
        if rng.u8(..8) != 0 {
            stream.deliver(range.start, &bytes);
        }
    }
    streams.map(|stream| stream.received)
}

#[test]
fn every_client_gets_the_verdict_or_counted_the_validators_own_bytes() {
    let mut rig = rig();
    let (mut due, mut given, mut unusual) = (0, 0, 0);
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let cases: Vec<Case> = (0..rng.u16(1..10)).map(|id| case(&mut rng, id)).collect();
        let gaps = seed % 4 == 0;
        let [queries, responses] = converse(&mut rig, &mut rng, seed, &cases, gaps);
        let counted = rig.counters().get(Stage::Ingress, Reason::Unusual) - unusual;
        unusual += counted;

        for (case, query) in cases.iter().zip(messages(&queries)) {
            let mut marked = case.query.clone();
            marked[3] |= 0x20;
            assert!(query == case.query || query == marked && !case.is_signed, "seed {seed}");
        }
        assert_eq!(messages(&responses).len(), cases.len(), "seed {seed}");
        let mut missed = 0;
        for response in messages(&responses) {
            let case = &cases[usize::from(be16(response, 0).unwrap())];
            let own = validate(&case.query);
            due += u32::from(case.must_fail);
            if case.must_fail && response == failed(&own) {
                assert!(Message::from_vec(response).unwrap().answers.is_empty(), "seed {seed}");
                given += 1;
            } else if response == own {
                // Only a gap, or room for a signature in what was cut off, excuses that.
                assert!(!case.must_fail || gaps || case.query.len() >= 88, "seed {seed}");
                missed += u64::from(case.must_fail);
            } else {
                // A gap hid DO, after we had set AD. To withhold AD is the safe mistake.
                let mut without_ad = own;
                without_ad[3] &= !0x20;
                assert!(gaps && counted > 0 && response == without_ad, "seed {seed}");
            }
        }
        assert!(if gaps { missed == 0 || counted > 0 } else { missed <= counted }, "seed {seed}");
    }
    println!("{given} of {due} SERVFAILs");
    assert!(due > 1500 && given * 10 > due * 8, "{given} of {due}");
}
