//! Tells a right reply from a wrong one.

use std::net::IpAddr;

use rootsentry_sentinel::dns::{AD, HEADER_LEN, QR, RCODE};
use rootsentry_sentinel::message::be16;

const TC: u16 = 0x0200;

/// What a contender makes of a name under the wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expect {
    /// An address for every name.
    Answers,
    /// The sentinel's verdicts.
    Verdicts,
    /// The query, sent back.
    Echo,
}

/// What the reply to one query must hold.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Due {
    pub(crate) rcode: u16,
    pub(crate) answers: u16,
    /// The AD bit.
    pub(crate) is_authentic: bool,
    /// One of the answers.
    pub(crate) address: Option<IpAddr>,
}

impl Due {
    pub(crate) fn is_met(&self, query: &[u8], reply: &[u8]) -> bool {
        let Some(end) = name_end(query, HEADER_LEN).map(|end| end + 4) else { return false };
        let flags = QR | self.rcode | if self.is_authentic { AD } else { 0 };
        reply.get(HEADER_LEN..end) == query.get(HEADER_LEN..end)
            && be16(reply, 2).is_some_and(|got| got & (QR | TC | AD | RCODE) == flags)
            && be16(reply, 6) == Some(self.answers)
            && match self.address {
                Some(IpAddr::V4(address)) => self.is_among(reply, end, 1, &address.octets()),
                Some(IpAddr::V6(address)) => self.is_among(reply, end, 28, &address.octets()),
                None => true,
            }
    }

    /// Whether the answers, which start at `at`, have this record.
    fn is_among(&self, reply: &[u8], mut at: usize, rtype: u16, rdata: &[u8]) -> bool {
        let mut answers = (0..self.answers).map_while(|_| {
            let fixed = name_end(reply, at)?;
            at = fixed + 10 + usize::from(be16(reply, fixed + 8)?);
            Some((be16(reply, fixed)?, reply.get(fixed + 10..at)?))
        });
        answers.any(|answer| answer == (rtype, rdata))
    }
}

fn name_end(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            0xc0.. => return Some(at + 2),
            len => at += 1 + usize::from(len),
        }
    }
}
