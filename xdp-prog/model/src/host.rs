//! One bucket, and the segments that pass through it. This stands in for `datapath/tcp.rs`.

use std::cell::RefCell;
use std::rc::Rc;

use crate::dns::AD;
use crate::stream::entry::{ACK, Fate, Header, SYN, Side};
use crate::stream::lock::Cpu;
use crate::stream::table::{Bucket, Key, Miss};
use crate::stream::{Buffer, Segment};
use crate::{Dialects, Label, Reason};

pub fn check(scenario: impl Fn() + Send + Sync + 'static) {
    check_with_preemptions(2, scenario);
}

/// Runs `scenario` in every order that takes a CPU away at most this often, or as often as
/// `LOOM_MAX_PREEMPTIONS` says.
pub fn check_with_preemptions(preemptions: usize, scenario: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 10_000;
    model.check(scenario);
}

/// Runs the two on CPUs of their own.
pub fn at_once<A: 'static, B>(
    one: impl FnOnce() -> A + 'static,
    other: impl FnOnce() -> B,
) -> (A, B) {
    let one = loom::thread::spawn(one);
    let other = other();
    (one.join().unwrap(), other)
}

/// A CPU that believes it is this many seconds after boot.
pub struct At(pub u64);

impl Cpu for At {
    fn now(&self) -> u64 {
        self.0 * 1_000_000_000
    }

    /// One more try is enough to meet both outcomes.
    fn retry(&self, attempt: impl Fn() -> bool) -> bool {
        attempt()
    }

    fn widen(&self, value: usize, mask: usize) -> usize {
        value & mask
    }
}

struct Payload {
    start: u32,
    bytes: RefCell<Vec<u8>>,
}

impl Segment for Payload {
    fn start(&self) -> u32 {
        self.start
    }

    fn end(&self) -> u32 {
        self.start.wrapping_add(self.bytes.borrow().len() as u32)
    }

    fn read(&self, offset: u32, buffer: &Buffer, at: u32, len: u32) {
        let mut bytes = buffer.0.get();
        bytes[at as usize..][..len as usize]
            .copy_from_slice(&self.bytes.borrow()[offset as usize..][..len as usize]);
        buffer.0.set(bytes);
    }

    fn write(&self, offset: u32, keep: u8, set: u8) {
        let byte = &mut self.bytes.borrow_mut()[offset as usize];
        *byte = *byte & keep | set;
    }

    fn repeat(&self, times: u32, step: impl Fn(u32) -> bool) {
        (0..times).all(step);
    }

    fn count(&self, _: Reason) {}

    fn dialects(&self) -> Option<Dialects> {
        Some(Dialects::RFC_8509)
    }

    fn trusts(&self, _: Label) -> bool {
        false
    }
}

/// One connection. Its methods take offsets in its streams.
#[derive(Clone)]
pub struct Wire {
    bucket: Rc<Bucket>,
    port: u16,
    /// The sequence number of each side's first byte.
    first: [u32; 2],
    now: u64,
}

impl Wire {
    /// The only connection of a new bucket.
    pub fn open(first: [u32; 2]) -> Self {
        let wire = Self { bucket: Rc::default(), port: 1, first, now: 1 };
        wire.accept().unwrap();
        wire
    }

    /// A new connection from the same port.
    pub fn reopened(&self, first: [u32; 2]) -> Self {
        let wire = Self { first, ..self.clone() };
        wire.accept().unwrap();
        wire
    }

    /// Another in the same bucket, yet to be accepted, whose segments all pass at `now`.
    pub fn beside(&self, port: u16, now: u64) -> Self {
        Self { port, now, ..self.clone() }
    }

    fn key(&self) -> Key {
        Key::new([0, 1], self.port, [0, 53])
    }

    pub fn accept(&self) -> Result<(), Miss> {
        let [ack, start] = self.first;
        let syn = Header { start, end: start, ack, flags: SYN | ACK };
        self.bucket.accept(&self.key(), &syn, true, &At(self.now))
    }

    /// What the other side gets, unless the segment is dropped.
    pub fn offer(
        &self,
        from: Side,
        at: usize,
        ack: usize,
        flags: u8,
        data: &[u8],
    ) -> Option<Vec<u8>> {
        let start = self.first[from as usize].wrapping_add(at as u32);
        let ack = self.first[1 - from as usize].wrapping_add(ack as u32);
        let (payload, cpu) = (Payload { start, bytes: data.to_vec().into() }, At(self.now));
        let header = Header { start, end: payload.end(), ack, flags: flags | ACK };
        let fate = match (self.bucket.find(&self.key(), from, &header, &cpu), from) {
            (Ok(entry), Side::Client) => entry.arrive(&payload, &cpu),
            (Ok(entry), Side::Server) => entry.leave(&payload, &cpu),
            (Err(Miss::Absent), _) => Fate::Pass,
            (Err(Miss::Contended), _) => header.fate_unread(),
        };
        (fate == Fate::Pass).then(|| payload.bytes.into_inner())
    }

    /// The same for a segment that has no cause to be dropped.
    pub fn send(&self, from: Side, at: usize, ack: usize, data: &[u8]) -> Vec<u8> {
        self.offer(from, at, ack, 0, data).expect("the segment was dropped")
    }

    /// Whether a first exchange gets its verdict.
    pub fn is_followed(&self) -> bool {
        let arrived = self.send(Side::Client, 0, 0, &query(9, FAILING));
        self.send(Side::Server, 0, LEN, &respond(&arrived)) == servfail(9)
    }
}

pub const FAILING: &str = "root-key-sentinel-is-ta-00042";
pub const PASSING: &str = "root-key-sentinel-not-ta-00042";
pub const ORDINARY: &str = "an-ordinary-name-of-30-letters";
/// Of every message, with its length.
pub const LEN: usize = 53;

fn message(id: u16, flags: u16, label: &str, counts: [u16; 3]) -> Vec<u8> {
    let header = [LEN as u16 - 2, id, flags, 1, counts[0], counts[1], counts[2]];
    let name =
        [label, &"pad"[..32 - label.len()]].map(|it| [&[it.len() as u8], it.as_bytes()].concat());
    [header.map(u16::to_be_bytes).concat(), name.concat(), vec![0, 0, 1, 0, 1]].concat()
}

pub fn query(id: u16, label: &str) -> Vec<u8> {
    message(id, 0x0100, label, [0; 3])
}

/// A validator's Secure response, which shows AD if the query does. Its records are left out.
pub fn respond(query: &[u8]) -> Vec<u8> {
    let mut response = query.to_vec();
    (response[4], response[5], response[9]) = (0x81, 0x80 | query[5] & AD as u8, 1);
    response
}

pub fn servfail(id: u16) -> Vec<u8> {
    message(id, 0x8182, FAILING, [0, 0, 1])
}
