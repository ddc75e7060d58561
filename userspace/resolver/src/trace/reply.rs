//! A reply of our own, read back as its client would read it.

use std::collections::BTreeSet;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{InfoCode, WireName, names, rdata};
use rootsentry_recursor::trace::text;
use rootsentry_sentinel::dns::{AD, RCODE, RECORD_FIXED_LEN, TYPE_OPT};
use rootsentry_sentinel::message::{Question, RecordSpan, be16, options};

const OPTION_EXTENDED_ERROR: u16 = 15;

#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// Such as `NOERROR`.
    pub rcode: String,
    /// Whether it has AD.
    pub is_secure: bool,
    pub answer: Vec<Record>,
    pub authority: Vec<Record>,
    /// The code and the text (RFC 8914).
    pub extended_error: Option<(u16, String)>,
}

/// Its fields are as in a zone file.
#[derive(Debug)]
#[non_exhaustive]
pub struct Record {
    pub name: String,
    pub ttl: u32,
    pub record_type: String,
    pub data: String,
}

impl Reply {
    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let question = Question::parse(message)?;
        let mut reply = Self {
            rcode: text::rcode(ResponseCode::from_low((question.flags & RCODE) as u8)),
            is_secure: question.flags & AD != 0,
            answer: Vec::new(),
            authority: Vec::new(),
            extended_error: None,
        };
        let mut at = question.end();
        while at < message.len() {
            let span = RecordSpan::at(message, at)?;
            if span.record_type == TYPE_OPT {
                let mut options = options(message.get(span.fixed + RECORD_FIXED_LEN..span.end)?);
                if let Some((_, error)) = options.find(|(code, _)| *code == OPTION_EXTENDED_ERROR) {
                    let text = String::from_utf8_lossy(error.get(2..)?);
                    reply.extended_error = Some((be16(error, 0)?, text.into()));
                }
            } else if reply.answer.len() < be16(message, 6)?.into() {
                reply.answer.push(Record::read(message, at, span)?);
            } else {
                reply.authority.push(Record::read(message, at, span)?);
            }
            at = span.end;
        }
        Some(reply)
    }

    pub(super) fn is_answer(&self) -> bool {
        matches!(&*self.rcode, "NOERROR" | "NXDOMAIN")
    }

    pub(super) fn has_code(&self, wanted: InfoCode) -> bool {
        self.extended_error.as_ref().is_some_and(|(code, _)| *code == wanted as u16)
    }

    pub(super) fn is_for_want_of_an_answer(&self) -> bool {
        self.has_code(InfoCode::NoReachableAuthority) || self.has_code(InfoCode::NetworkError)
    }

    /// TTLs and the order of records aside.
    pub(super) fn says_the_same_as(&self, other: &Self) -> bool {
        let records = |reply: &Self| -> BTreeSet<_> {
            let line = |each: &Record| format!("{} {} {}", each.name, each.record_type, each.data);
            reply.answer.iter().map(line).collect()
        };
        (&self.rcode, self.is_secure) == (&other.rcode, other.is_secure)
            && records(self) == records(other)
    }
}

impl Record {
    fn read(message: &[u8], at: usize, span: RecordSpan) -> Option<Self> {
        let mut owner = WireName::default();
        owner.read(message, at)?;
        let record_type = RecordType::from(span.record_type);
        let data = rdata::expand(record_type, message, span.fixed + RECORD_FIXED_LEN..span.end)?;
        Some(Self {
            name: text::name(&names::read(owner.bytes())?.0),
            ttl: u32::from_be_bytes(*message.get(span.fixed + 4..)?.first_chunk()?),
            record_type: text::record_type(record_type),
            data: text::data(record_type, &data),
        })
    }
}
