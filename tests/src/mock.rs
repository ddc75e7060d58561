//! The answers of a stand-in validator.

use rootsentry_sentinel::dns::{AD, DO, QR, RA};
use rootsentry_sentinel::message::{Question, be16};

/// Answers as Secure, with one record. A second label such as `s1500` sets the reply's size.
pub fn mock_answer(query: &[u8]) -> Vec<u8> {
    let Some(question) = Question::parse(query) else { return query.into() };
    let (head, tail) = query.split_at(question.end());
    let shows_ad = question.flags & AD != 0 || be16(tail, 7).is_some_and(|flags| flags & DO != 0);
    let second_label = question.name.get(usize::from(question.name[0]) + 3..).unwrap_or_default();
    let size = String::from_utf8_lossy(second_label.get(..4).unwrap_or_default()).parse::<usize>();
    let rdata_len = size.map_or(4, |size| size - query.len() - 12);

    let mut reply = head.to_vec();
    let flags = question.flags | QR | RA | if shows_ad { AD } else { 0 };
    reply[2..4].copy_from_slice(&flags.to_be_bytes());
    reply[7] = 1;
    reply.extend([
        0xc0,
        12,
        0,
        if size_of::<u32>() == rdata_len { 1 } else { 10 },
        0,
        1,
        0,
        0,
        0,
        60,
    ]);
    reply.extend((rdata_len as u16).to_be_bytes());
    reply.extend((0..rdata_len).map(|at| at as u8));
    reply.extend(tail);
    reply
}
