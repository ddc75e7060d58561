//! Reads a client's query without allocating, and says why if it cannot be served.

use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::{InfoCode, Question, names};
use rootsentry_sentinel::dns::{
    CD, CLASS_IN, DO, HEADER_LEN, MAX_NAME_LEN, OPCODE, OPT_LEN, QR, TYPE_OPT, reply_flags,
};
use rootsentry_sentinel::message::{self, RecordSpan, be16, find_opt, options};

use super::identity;
use crate::answer_cache::Packed;

const DNSSEC_OK: u8 = 1;
const CHECKING_DISABLED: u8 = 2;

#[derive(Clone, Copy)]
pub(super) struct Edns<'a> {
    pub(super) size: u16,
    version: u8,
    pub(super) dnssec_ok: bool,
    options: &'a [u8],
}

impl<'a> Edns<'a> {
    #[inline]
    fn parse(opt: &'a [u8]) -> Option<Self> {
        let (fixed, options) = opt.split_first_chunk::<OPT_LEN>()?;
        Some(Self {
            size: be16(fixed, 3)?,
            version: fixed[6],
            dnssec_ok: be16(fixed, 7)? & DO != 0,
            options,
        })
    }

    /// The first OPT record of a query that is malformed elsewhere.
    fn salvage(query: &'a [u8]) -> Option<Self> {
        let count = |at| be16(query, at).map(usize::from);
        let mut at = HEADER_LEN;
        for _ in 0..count(4)? {
            at = message::name_end(query, at)? + 4;
        }
        for _ in 0..count(6)? + count(8)? + count(10)? {
            let record = RecordSpan::at(query, at)?;
            if record.record_type == TYPE_OPT {
                return Self::parse(query.get(record.fixed - 1..record.end.min(query.len()))?);
            }
            at = record.end;
        }
        None
    }

    /// The first option with this code (RFC 7873 §5.2).
    pub(super) fn option(&self, code: u16) -> Option<&'a [u8]> {
        options(self.options).find(|option| option.0 == code).map(|(_, data)| data)
    }

    #[inline]
    pub(super) fn has_options(&self) -> bool {
        !self.options.is_empty()
    }

    #[inline]
    fn options_are_whole(&self) -> bool {
        options(self.options).map(|(_, data)| 4 + data.len()).sum::<usize>() == self.options.len()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    /// The header and question, as they came.
    pub(super) head: &'a [u8],
    pub(super) question: message::Question<'a>,
    pub(super) edns: Option<Edns<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Rejection<'a> {
    /// `None` if the message gets no reply at all.
    pub(super) rcode: Option<ResponseCode>,
    /// The header and question, if the query has just one that can be read.
    pub(super) head: Option<&'a [u8]>,
    pub(super) edns: Option<Edns<'a>>,
    pub(super) code: InfoCode,
    pub(super) text: &'static str,
}

