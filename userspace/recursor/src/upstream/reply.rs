//! Decodes a server's reply into RRsets. Nothing in it is believed yet.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};
use hickory_proto::op::{Header, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use rootsentry_dnssec::{Question, Rrset, rdata};
use rootsentry_sentinel::dns::CLASS_IN;
use rootsentry_sentinel::message::be16;

const MAX_TTL: u32 = 86_400;

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) rcode: ResponseCode,
    pub(crate) authoritative: bool,
    pub(crate) recursion_available: bool,
    pub(crate) truncated: bool,
    pub(crate) has_edns: bool,
    pub(crate) answer: Vec<Arc<Rrset>>,
    pub(crate) authority: Vec<Arc<Rrset>>,
    pub(crate) additional: Vec<Arc<Rrset>>,
}

impl Reply {
    /// `None` unless `wire` is a well-formed reply to just this query (RFC 5452 §9.1).
    pub(crate) fn parse(wire: &[u8], id: u16, question: &Question) -> Option<Self> {
        let mut decoder = BinDecoder::new(wire);
        let Header { metadata: header, counts } = Header::read(&mut decoder).ok()?;
        if (header.id, header.message_type, header.op_code)
            != (id, MessageType::Response, OpCode::Query)
        {
            return None;
        }
        let mut reply = Self {
            rcode: header.response_code,
            authoritative: header.authoritative,
            recursion_available: header.recursion_available,
            truncated: header.truncation,
            has_edns: false,
            answer: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
        };
        // A server that could not read the query cannot repeat it. Its reply carries no data.
        use ResponseCode::{FormErr, NotImp, Refused, ServFail};
        if counts.queries == 0 && matches!(reply.rcode, FormErr | NotImp | Refused | ServFail) {
            return Some(reply);
        }
        let echoed = Query::read(&mut decoder).ok().filter(|_| counts.queries == 1)?;
        if (echoed.name(), echoed.query_type(), echoed.query_class())
            != (&question.name, question.qtype, DNSClass::IN)
        {
            return None;
        }
        if !reply.truncated {
            let answer = Record::read_all(&mut decoder, counts.answers).collect::<Option<_>>()?;
            let authority =
                Record::read_all(&mut decoder, counts.authorities).collect::<Option<_>>()?;
            // The answer stands without this section, so whatever in it is damaged is left out.
            let additional = Record::read_all(&mut decoder, counts.additionals).flatten().collect();
            reply.answer = reply.section(answer, question.qtype == RecordType::RRSIG);
            reply.authority = reply.section(authority, false);
            reply.additional = reply.section(additional, false);
        }
        Some(reply)
    }

    fn section(&mut self, records: Vec<Record>, signatures_are_data: bool) -> Vec<Arc<Rrset>> {
        let mut rrsets = Vec::new();
        let mut places = HashMap::new();
        for Record { name, own_type, class, ttl, data } in records {
            if own_type == RecordType::OPT {
                self.has_edns = true;
                self.rcode = ResponseCode::from((ttl >> 24) as u8, self.rcode.low());
            }
            if own_type == RecordType::OPT || class != CLASS_IN {
                continue;
            }
            let is_signature = own_type == RecordType::RRSIG && !signatures_are_data;
            let record_type =
                be16(&data, 0).filter(|_| is_signature).map_or(own_type, RecordType::from);
            let place = *places.entry((name.clone(), record_type)).or_insert_with(|| {
                rrsets.push(Rrset {
                    name,
                    record_type,
                    ttl: MAX_TTL,
                    data: Vec::new(),
                    signatures: Vec::new(),
                });
                rrsets.len() - 1
            });
            let rrset = &mut rrsets[place];
            // RFC 2181 §5.2 and §8: the lowest TTL holds, and one with its top bit set is zero.
            rrset.ttl = rrset.ttl.min(if ttl > i32::MAX as u32 { 0 } else { ttl });
            if is_signature { &mut rrset.signatures } else { &mut rrset.data }.push(data);
        }
        rrsets.retain(|rrset| !rrset.data.is_empty());
        let apex_nsecs: Vec<Rrset> = rrsets.iter_mut().filter_map(Rrset::split_at_cut).collect();
        rrsets.into_iter().chain(apex_nsecs).map(tidied).collect()
    }
}

struct Record {
    name: Name,
    own_type: RecordType,
    class: u16,
    ttl: u32,
    data: Box<[u8]>,
}

impl Record {
    /// Gives `None` for a damaged record. If its end cannot be found, it is the last.
    fn read_all(decoder: &mut BinDecoder<'_>, count: u16) -> impl Iterator<Item = Option<Self>> {
        let mut is_lost = false;
        (0..count).map_while(move |_| {
            let record = (!is_lost).then(|| Self::read(decoder))?;
            is_lost = record.is_none();
            Some(record.flatten())
        })
    }

    /// The inner option is `None` if only the data is damaged.
    fn read(decoder: &mut BinDecoder<'_>) -> Option<Option<Self>> {
        let name = Name::read(decoder).ok()?.to_lowercase();
        let own_type = RecordType::from(decoder.read_u16().ok()?.unverified());
        let class = decoder.read_u16().ok()?.unverified();
        let ttl = decoder.read_u32().ok()?.unverified();
        let len = decoder.read_u16().ok()?.unverified().into();
        let mut at_data = decoder.clone(decoder.index().try_into().ok()?);
        decoder.read_slice(len).ok()?;
        let data = rdata::read(own_type, &mut at_data, len);
        Some(data.map(|data| Self { name, own_type, class, ttl, data }))
    }
}

/// Drops duplicates (RFC 2181 §5) and spare room.
fn tidied(mut rrset: Rrset) -> Arc<Rrset> {
    if rrset.data.len() > 1 {
        let mut seen = HashSet::new();
        rrset.data.retain(|data| seen.insert(data.clone()));
    }
    rrset.data.shrink_to_fit();
    rrset.signatures.shrink_to_fit();
    rrset.into()
}
