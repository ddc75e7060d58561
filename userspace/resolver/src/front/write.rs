//! Writes replies into a caller's buffer.

use rootsentry_dnssec::InfoCode;
use rootsentry_sentinel::dns::{
    CD, DO, EDNS_SIZE, HEADER_LEN, OPCODE, OPT_LEN, QR, RA, RD, TC, TYPE_OPT,
};
use rootsentry_sentinel::message::be16;

use super::request::{Edns, Rejection, Request};
use crate::answer_cache::Packed;
use crate::waiting::Channel;

const OPTION_EXTENDED_ERROR: u16 = 15;
const MAX_ERROR_TEXT: usize = 160;
/// What any client can take over UDP (RFC 1035 §2.3.4).
const MIN_UDP_SIZE: u16 = 512;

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
pub(super) fn room_for(request: &Request<'_>, packed: &Packed) -> usize {
    request.head.len() + packed.parts().records.len() + OPT_LEN + packed.parts().error_option.len()
}

pub(super) struct Writer<'a> {
    out: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    #[inline]
    pub(super) fn new(out: &'a mut [u8]) -> Self {
        Self { out, len: 0 }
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
    fn finish(mut self, edns: Option<Edns<'_>>, rcode_high: u8, options: &[u8]) -> usize {
        if let Some(edns) = edns {
            self.put(&opt(edns.dnssec_ok, rcode_high, options.len()));
            self.put(options);
        }
        self.len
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
        let len = request.head.len() + parts.records.len() + request.edns.map_or(0, |_| OPT_LEN);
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

    pub(super) fn rejection(mut self, query: &[u8], rejection: &Rejection<'_>) -> Option<usize> {
        let rcode = rejection.rcode?;
        let available = if rejection.code == InfoCode::Prohibited { 0 } else { RA };
        let flags = be16(query, 2)? & (OPCODE | RD | CD) | QR | available | u16::from(rcode.low());
        let Rejection { head, edns, code, text, .. } = *rejection;
        let header = [be16(query, 0)?, flags, head.is_some().into(), 0, 0, edns.is_some().into()];
        self.put(header.map(u16::to_be_bytes).as_flattened());
        self.put(head.map_or(&[], |head| &head[HEADER_LEN..]));
        Some(self.finish(edns, rcode.high(), &error_option(code, text)))
    }
}