impl<'a> Request<'a> {
    #[inline]
    pub(super) fn parse(query: &'a [u8], is_allowed: bool) -> Result<Self, Rejection<'a>> {
        use ResponseCode::{BADVERS, FormErr, NotImp, Refused};
        // Answering a response could start an endless exchange.
        let flags =
            be16(query, 2).filter(|flags| flags & QR == 0 && query.len() >= HEADER_LEN).ok_or(
                Rejection { rcode: None, head: None, edns: None, code: InfoCode::Other, text: "" },
            )?;
        // RFC 6891 §6.1.1: the reply to a query with an OPT record has one too, even an error.
        let malformed = |head| {
            let edns = Edns::salvage(query);
            let (rcode, code, text) = match edns {
                _ if !is_allowed => (Refused, InfoCode::Prohibited, ""),
                Some(edns) if edns.version != 0 => {
                    (BADVERS, InfoCode::NotSupported, "EDNS version")
                }
                _ if flags & OPCODE != 0 => (NotImp, InfoCode::NotSupported, "opcode"),
                _ => (FormErr, InfoCode::Other, ""),
            };
            Rejection { rcode: Some(rcode), head, edns, code, text }
        };
        let question = message::Question::parse(query).ok_or_else(|| malformed(None))?;
        let head = &query[..question.end()];
        let opt = find_opt(query, question.end()).map_err(|_| malformed(Some(head)))?;
        let request = Self { head, question, edns: opt.and_then(|opt| Edns::parse(&query[opt])) };

        let (rcode, code, text) = match (request.edns, question.qtype) {
            _ if !is_allowed => (Refused, InfoCode::Prohibited, ""),
            (Some(edns), _) if edns.version != 0 => {
                (BADVERS, InfoCode::NotSupported, "EDNS version")
            }
            _ if flags & OPCODE != 0 => (NotImp, InfoCode::NotSupported, "opcode"),
            (Some(edns), _) if !edns.options_are_whole() => {
                (FormErr, InfoCode::Other, "a cut EDNS option")
            }
            _ if question.class != CLASS_IN && !identity::is_asked_for(&question) => {
                (Refused, InfoCode::NotSupported, "class")
            }
            // Type zero, OPT, TKEY and TSIG are not data.
            (_, 0 | 41 | 249 | 250) => (FormErr, InfoCode::NotSupported, "type"),
            // IXFR and AXFR.
            (_, 251 | 252) => (Refused, InfoCode::NotAuthoritative, "zone transfer"),
            (_, 128..=254) => (NotImp, InfoCode::NotSupported, "type"),
            _ => return Ok(request),
        };
        Err(request.reject(rcode, code, text))
    }

    pub(super) fn reject(
        self,
        rcode: ResponseCode,
        code: InfoCode,
        text: &'static str,
    ) -> Rejection<'a> {
        Rejection { rcode: Some(rcode), head: Some(self.head), edns: self.edns, code, text }
    }

    #[inline]
    pub(super) fn dnssec_ok(&self) -> bool {
        self.edns.is_some_and(|edns| edns.dnssec_ok)
    }

    /// A query that gets the same reply, and is small however the client padded its own.
    pub(super) fn without_options(&self) -> Box<[u8]> {
        let mut query = Vec::with_capacity(self.head.len() + self.edns.map_or(0, |_| OPT_LEN));
        query.extend_from_slice(self.head);
        let counts = [0, 0, self.edns.is_some().into()].map(u16::to_be_bytes);
        query[6..HEADER_LEN].copy_from_slice(counts.as_flattened());
        if let Some(Edns { size, dnssec_ok, .. }) = self.edns {
            query.push(0);
            query.extend(
                [TYPE_OPT, size, 0, DO * u16::from(dnssec_ok), 0]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
        }
        query.into()
    }

    #[inline]
    pub(super) fn reply_flags(&self, packed: &Packed) -> u16 {
        reply_flags(self.question.flags, self.dnssec_ok(), packed.rcode, packed.secure)
    }

    #[inline]
    pub(super) fn key(&self) -> Key {
        let message::Question { name, qtype, flags, .. } = self.question;
        let mut key = Key { buffer: [0; _], len: name.len() + 3 };
        // No label is long enough for its length to be taken for a letter.
        for (lower, byte) in key.buffer.iter_mut().zip(name) {
            *lower = byte.to_ascii_lowercase();
        }
        let bits = (u8::from(self.dnssec_ok()) * DNSSEC_OK)
            | (u8::from(flags & CD != 0) * CHECKING_DISABLED);
        let [high, low] = qtype.to_be_bytes();
        key.buffer[name.len()..key.len].copy_from_slice(&[high, low, bits]);
        key
    }
}

/// All that the records of a reply depend on: the name in lower case, the type, DO and CD.
#[derive(Clone)]
pub(super) struct Key {
    buffer: [u8; MAX_NAME_LEN + 3],
    len: usize,
}

impl Key {
    /// From what [`Self::bytes`] gave.
    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        let mut key = Self { buffer: [0; _], len: bytes.len() };
        key.buffer[..key.len].copy_from_slice(bytes);
        key
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub(super) fn request(&self) -> Option<rootsentry_recursor::Request> {
        let (name, rest) = names::read(self.bytes())?;
        let mut request =
            rootsentry_recursor::Request::new(Question { name, qtype: be16(rest, 0)?.into() });
        request.checking_disabled = self.checking_disabled();
        Some(request)
    }

    pub(super) fn dnssec_ok(&self) -> bool {
        self.buffer[self.len - 1] & DNSSEC_OK != 0
    }

    fn checking_disabled(&self) -> bool {
        self.buffer[self.len - 1] & CHECKING_DISABLED != 0
    }
}
