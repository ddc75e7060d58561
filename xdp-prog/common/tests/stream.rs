//! The stream logic alone, with no kernel. `tests/e2e/tcp` puts the eBPF programs through more.

use std::cell::RefCell;

use rootsentry_common::stream::{Buffer, Connection, Segment};
use rootsentry_common::{Dialects, Label, Reason};

struct Bytes {
    start: u32,
    payload: RefCell<Vec<u8>>,
    dialects: Dialects,
}

impl Segment for Bytes {
    fn start(&self) -> u32 {
        self.start
    }

    fn end(&self) -> u32 {
        self.start.wrapping_add(self.payload.borrow().len() as u32)
    }

    fn read(&self, offset: u32, buffer: &Buffer, at: u32, len: u32) {
        let mut bytes = buffer.0.get();
        bytes[at as usize..][..len as usize]
            .copy_from_slice(&self.payload.borrow()[offset as usize..][..len as usize]);
        buffer.0.set(bytes);
    }

    fn write(&self, offset: u32, keep: u8, set: u8) {
        let byte = &mut self.payload.borrow_mut()[offset as usize];
        *byte = *byte & keep | set;
    }

    fn repeat(&self, times: u32, step: impl Fn(u32) -> bool) {
        (0..times).all(step);
    }

    fn count(&self, _: Reason) {}

    fn dialects(&self) -> Option<Dialects> {
        Some(self.dialects)
    }

    fn trusts(&self, _: Label) -> bool {
        false
    }
}

/// Both directions wrap within their first message.
const FIRST: u32 = u32::MAX - 7;

fn message(flags: u16, label: &str, counts: [u16; 3]) -> Vec<u8> {
    let header = [18 + label.len() as u16, 7, flags, 1, counts[0], counts[1], counts[2]];
    let header = header.map(u16::to_be_bytes).concat();
    [&header, &[label.len() as u8][..], label.as_bytes(), &[0, 0, 1, 0, 1]].concat()
}

/// Passes a query and then a response, in segments of `piece` bytes.
fn pass(dialects: Dialects, piece: usize, query: &[u8], response: &[u8]) -> [Vec<u8>; 2] {
    let connection = Connection::default();
    connection.open(FIRST);
    connection.accept(FIRST, FIRST, true);
    let cut = |stream: &[u8], take: &dyn Fn(&Bytes)| {
        let each = |(index, bytes): (usize, &[u8])| {
            let start = FIRST.wrapping_add((index * piece) as u32);
            let segment = Bytes { start, payload: bytes.to_vec().into(), dialects };
            take(&segment);
            segment.payload.into_inner()
        };
        stream.chunks(piece).enumerate().flat_map(each).collect()
    };
    [
        cut(query, &|segment| connection.arrive(segment, Some(FIRST))),
        cut(response, &|segment| connection.leave(segment, FIRST, false)),
    ]
}

const ROOT_KEY: &str = "root-key-sentinel-is-ta-00042";
const KSK_ROLL: &str = "kskroll-sentinel-is-ta-2a";

#[test]
fn each_dialect_judges_as_it_does_over_udp_however_the_messages_are_cut() {
    for (dialects, label, query_flags, expected) in [
        (Dialects::RFC_8509, ROOT_KEY, 0x0100, message(0x8182, ROOT_KEY, [0, 0, 303])),
        (Dialects::RFC_8509, KSK_ROLL, 0x0100, message(0x8180, KSK_ROLL, [300, 2, 1])),
        (Dialects::DRAFT_02, KSK_ROLL, 0x0100, message(0x8182, KSK_ROLL, [0, 0, 303])),
        (Dialects::DRAFT_10, ROOT_KEY, 0x0120, message(0x8182, ROOT_KEY, [0, 0, 303])),
        (Dialects(6), ROOT_KEY, 0x0100, message(0x8180, ROOT_KEY, [300, 2, 1])),
    ] {
        let query = message(query_flags, label, [0; 3]);
        for piece in 1..=query.len() {
            let [arrived, _] = pass(dialects, piece, &query, &[]);
            let response = message(0x8180 | u16::from(arrived[5]), label, [300, 2, 1]);
            let [_, left] = pass(dialects, piece, &query, &response);
            assert_eq!(left, expected, "{dialects:?} {label} in pieces of {piece}");
        }
    }
}

#[test]
fn a_carry_that_comes_after_the_high_byte_has_left_costs_the_fewest_records() {
    let query = message(0x0120, ROOT_KEY, [0; 3]);
    let response = message(0x81a0, ROOT_KEY, [250, 0, 10]);
    for (piece, additionals) in [(13, 255), (14, 260)] {
        let [_, left] = pass(Dialects::RFC_8509, piece, &query, &response);
        assert_eq!(left, message(0x8182, ROOT_KEY, [0, 0, additionals]));
    }
}

#[test]
fn no_damage_to_a_query_changes_more_than_its_ad_bit() {
    let whole = message(0x0100, ROOT_KEY, [0; 3]);
    for at in 2..whole.len() {
        for byte in 0..=u8::MAX {
            let mut query = whole.clone();
            query[at] = byte;
            let [mut arrived, _] = pass(Dialects::ALL, usize::from(byte % 50) + 1, &query, &[]);
            arrived[5] &= query[5] | !0x20;
            assert_eq!(arrived, query);
        }
    }
}
