//! What a server with a [`Quirk`] sends in place of the right reply.

use crate::dns::{Message, Rcode, Type};
use crate::scenario::Quirk;

/// An OPT record without options, which ends every encoded message.
const OPT_LEN: usize = 11;

pub(super) fn encode(mut reply: Message, quirk: Option<Quirk>) -> Vec<u8> {
    match quirk {
        Some(Quirk::FalseNxdomain) if reply.authoritative && reply.answer.is_empty() => {
            reply.rcode = Rcode::NXDOMAIN;
        }
        Some(Quirk::NoSignatures) => {
            for section in reply.sections_mut() {
                section.retain(|record| record.rtype != Type::RRSIG);
            }
        }
        _ => {}
    }
    let mut wire = reply.encode();
    if quirk == Some(Quirk::MissingOpt) {
        wire.truncate(wire.len() - OPT_LEN);
    }
    wire
}
