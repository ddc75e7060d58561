//! Encodes an answer's records once, for the answer cache.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{Encoder, InfoCode, Now, Rrset, Step, WireName, names};
use rootsentry_recursor::{Answer, Failure, FailureKind};
use rootsentry_sentinel::dns::{CLASS_IN, HEADER_LEN};

use super::private;
use super::request::Key;
use super::write::error_option;
use crate::answer_cache::{Packed, Parts};
use crate::view::View;

/// Leaves room for an OPT record with an extended error, a cookie and an NSID.
const MAX_MESSAGE_LEN: usize = 65_000;

pub(super) fn answer(key: &Key, answer: &Answer, view: &View, now: Now) -> Packed {
    encode(key, answer, view).unwrap_or_else(|| {
        let too_long = Failure::new(FailureKind::OverBudget, "the answer does not fit a message");
        failure(key, &too_long, view.generation, now)
    })
}

pub(super) fn failure(key: &Key, failure: &Failure, generation: u32, now: Now) -> Packed {
    let error_option = &error_option(failure.error.code, &failure.error.text);
    let parts = Parts { key: key.bytes(), records: &[], ttl_offsets: &[], error_option };
    let lifetime = failure.lifetime(now);
    Packed::new(&parts, ResponseCode::ServFail.low(), false, [0; 2], lifetime, generation)
}

fn encode(key: &Key, answer: &Answer, view: &View) -> Option<Packed> {
    let withholds = private::withholds(&view.options, answer);
    let mut encoder = Encoder::with_capacity(512);
    // Names are compressed against a question that is in the same place in every reply.
    encoder.message.extend_from_slice(&[0; HEADER_LEN]);
    encoder.name(&WireName::of(&answer.steps().next()?.question().name));
    encoder.message.extend_from_slice(&[0; 4]);
    let mut records = Records {
        start: encoder.message.len(),
        encoder,
        ttl_offsets: Vec::new(),
        signed: key.dnssec_ok(),
        withholds,
    };

    let authority = answer.steps().flat_map(Step::authority);
    let counts = [
        records.section(answer.steps().flat_map(Step::answer))?,
        records.section(authority.filter(|rrset| key.dnssec_ok() || !rrset.is_nsec()))?,
    ];
    let Records { encoder, start, ttl_offsets, .. } = &records;

    let error_option = match answer.extended_error() {
        _ if withholds => error_option(InfoCode::Blocked, private::EXPLANATION),
        Some(reason) => error_option(reason.code, &reason.text),
        None => Vec::new(),
    };
    let parts = Parts {
        key: key.bytes(),
        records: &encoder.message[*start..],
        ttl_offsets,
        error_option: &error_option,
    };
    Some(Packed::new(
        &parts,
        answer.rcode().low(),
        answer.is_secure(),
        counts,
        answer.lifetime(),
        view.generation,
    ))
}

struct Records {
    encoder: Encoder,
    start: usize,
    ttl_offsets: Vec<u8>,
    signed: bool,
    /// Whether records with private addresses are left out.
    withholds: bool,
}

impl Records {
    /// Writes each RRset once, and returns the number of records.
    fn section<'r>(&mut self, rrsets: impl Iterator<Item = &'r Arc<Rrset>> + Clone) -> Option<u16> {
        let mut count: u16 = 0;
        for (place, rrset) in rrsets.clone().enumerate() {
            // A zone cut has two NSEC RRsets, the parent's and the child's.
            let is_same = |done: &Arc<Rrset>| {
                done.record_type == rrset.record_type
                    && names::are_equal(&done.name, &rrset.name)
                    && (!rrset.is_nsec() || done.data == rrset.data)
            };
            if rrsets.clone().take(place).any(is_same) {
                continue;
            }
            let owner = WireName::of(&rrset.name);
            let withholds = self.withholds;
            let is_kept = |data: &[u8]| !withholds || !private::is_private(rrset.record_type, data);
            // A signature is over the whole set.
            let is_signed = self.signed && rrset.data.iter().all(|data| is_kept(data));
            let signatures = if is_signed { &*rrset.signatures } else { &[] };
            let data = rrset.data.iter().filter(|data| is_kept(data));
            let data = data.map(|data| (rrset.record_type, data));
            for (record_type, data) in
                data.chain(signatures.iter().map(|data| (RecordType::RRSIG, data)))
            {
                self.record(&owner, record_type, data)?;
                count += 1;
            }
        }
        Some(count)
    }

    fn record(&mut self, owner: &WireName, record_type: RecordType, data: &[u8]) -> Option<()> {
        self.encoder.name(owner);
        let message = &mut self.encoder.message;
        message
            .extend_from_slice([record_type.into(), CLASS_IN].map(u16::to_be_bytes).as_flattened());
        self.ttl_offsets.extend_from_slice(&((message.len() - self.start) as u16).to_ne_bytes());
        message.extend_from_slice(&[0; 4]);
        self.encoder.rdata(record_type, data)?;
        (self.encoder.message.len() <= MAX_MESSAGE_LEN).then_some(())
    }
}
