//! Turns a validator's response into the sentinel's SERVFAIL, in place.

use crate::dns::{self, AD, HEADER_LEN, QR};
use crate::frame::Datagram;
use crate::message::{Question, find_opt};
use crate::{Dialects, Reason, Response, TagSet, Verdict};

/// What was done with a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub reason: Reason,
    /// Its length now. A rewrite never makes it longer.
    pub len: usize,
}

/// Applies the sentinel to a DNS response. AD stands for the validator's finding of Secure.
pub fn filter_response(message: &mut [u8], dialects: Dialects, trusted: &TagSet) -> Outcome {
    let len = message.len();
    rewrite(message, dialects, trusted).unwrap_or_else(|reason| Outcome { reason, len })
}

/// Applies the sentinel to the response in an Ethernet frame, and finishes the UDP checksum,
/// which the kernel may have left to the NIC.
pub fn filter_frame(frame: &mut [u8], dialects: Dialects, trusted: &TagSet) -> Outcome {
    match Datagram::parse(frame) {
        Ok(datagram) => {
            let Outcome { reason, len } =
                filter_response(&mut frame[datagram.payload()], dialects, trusted);
            Outcome { reason, len: datagram.finish(frame, len) }
        }
        Err(reason) => Outcome { reason, len: frame.len() },
    }
}

fn rewrite(message: &mut [u8], dialects: Dialects, trusted: &TagSet) -> Result<Outcome, Reason> {
    let question = Question::parse(message).filter(|question| question.flags & QR != 0);
    let question = question.ok_or(Reason::Malformed)?;
    let label = question.sentinel().ok_or(Reason::Ordinary)?;
    let (flags, question_end) = (question.flags, question.end());
    let response = Response { label, flags, qtype: question.qtype, secure: flags & AD != 0 };
    let verdict = dialects.verdict(&response, trusted.contains(label.key_tag));
    let reason = Reason::of_verdict(label, verdict);
    if verdict != Verdict::ServFail {
        return Err(reason);
    }

    let opt = find_opt(message, question_end)?.unwrap_or(0..0);
    // The OPT record's first TTL byte extends the rcode (RFC 6891 §6.1.3).
    if !opt.is_empty() && message[opt.start + 5] != 0 {
        return Err(Reason::NotApplicable);
    }
    let header = [dns::servfail_flags(flags), 1, 0, 0, u16::from(!opt.is_empty())];
    message[2..HEADER_LEN].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
    let len = question_end + opt.len();
    message.copy_within(opt, question_end);
    Ok(Outcome { reason, len })
}
