//! Tells a right reply from a wrong one.

use std::net::IpAddr;

use rootsentry_sentinel::dns::{
    AD, HEADER_LEN, POINTER, QR, RCODE, RECORD_FIXED_LEN, TC, TYPE_A, TYPE_AAAA,
};
use rootsentry_sentinel::message::be16;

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
                Some(IpAddr::V4(address)) => self.is_among(reply, end, TYPE_A, &address.octets()),
                Some(IpAddr::V6(address)) => {
                    self.is_among(reply, end, TYPE_AAAA, &address.octets())
                }
                None => true,
            }
    }

    /// Whether the answers, which start at `at`, have this record.
    fn is_among(&self, reply: &[u8], mut at: usize, rtype: u16, rdata: &[u8]) -> bool {
        let mut answers = (0..self.answers).map_while(|_| {
            let fixed = name_end(reply, at)?;
            let start = fixed + RECORD_FIXED_LEN;
            at = start + usize::from(be16(reply, start - 2)?);
            Some((be16(reply, fixed)?, reply.get(start..at)?))
        });
        answers.any(|answer| answer == (rtype, rdata))
    }
}

fn name_end(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            POINTER.. => return Some(at + 2),
            len => at += 1 + usize::from(len),
        }
    }
}

#[cfg(test)]
mod tests {
    use rootsentry_lab::Ask;
    use rootsentry_sentinel::dns::{NXDOMAIN, SERVFAIL};

    use super::*;

    const DUE: Due = Due {
        rcode: 0,
        answers: 2,
        is_authentic: true,
        address: Some(IpAddr::V4(std::net::Ipv4Addr::new(198, 18, 0, 7))),
    };

    fn query() -> Vec<u8> {
        Ask::new("www.example.").ad().edns(1232).wire()
    }

    /// An alias, and then the address.
    fn reply() -> Vec<u8> {
        let mut reply = Ask::new("www.example.").wire();
        reply[2..8].copy_from_slice(&[0x81, 0xa0, 0, 1, 0, 2]);
        reply.extend(b"\xc0\x0c\0\x05\0\x01\0\0\0\x3c\0\x04\x01a\xc0\x10");
        reply.extend(b"\x01a\xc0\x10\0\x01\0\x01\0\0\0\x3c\0\x04\xc6\x12\0\x07");
        reply
    }

    #[test]
    fn the_right_reply_passes() {
        assert!(DUE.is_met(&query(), &reply()));
    }

    #[test]
    fn a_reply_with_one_fault_fails() {
        let end = reply().len();
        for (fault, at, bits) in [
            ("no QR", 2, 0x80),
            ("TC", 2, 0x02),
            ("no AD", 3, 0x20),
            ("SERVFAIL", 3, SERVFAIL as u8),
            ("NXDOMAIN", 3, NXDOMAIN as u8),
            ("one more answer", 7, 0x01),
            ("no answer", 7, 0x02),
            ("another name", 13, 0x01),
            ("another question type", 26, 0x02),
            ("another record type", end - 13, 0x02),
            ("another address", end - 1, 0x01),
        ] {
            let mut reply = reply();
            reply[at] ^= bits;
            assert!(!DUE.is_met(&query(), &reply), "{fault}");
        }
    }

    #[test]
    fn ad_fails_where_it_is_not_due() {
        assert!(!Due { is_authentic: false, ..DUE }.is_met(&query(), &reply()));
    }

    #[test]
    fn an_address_after_the_answers_does_not_count() {
        let mut reply = reply();
        reply[7] = 1;
        assert!(!Due { answers: 1, ..DUE }.is_met(&query(), &reply));
    }

    #[test]
    fn a_reply_that_is_cut_short_fails() {
        let reply = reply();
        assert!((0..reply.len()).all(|len| !DUE.is_met(&query(), &reply[..len])));
    }
}
