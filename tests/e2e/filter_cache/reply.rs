//! What a stand-in validator says, part by part.

use rootsentry_sentinel::dns::{AD, CD, DO, OPCODE, QR, RA, RD, TYPE_A, TYPE_OPT};
use rootsentry_sentinel::message::{Question, be16};

pub const AA: u16 = 0x0400;
pub const REFUSED: u16 = 5;
/// Not the size that the daemon puts in replies of its own.
const EDNS_SIZE: u16 = 1400;

#[derive(Clone, Debug, Default)]
pub struct Reply {
    /// With the rcode. AD is shown only to a query that asks for it (RFC 6840 §5.8).
    pub flags: u16,
    pub answers: Vec<Vec<u8>>,
    pub authorities: Vec<Vec<u8>>,
    pub additionals: Vec<Vec<u8>>,
    pub extended_rcode: u8,
    pub options: Vec<u8>,
}

impl Reply {
    /// Secure, with one address that ends in `host`.
    pub fn address(host: u8) -> Self {
        Self::of(vec![address(host, 60)])
    }

    pub fn of(answers: Vec<Vec<u8>>) -> Self {
        Self { flags: RA | AD, answers, ..Self::default() }
    }

    pub fn empty(rcode: u16) -> Self {
        Self { flags: RA | rcode, ..Self::default() }
    }

    /// Secure, with a SOA record.
    pub fn denial(rcode: u16) -> Self {
        let numbers = [1, 3600, 600, 86_400, 60].map(u32::to_be_bytes);
        let soa = record(6, 60, &[&[0, 0], numbers.as_flattened()].concat());
        Self { flags: RA | AD | rcode, authorities: vec![soa], ..Self::default() }
    }

    pub fn flipping(self, flags: u16) -> Self {
        Self { flags: self.flags ^ flags, ..self }
    }

    /// Echoes none of the query's options, so the response alone does not show that it had any.
    pub fn to(&self, query: &[u8]) -> Vec<u8> {
        let words = |words: &[u16]| words.iter().flat_map(|w| w.to_be_bytes()).collect::<Vec<u8>>();
        let question = Question::parse(query).unwrap();
        let tail = &query[question.end()..];
        let edns = (be16(tail, 1) == Some(TYPE_OPT)).then(|| be16(tail, 7).unwrap() & DO);
        let hidden = if question.flags & AD != 0 || edns == Some(DO) { 0 } else { AD };
        let mut additionals = self.additionals.clone();
        additionals.extend(edns.map(|flags| {
            let (rcode, len) = (u16::from(self.extended_rcode) << 8, self.options.len() as u16);
            [vec![0], words(&[TYPE_OPT, EDNS_SIZE, rcode, flags, len]), self.options.clone()]
                .concat()
        }));
        let sections = [&self.answers, &self.authorities, &additionals];

        let mut wire = query[..2].to_vec();
        wire.extend(words(&[QR | question.flags & (OPCODE | RD | CD) | self.flags & !hidden, 1]));
        wire.extend(words(&sections.map(|records| records.len() as u16)));
        wire.extend(&query[12..question.end()]);
        wire.extend(sections.into_iter().flatten().flatten());
        wire
    }
}

/// Owned by the question's name. It takes 12 bytes more than `data`.
pub fn record(record_type: u16, ttl: u32, data: &[u8]) -> Vec<u8> {
    let head = [0xc00c, record_type, 1].map(u16::to_be_bytes);
    [head.as_flattened(), &ttl.to_be_bytes(), &(data.len() as u16).to_be_bytes(), data].concat()
}

pub fn address(host: u8, ttl: u32) -> Vec<u8> {
    record(TYPE_A, ttl, &[203, 0, 113, host])
}
