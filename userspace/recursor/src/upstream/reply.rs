//! Checks a server's reply, and decodes it into RRsets. Nothing in it is believed yet.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{Question, Rrset, WireName, rdata};
use rootsentry_sentinel::dns::{CLASS_IN, HEADER_LEN, OPCODE, QR, RA, TC};
use rootsentry_sentinel::message::be16;

use super::records::{Record, Rrsets, Section};

const AUTHORITATIVE: u16 = 0x0400;
const RCODE: u16 = 0x000f;

/// Most answers stand without the other two sections, so those are decoded only on demand.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) rcode: ResponseCode,
    pub(crate) authoritative: bool,
    pub(crate) recursion_available: bool,
    pub(crate) truncated: bool,
    pub(crate) has_edns: bool,
    /// Whether the authority section has an NSEC or NSEC3 record.
    pub(crate) has_nsecs: bool,
    pub(crate) answer: Vec<Arc<Rrset>>,
    authority: Section,
    additional: Section,
    message: Box<[u8]>,
}

impl Reply {
    /// `None` unless `message` is a well-formed reply to just this query (RFC 5452 §9.1).
    pub(crate) fn parse(message: &[u8], id: u16, question: &Question) -> Option<Self> {
        let header = message.first_chunk::<HEADER_LEN>()?.as_chunks().0;
        let [echoed_id, flags, questions, answers, authorities, additionals] =
            std::array::from_fn(|word| u16::from_be_bytes(header[word]));
        if echoed_id != id || flags & (QR | OPCODE) != QR {
            return None;
        }
        let mut reply = Self {
            rcode: ResponseCode::from_low((flags & RCODE) as u8),
            authoritative: flags & AUTHORITATIVE != 0,
            recursion_available: flags & RA != 0,
            truncated: flags & TC != 0,
            has_edns: false,
            has_nsecs: false,
            answer: Vec::new(),
            authority: Section::default(),
            additional: Section::default(),
            message: Box::default(),
        };
        // A server that could not read the query cannot repeat it. Its reply carries no data.
        use ResponseCode::{FormErr, NotImp, Refused, ServFail};
        if questions == 0 && matches!(reply.rcode, FormErr | NotImp | Refused | ServFail) {
            return Some(reply);
        }
        let asked = WireName::of(&question.name);
        let mut owner = WireName::default();
        let at = owner.read(message, HEADER_LEN).filter(|_| questions == 1)?;
        if !owner.bytes().eq_ignore_ascii_case(asked.bytes())
            || [be16(message, at)?, be16(message, at + 2)?] != [question.qtype.into(), CLASS_IN]
        {
            return None;
        }
        if reply.truncated {
            return Some(reply);
        }

        let mut at = at + 4;
        let mut answer = Rrsets::new(question.qtype == RecordType::RRSIG);
        for _ in 0..answers {
            let record = reply.next_record(message, &mut at, &mut owner)?;
            owner.make_lowercase();
            let is_asked = owner.bytes() == asked.bytes();
            answer.add(
                message,
                &record,
                if is_asked { question.name.clone() } else { owner.to_name() },
            )?;
        }
        reply.answer = answer.finish();

        reply.authority = Section { start: at, count: authorities };
        for _ in 0..authorities {
            let Record { own_type, data, .. } = reply.next_record(message, &mut at, &mut owner)?;
            rdata::expanded_len(own_type, message, data)?;
            reply.has_nsecs |= matches!(own_type, RecordType::NSEC | RecordType::NSEC3);
        }

        // The answer stands without this section, so whatever in it is damaged is left out.
        let start = at;
        let found = (0..additionals).map_while(|_| reply.next_record(message, &mut at, &mut owner));
        reply.additional = Section { start, count: found.count() as u16 };
        reply.message = message[..at].into();
        Some(reply)
    }

    /// Takes note of an OPT record in passing.
    fn next_record(
        &mut self,
        message: &[u8],
        at: &mut usize,
        owner: &mut WireName,
    ) -> Option<Record> {
        let record = Record::read(message, at, owner)?;
        if record.own_type == RecordType::OPT {
            self.has_edns = true;
            self.rcode = ResponseCode::from((record.ttl >> 24) as u8, self.rcode.low());
        }
        Some(record)
    }

    pub(crate) fn authority(&self) -> Vec<Arc<Rrset>> {
        self.authority.decode(&self.message)
    }

