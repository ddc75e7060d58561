//! Writes replies into a caller's buffer.

use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::InfoCode;
use rootsentry_sentinel::dns::{
    CD, DO, EDNS_SIZE, HEADER_LEN, OPCODE, OPT_LEN, OPTION_COOKIE, OPTION_NSID, OPTION_PADDING, QR,
    RA, RD, TC, TYPE_OPT, truncated_flags,
};
use rootsentry_sentinel::message::be16;

use super::request::{Edns, Rejection, Request};
use crate::answer_cache::{Packed, Parts};
use crate::config::Options;
use crate::cookie::Cookie;
use crate::waiting::{Channel, Extras};

const OPTION_EXTENDED_ERROR: u16 = 15;
const MAX_ERROR_TEXT: usize = 160;
/// What any client can take over UDP (RFC 1035 §2.3.4).
const MIN_UDP_SIZE: u16 = 512;
/// An option's code and length.
const OPTION_HEADER_LEN: usize = 4;
/// A padded reply's length is a multiple of this (RFC 8467 §4.1).
const PADDING_BLOCK: usize = 468;

/// An Extended DNS Error as an EDNS option (RFC 8914 §2).
pub(super) fn error_option(code: InfoCode, text: &str) -> Vec<u8> {
    let text = &text.as_bytes()[..text.floor_char_boundary(MAX_ERROR_TEXT)];
    let header = [OPTION_EXTENDED_ERROR, 2 + text.len() as u16, code as u16].map(u16::to_be_bytes);
    [header.as_flattened(), text].concat()
}

/// The code in what [`error_option`] made.
#[inline]
pub(super) fn info_code(error_option: &[u8]) -> Option<u16> {
    be16(error_option, 4)
}

/// The OPT record of a reply, up to its options.
#[inline]
pub(super) fn opt(dnssec_ok: bool, rcode_high: u8, options_len: usize) -> [u8; OPT_LEN] {
    let flags = if dnssec_ok { DO } else { 0 };
    let words = [TYPE_OPT, EDNS_SIZE, u16::from(rcode_high) << 8, flags, options_len as u16];
    let mut record = [0; OPT_LEN];
    record[1..].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
    record
}

/// The most that a reply with `packed` can take.
pub(super) fn room_for(request: &Request<'_>, packed: &Packed, extras: Extras) -> usize {
    let Parts { records, error_option, .. } = packed.parts();
    let padding = if extras.padding { OPTION_HEADER_LEN + PADDING_BLOCK } else { 0 };
    let options = error_option.len() + extras_len(extras, Options::MAX_SERVER_ID_LEN) + padding;
    request.head.len() + records.len() + OPT_LEN + options
}

/// Without the padding.
#[inline]
fn extras_len(extras: Extras, server_id_len: usize) -> usize {
    usize::from(extras.cookie.is_some()) * (OPTION_HEADER_LEN + size_of::<Cookie>())
        + usize::from(extras.nsid) * (OPTION_HEADER_LEN + server_id_len)
}

pub(super) struct Writer<'a> {
    out: &'a mut [u8],
    len: usize,
    extras: Extras,
    server_id: &'a [u8],
}

