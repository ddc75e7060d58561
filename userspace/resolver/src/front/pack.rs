//! Encodes an answer's records once, for the answer cache.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder};
use rootsentry_sentinel::dns::{CLASS_IN, HEADER_LEN};

use super::request::Key;
use super::write::error_option;
use crate::cache::FAILURE_TTL;
use crate::cache::answers::{Packed, Parts};
use crate::clock::Now;
use crate::failure::{Code, Failure, Result};
use crate::lookup::Steps;
use crate::rdata;
use crate::rrset::Rrset;
use crate::step::{Outcome, Security};

/// Leaves room for an OPT record with an extended error.
const MAX_MESSAGE_LEN: u16 = 65_000;

pub(super) fn pack(key: &Key, result: &Result<Steps>, generation: u32, now: Now) -> Packed {
    let failed = |failure: &Failure| {
        let error_option = &error_option(failure.code, &failure.text);
        let parts = Parts { key: key.bytes(), records: &[], ttl_offsets: &[], error_option };
        Packed::new(
            &parts,
            ResponseCode::ServFail.low(),
            false,
            [0; 2],
            now.lasting(FAILURE_TTL),
            generation,
        )
    };
    match result {
        Ok(steps) => pack_steps(key, steps, generation).unwrap_or_else(|| {
            failed(&Failure::new(Code::Other, "the answer does not fit a message"))
        }),
        Err(failure) => failed(failure),
    }
}

fn pack_steps(key: &Key, steps: &Steps, generation: u32) -> Option<Packed> {
    let mut message = Vec::with_capacity(512);
    let mut encoder = BinEncoder::new(&mut message);
    encoder.set_max_size(MAX_MESSAGE_LEN);
    // Names are compressed against a question that is in the same place in every reply.
    encoder.emit_vec(&[0; HEADER_LEN]).ok()?;
    key.question()?.name.emit(&mut encoder).ok()?;
    encoder.emit_u32(0).ok()?;
    let mut records = Records {
        start: encoder.offset(),
        encoder,
        ttl_offsets: Vec::new(),
        signed: key.dnssec_ok(),
    };

    let answer = records.section(steps.iter().flat_map(|step| &step.answer))?;
    let authority = steps.iter().flat_map(|step| &step.authority);
    let authority =
        records.section(authority.filter(|rrset| key.dnssec_ok() || !rrset.is_denial()))?;
    let Records { start, ttl_offsets, .. } = records;

    let reason = steps.iter().find_map(|step| match &step.security {
        Security::Insecure(reason) => reason.as_ref(),
        Security::Secure => None,
    });
    let error_option =
        reason.map(|reason| error_option(reason.code, &reason.text)).unwrap_or_default();
    // RFC 6604 §3: the rcode is that of the last name in the chain.
    let rcode = match steps.last()?.outcome {
        Outcome::NxDomain => ResponseCode::NXDomain,
        Outcome::TooLong => ResponseCode::YXDomain,
        _ => ResponseCode::NoError,
    };
    let secure = steps.iter().all(|step| step.security.is_secure());
    let lifetime = steps.iter().map(|step| step.lifetime).reduce(|a, b| a.min(b))?;
    let parts = Parts {
        key: key.bytes(),
        records: &message[start..],
        ttl_offsets: &ttl_offsets,
        error_option: &error_option,
    };
    Some(Packed::new(&parts, rcode.low(), secure, [answer, authority], lifetime, generation))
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
        let (mut written, mut count): (Vec<&Rrset>, u16) = (Vec::new(), 0);
        for rrset in rrsets {
            if written
                .iter()
                .any(|done| done.record_type == rrset.record_type && done.name == rrset.name)
            {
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