    pub(crate) fn additional(&self) -> Vec<Arc<Rrset>> {
        self.additional.decode(&self.message)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use fastrand::Rng;
    use hickory_proto::op::{Edns, Message, OpCode, Query};
    use hickory_proto::rr::rdata::{A, CNAME, MX, NS, SOA, SRV, TXT};
    use hickory_proto::rr::{DNSClass, Name, RData};
    use hickory_proto::serialize::binary::{BinEncodable, BinEncoder, NameEncoding};

    use super::*;

    type Theirs = hickory_proto::rr::Record;

    fn name(rng: &mut Rng) -> Name {
        let labels = (0..rng.usize(..3)).map(|_| [&b"a"[..], b"A", b"bc"][rng.usize(..3)]);
        Name::from_labels(labels).unwrap()
    }

    fn section(rng: &mut Rng) -> Vec<Theirs> {
        let record = |rng: &mut Rng| {
            let data = match rng.u8(..7) {
                0 => RData::A(A::new(192, 0, 2, rng.u8(..2))),
                1 => RData::NS(NS(name(rng))),
                2 => RData::CNAME(CNAME(name(rng))),
                3 => RData::MX(MX::new(10, name(rng))),
                4 => RData::SOA(SOA::new(name(rng), name(rng), 1, 2, 3, 4, 5)),
                5 => RData::SRV(SRV::new(1, 2, 3, name(rng))),
                _ => RData::TXT(TXT::try_new([[0xc0, 12]].into_iter()).unwrap()),
            };
            Theirs::from_rdata(name(rng), rng.u32(..1000), data)
        };
        (0..rng.usize(..12)).map(|_| record(rng)).collect()
    }

    fn message(rng: &mut Rng) -> (Message, Question) {
        let question = Question::new(&name(rng), RecordType::A);
        let mut message = Message::response(7, OpCode::Query);
        message.add_query(Query::query(question.name.clone(), question.qtype));
        message.metadata.authoritative = rng.bool();
        message.metadata.recursion_available = rng.bool();
        message.answers = section(rng);
        message.authorities = section(rng);
        message.additionals = section(rng);
        if rng.bool() {
            message.set_edns(Edns::new());
            message.metadata.response_code = ResponseCode::from(rng.u8(..2), rng.u8(1..6));
        }
        (message, Question { name: question.name.to_lowercase(), ..question })
    }

    /// Each record once, with the lowest TTL of its RRset.
    fn expected(records: &[Theirs]) -> Vec<(String, RecordType, u32, Vec<u8>)> {
        let each = records.iter().map(|record| {
            let mut data = Vec::new();
            let mut encoder = BinEncoder::new(&mut data);
            record.data.emit(&mut encoder.with_name_encoding(NameEncoding::Uncompressed)).unwrap();
            let is_sibling = |other: &&Theirs| {
                (&other.name, other.record_type()) == (&record.name, record.record_type())
            };
            let ttl = records.iter().filter(is_sibling).map(|other| other.ttl).min().unwrap();
            (record.name.to_lowercase().to_ascii(), record.record_type(), ttl, data)
        });
        each.collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn flattened(rrsets: &[Arc<Rrset>]) -> Vec<(String, RecordType, u32, Vec<u8>)> {
        let mut all = Vec::new();
        for Rrset { name, record_type, ttl, data, .. } in rrsets.iter().map(Arc::as_ref) {
            all.extend(
                data.iter().map(|data| (name.to_ascii(), *record_type, *ttl, data.to_vec())),
            );
        }
        all.sort();
        all
    }

    #[test]
    fn a_reply_is_read_as_hickory_reads_it() {
        let mut rng = Rng::with_seed(1035);
        for _ in 0..2000 {
            let (message, question) = message(&mut rng);
            let wire = message.to_vec().unwrap();
            let theirs = Message::from_vec(&wire).unwrap();
            let ours = Reply::parse(&wire, 7, &question).unwrap();
            assert_eq!(ours.rcode, theirs.metadata.response_code);
            assert_eq!(ours.authoritative, theirs.metadata.authoritative);
            assert_eq!(ours.recursion_available, theirs.metadata.recursion_available);
            assert_eq!(ours.has_edns, theirs.edns.is_some());
            assert_eq!(flattened(&ours.answer), expected(&theirs.answers));
            assert_eq!(flattened(&ours.authority()), expected(&theirs.authorities));
            assert_eq!(flattened(&ours.additional()), expected(&theirs.additionals));
        }
    }

    #[test]
    fn only_the_additional_section_may_be_cut_short() {
        let mut rng = Rng::with_seed(2181);
        for _ in 0..100 {
            let (mut message, question) = message(&mut rng);
            let wire = message.to_vec().unwrap();
            message.additionals.clear();
            message.edns = None;
            let needed = message.to_vec().unwrap().len();
            for len in 0..wire.len() {
                assert_eq!(Reply::parse(&wire[..len], 7, &question).is_some(), len >= needed);
            }
        }
    }

    #[test]
    fn a_damaged_reply_counts_only_for_the_query_that_hickory_finds_in_it() {
        let mut rng = Rng::with_seed(5452);
        for _ in 0..20_000 {
            let (message, question) = message(&mut rng);
            let mut wire = message.to_vec().unwrap();
            let reach = if rng.bool() { HEADER_LEN + 5 } else { wire.len() };
            wire[rng.usize(..reach)] ^= 1 << rng.u8(..8);
            let Some(ours) = Reply::parse(&wire, 7, &question) else { continue };
            drop((ours.authority(), ours.additional()));
            let Ok(theirs) = Message::from_vec(&wire) else { continue };
            assert_eq!((theirs.metadata.id, theirs.metadata.op_code), (7, OpCode::Query));
            assert_eq!(theirs.metadata.message_type, message.metadata.message_type);
            assert_eq!(theirs.metadata.truncation, ours.truncated);
            for echoed in &theirs.queries {
                let asked = (&question.name, question.qtype, DNSClass::IN);
                assert_eq!((echoed.name(), echoed.query_type(), echoed.query_class()), asked);
            }
        }
    }
}
