//! The records that an attacker makes up. None is signed, and all are well-formed, so that they get
//! past the parser and reach the validator.

use std::net::Ipv4Addr;

use fastrand::Rng;

use crate::dns::{Message, Name, Question, Record, Type};

/// The attacker's own server, and the address in every forged A record.
pub(super) const ROGUE_SERVER: Ipv4Addr = Ipv4Addr::new(10, 66, 66, 66);
pub(super) const TTL: u32 = 604_800;

fn record(owner: &Name, rtype: Type, rdata: Vec<u8>) -> Vec<Record> {
    vec![Record { owner: owner.clone(), rtype, ttl: TTL, rdata }]
}

fn some_name(rng: &mut Rng) -> Name {
    let label = |_| ["a", "b", "c", "d"][rng.usize(..4)];
    Name::from_labels([(); 2].map(label).into_iter())
}

/// An answer to `question`. For most types there is none, which makes the reply a denial.
pub(super) fn data(question: &Question) -> Vec<Record> {
    let name = &question.name;
    match question.qtype {
        Type::A | Type::ANY => record(name, Type::A, ROGUE_SERVER.octets().into()),
        Type::TXT => record(name, Type::TXT, b"\x06forged".into()),
        // An algorithm that no validator knows would make the zone Insecure, if it were believed.
        Type::DS => record(name, Type::DS, [&[0, 1, 200, 2][..], &[0; 32]].concat()),
        _ => Vec::new(),
    }
}

pub(super) fn alias(owner: &Name, rtype: Type, rng: &mut Rng) -> Vec<Record> {
    record(owner, rtype, some_name(rng).wire())
}

pub(super) fn soa(apex: &Name) -> Vec<Record> {
    let numbers = [TTL; 5].map(u32::to_be_bytes).concat();
    record(apex, Type::SOA, [apex.wire(), apex.wire(), numbers].concat())
}

/// Delegates `cut` to the attacker's server.
pub(super) fn refer(reply: &mut Message, cut: &Name) {
    let host = cut.child("rogue");
    reply.authoritative = false;
    reply.authority = record(cut, Type::NS, host.wire());
    reply.additional = record(&host, Type::A, ROGUE_SERVER.octets().into());
}

pub(super) fn alter_rdata(record: &mut Record, rng: &mut Rng) {
    let len = record.rdata.len();
    // Bits are flipped only where no name or length lies.
    let fixed_fields = match record.rtype {
        Type::A => return record.rdata = ROGUE_SERVER.octets().into(),
        Type::NS | Type::CNAME | Type::DNAME => return record.rdata = some_name(rng).wire(),
        Type::RRSIG if rng.bool() => 2..18,
        Type::NSEC3 if rng.bool() => 0..4,
        Type::DS | Type::DNSKEY => 0..5,
        Type::MX | Type::NSEC3PARAM => 0..2,
        _ => len - 1..len,
    };
    record.rdata[rng.usize(fixed_fields)] ^= 1 << rng.u8(..8);
}