impl<'a> Writer<'a> {
    #[inline]
    pub(super) fn new(out: &'a mut [u8], extras: Extras, server_id: &'a [u8]) -> Self {
        Self { out, len: 0, extras, server_id }
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.out[self.len..self.len + bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// The client's own ID and question, letter case and all.
    #[inline]
    fn head(&mut self, request: &Request<'_>, flags: u16, [answers, authorities]: [u16; 2]) {
        self.put(request.head);
        let words = [flags, 1, answers, authorities, request.edns.is_some().into()];
        self.out[2..HEADER_LEN].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
    }

    #[inline]
    fn finish(mut self, edns: Option<Edns<'_>>, rcode_high: u8, error_option: &[u8]) -> usize {
        if let Some(edns) = edns {
            self.put(&opt(edns.dnssec_ok, rcode_high, error_option.len()));
            let start = self.len;
            self.put(error_option);
            if self.extras.cookie.is_some() || self.extras.nsid || self.extras.padding {
                self.put_extras(start);
            }
        }
        self.len
    }

    /// Adds them to the OPT record whose options begin at `start`.
    fn put_extras(&mut self, start: usize) {
        if let Some(cookie) = self.extras.cookie {
            self.put_option(OPTION_COOKIE, &cookie);
        }
        if self.extras.nsid {
            self.put_option(OPTION_NSID, self.server_id);
        }
        let (shortest, longest) = (self.len + OPTION_HEADER_LEN, usize::from(u16::MAX));
        if self.extras.padding && shortest <= longest {
            let padded = shortest.next_multiple_of(PADDING_BLOCK).min(longest);
            self.put_option(OPTION_PADDING, &[0; PADDING_BLOCK][..padded - shortest]);
        }
        let options_len = (self.len - start) as u16;
        self.out[start - 2..start].copy_from_slice(&options_len.to_be_bytes());
    }

    fn put_option(&mut self, code: u16, data: &[u8]) {
        self.put([code, data.len() as u16].map(u16::to_be_bytes).as_flattened());
        self.put(data);
    }

    /// A reply with no records.
    #[inline]
    pub(super) fn bare(mut self, request: &Request<'_>, flags: u16) -> usize {
        self.head(request, flags, [0; 2]);
        self.finish(request.edns, 0, &[])
    }

    #[inline]
    pub(super) fn answer(
        mut self,
        request: &Request<'_>,
        flags: u16,
        packed: &Packed,
        ttl: u32,
        channel: Channel,
    ) -> usize {
        let limit = usize::from(match channel {
            Channel::Tcp | Channel::Encrypted => u16::MAX,
            _ => request.edns.map_or(MIN_UDP_SIZE, |edns| edns.size.clamp(MIN_UDP_SIZE, EDNS_SIZE)),
        });
        let parts = packed.parts();
        let opt_len =
            request.edns.map_or(0, |_| OPT_LEN + extras_len(self.extras, self.server_id.len()));
        let len = request.head.len() + parts.records.len() + opt_len;
        if len > limit {
            return self.bare(request, flags | TC);
        }
        self.head(request, flags, packed.counts);
        self.put(parts.records);
        for offset in parts.ttl_offsets.as_chunks().0 {
            let at = request.head.len() + usize::from(u16::from_ne_bytes(*offset));
            self.out[at..at + 4].copy_from_slice(&ttl.to_be_bytes());
        }
        // RFC 8914 §3: the explanation is the first thing to go.
        let fits = len + parts.error_option.len() <= limit;
        self.finish(request.edns, 0, if fits { parts.error_option } else { &[] })
    }

    pub(super) fn rejection(self, query: &[u8], rejection: &Rejection<'_>) -> Option<usize> {
        let explanation = error_option(rejection.code, rejection.text);
        Some(self.with_rcode(query, rejection, rejection.rcode?, &explanation))
    }

    /// Like [`Self::rejection`], with another rcode and no extended error.
    pub(super) fn unexplained(
        self,
        query: &[u8],
        to: &Rejection<'_>,
        rcode: ResponseCode,
    ) -> usize {
        self.with_rcode(query, to, rcode, &[])
    }

    /// A reply that only sends its client to TCP. It is no longer than the query.
    pub(super) fn truncated(mut self, query: &[u8], to: &Rejection<'_>) -> usize {
        self.echo(query, to, truncated_flags(be16(query, 2).unwrap_or_default()));
        self.finish(to.edns, 0, &[])
    }

    fn with_rcode(
        mut self,
        query: &[u8],
        to: &Rejection<'_>,
        rcode: ResponseCode,
        error_option: &[u8],
    ) -> usize {
        let available = if to.code == InfoCode::Prohibited { 0 } else { RA };
        let echoed = be16(query, 2).unwrap_or_default() & (OPCODE | RD | CD);
        self.echo(query, to, echoed | QR | available | u16::from(rcode.low()));
        self.finish(to.edns, rcode.high(), error_option)
    }

    /// The header, and the question if the query has one that can be read.
    fn echo(&mut self, query: &[u8], to: &Rejection<'_>, flags: u16) {
        let id = be16(query, 0).unwrap_or_default();
        let header = [id, flags, to.head.is_some().into(), 0, 0, to.edns.is_some().into()];
        self.put(header.map(u16::to_be_bytes).as_flattened());
        self.put(to.head.map_or(&[], |head| &head[HEADER_LEN..]));
    }
}
