//! The sentinel over TCP, behind the filter.

mod edges;
mod live;
mod reordering;
mod seeded;
mod two_cpus;
mod wire;

use std::io::Read;

use rootsentry_lab::Ask;
use rootsentry_sentinel::message::be16;

use crate::mock::answer;

/// A message as it goes over TCP.
pub fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// The next message of `stream`.
fn receive(mut stream: impl Read) -> Vec<u8> {
    let mut len = [0; 2];
    stream.read_exact(&mut len).unwrap();
    let mut message = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut message).unwrap();
    message
}

/// The whole messages that `stream` begins with.
fn messages(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut messages = Vec::new();
    while let Some(message) = be16(stream, 0).and_then(|len| stream.get(2..2 + usize::from(len))) {
        messages.push(message);
        stream = &stream[2 + message.len()..];
    }
    messages
}

/// What the filter makes of `response` when it must fail.
pub fn failed(response: &[u8]) -> Vec<u8> {
    let records: u16 = [6, 8, 10].map(|at| be16(response, at).unwrap()).iter().sum();
    let mut failed = response.to_vec();
    failed[3] = response[3] & 0x90 | 2;
    failed[6..10].fill(0);
    failed[10..12].copy_from_slice(&records.to_be_bytes());
    failed
}

/// `query` with a TSIG record of the size that HMAC-SHA256 gives.
fn signed(mut query: Vec<u8>) -> Vec<u8> {
    query[11] += 1;
    query.extend(b"\x03key\x00\x00\xfa\x00\xff\x00\x00\x00\x00\x00\x3d\x0bhmac-sha256\x00");
    query.extend([0; 48]);
    query
}

fn query(ask: &Ask) -> Vec<u8> {
    framed(&ask.wire())
}

fn own(ask: &Ask) -> Vec<u8> {
    framed(&answer(&ask.wire()))
}

fn servfail(ask: &Ask) -> Vec<u8> {
    framed(&failed(&answer(&ask.wire())))
}

/// The validator's responses to all of `queries`.
fn respond(queries: &[u8]) -> Vec<u8> {
    messages(queries).into_iter().flat_map(|query| framed(&answer(query))).collect()
}
