//! Encodes an answer's records once, for the answer cache.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder};
use rootsentry_dnssec::{Now, Rrset, Step, rdata};
use rootsentry_recursor::{Answer, Failure, FailureKind};
use rootsentry_sentinel::dns::{CLASS_IN, HEADER_LEN};

use super::request::Key;
use super::write::error_option;
use crate::answer_cache::{Packed, Parts};

/// Leaves room for an OPT record with an extended error.
const MAX_MESSAGE_LEN: u16 = 65_000;

pub(super) fn answer(key: &Key, answer: &Answer, generation: u32, now: Now) -> Packed {
    encode(key, answer, generation).unwrap_or_else(|| {
        let too_long = Failure::new(FailureKind::OverBudget, "the answer does not fit a message");
        failure(key, &too_long, generation, now)
    })
}

pub(super) fn failure(key: &Key, failure: &Failure, generation: u32, now: Now) -> Packed {
    let error_option = &error_option(failure.error.code, &failure.error.text);
    let parts = Parts { key: key.bytes(), records: &[], ttl_offsets: &[], error_option };
    let lifetime = failure.lifetime(now);
    Packed::new(&parts, ResponseCode::ServFail.low(), false, [0; 2], lifetime, generation)
}

fn encode(key: &Key, answer: &Answer, generation: u32) -> Option<Packed> {
    let mut message = Vec::with_capacity(512);
    let mut encoder = BinEncoder::new(&mut message);
    encoder.set_max_size(MAX_MESSAGE_LEN);
    // Names are compressed against a question that is in the same place in every reply.
    encoder.emit_vec(&[0; HEADER_LEN]).ok()?;
    answer.steps().next()?.question().name.emit(&mut encoder).ok()?;
    encoder.emit_u32(0).ok()?;
    let mut records = Records {
        start: encoder.offset(),
        encoder,
        ttl_offsets: Vec::new(),
        signed: key.dnssec_ok(),
    };

    let authority = answer.steps().flat_map(Step::authority);
    let counts = [
        records.section(answer.steps().flat_map(Step::answer))?,
        records.section(authority.filter(|rrset| key.dnssec_ok() || !rrset.is_nsec()))?,
    ];
    let Records { start, ttl_offsets, .. } = records;

    let reason = answer.extended_error();
    let error_option =
        reason.map(|reason| error_option(reason.code, &reason.text)).unwrap_or_default();
    let parts = Parts {
        key: key.bytes(),
        records: &message[start..],
        ttl_offsets: &ttl_offsets,
        error_option: &error_option,
    };
    Some(Packed::new(
        &parts,
        answer.rcode().low(),
        answer.is_secure(),
        counts,
        answer.lifetime(),
        generation,
    ))
}

struct Records<'a> {
    encoder: BinEncoder<'a>,
    start: usize,
    ttl_offsets: Vec<u8>,
    signed: bool,
}

impl Records<'_> {
    /// Writes each RRset once, and returns the number of records.
    fn section<'r>(&mut self, rrsets: impl Iterator<Item = &'r Arc<Rrset>>) -> Option<u16> {
        let mut written: Vec<&Rrset> = Vec::new();
        let mut count: u16 = 0;
        for rrset in rrsets {
            // A zone cut has two NSEC RRsets, the parent's and the child's.
            let is_same = |done: &&Rrset| {
                done.record_type == rrset.record_type
                    && done.name == rrset.name
                    && (!rrset.is_nsec() || done.data == rrset.data)
            };
            if written.iter().any(is_same) {
                continue;
            }
            written.push(rrset);
            let signatures = if self.signed { &*rrset.signatures } else { &[] };
            let data = rrset.data.iter().map(|data| (rrset.record_type, data));
            for (record_type, data) in
                data.chain(signatures.iter().map(|data| (RecordType::RRSIG, data)))
            {
                self.record(rrset, record_type, data)?;
                count += 1;
            }
        }
        Some(count)
    }

    fn record(&mut self, rrset: &Rrset, record_type: RecordType, data: &[u8]) -> Option<()> {
        let encoder = &mut self.encoder;
        rrset.name.emit(encoder).ok()?;
        encoder.emit_u16(record_type.into()).ok()?;
        encoder.emit_u16(CLASS_IN).ok()?;
        self.ttl_offsets.extend(((encoder.offset() - self.start) as u16).to_ne_bytes());
        encoder.emit_u32(0).ok()?;
        let len = encoder.place::<u16>().ok()?;
        rdata::write(record_type, data, encoder)?;
        let written = encoder.len_since_place(&len) as u16;
        len.replace(encoder, written).ok()
    }
}
