//! The server's name, as a TXT record in class CH (RFC 4892 §2.3).

use rootsentry_dnssec::Now;
use rootsentry_sentinel::dns::{CLASS_CH, HEADER_LEN, NOERROR, POINTER, TYPE_TXT};
use rootsentry_sentinel::message::Question;

use crate::answer_cache::{Packed, Parts};

const NAMES: [&[u8]; 2] = [b"\x02id\x06server\0", b"\x08hostname\x04bind\0"];

pub(super) fn is_asked_for(question: &Question<'_>) -> bool {
    (question.class, question.qtype) == (CLASS_CH, TYPE_TXT)
        && NAMES.iter().any(|name| name.eq_ignore_ascii_case(question.name))
}

/// Its TTL is zero, since the next query may reach another node.
pub(super) fn answer(server_id: &[u8], generation: u32, now: Now) -> Packed {
    let fixed = [TYPE_TXT, CLASS_CH, 0, 0, 1 + server_id.len() as u16].map(u16::to_be_bytes);
    let owner = [POINTER, HEADER_LEN as u8];
    let records = &[&owner, fixed.as_flattened(), &[server_id.len() as u8], server_id].concat();
    let parts = Parts { key: &[], records, ttl_offsets: &6_u16.to_ne_bytes(), error_option: &[] };
    Packed::new(&parts, NOERROR as u8, false, [1, 0], now.lasting(0), generation)
}
