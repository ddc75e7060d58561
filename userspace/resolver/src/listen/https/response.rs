//! Sends HTTP responses, and says how long caches may keep them (RFC 8484 §5.1).

use h2::Reason;
use h2::server::SendResponse;
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use rootsentry_sentinel::dns::TC;
use rootsentry_sentinel::message::{Question, RecordSpan, be16};

use super::request::{MEDIA_TYPE, Refusal};
use crate::listen::backlog::{Backlog, Unsent};

const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// The way back to one request.
pub(super) struct Responder(SendResponse<Unsent>);

impl Responder {
    pub(super) fn new(stream: SendResponse<Unsent>) -> Self {
        Self(stream)
    }

    /// Any DNS reply is a success in HTTP, whatever its rcode (RFC 8484 §4.2.1).
    pub(super) fn reply(self, reply: Vec<u8>, backlog: &Backlog) -> Result<(), h2::Error> {
        let max_age = freshness(&reply).and_then(|ttl| format!("max-age={ttl}").try_into().ok());
        let head = head(MEDIA_TYPE, reply.len(), max_age.unwrap_or(NO_STORE));
        self.send(head, reply, backlog)
    }

    pub(super) fn refuse(self, refusal: Refusal, backlog: &Backlog) {
        let (status, text) = refusal.explain();
        let mut head = head("text/plain", text.len(), NO_STORE);
        *head.status_mut() = status;
        if status == StatusCode::METHOD_NOT_ALLOWED {
            head.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, POST"));
        }
        // This fails only if the client has given up on the stream.
        let _ = self.send(head, text.into(), backlog);
    }

    pub(super) fn reset(mut self, reason: Reason) {
        self.0.send_reset(reason);
    }

    fn send(
        mut self,
        head: Response<()>,
        body: Vec<u8>,
        backlog: &Backlog,
    ) -> Result<(), h2::Error> {
        self.0.send_response(head, false)?.send_data(backlog.charge(body), true)
    }
}

fn head(media_type: &'static str, len: usize, cache_control: HeaderValue) -> Response<()> {
    let mut head = Response::new(());
    let headers = head.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(CONTENT_LENGTH, len.into());
    headers.insert(CACHE_CONTROL, cache_control);
    head
}

/// The seconds for which an HTTP cache may keep `reply`, if it may at all.
fn freshness(reply: &[u8]) -> Option<u32> {
    let question = Question::parse(reply)?;
    let rcode = ResponseCode::from_low(question.flags as u8);
    let is_answer = matches!(rcode, ResponseCode::NoError | ResponseCode::NXDomain);
    // A sentinel's verdict is about this resolver at this moment, and either one may change.
    if !is_answer || question.flags & TC != 0 || question.sentinel().is_some() {
        return None;
    }
    let be32 = |at: usize| Some(u32::from_be_bytes(*reply.get(at..)?.first_chunk()?));
    let answers = usize::from(be16(reply, 6)?);
    let (mut at, mut lowest) = (question.end(), None);
    for index in 0..answers + usize::from(be16(reply, 8)?) {
        let record = RecordSpan::at(reply, at)?;
        let mut ttl = be32(record.fixed + 4)?;
        if index >= answers && RecordType::from(record.record_type) == RecordType::SOA {
            // A denial lasts no longer than the SOA's MINIMUM, which is its last field.
            ttl = ttl.min(be32(record.end - 4)?);
        }
        lowest = Some(ttl.min(lowest.unwrap_or(u32::MAX)));
        at = record.end;
    }
    lowest
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record is a type and a TTL. Its data is the number 60.
    fn reply(label: &str, rcode: u8, answers: &[(u8, u8)], authority: &[(u8, u8)]) -> Vec<u8> {
        let counts = [0, 1, 0, answers.len() as u8, 0, authority.len() as u8, 0, 0];
        let mut wire = [&[0, 0, 0x81, rcode][..], &counts, &[label.len() as u8]].concat();
        wire.extend(label.bytes().chain([0, 0, 1, 0, 1]));
        for &(record_type, ttl) in answers.iter().chain(authority) {
            wire.extend([0, 0, record_type, 0, 1, 0, 0, 0, ttl, 0, 4, 0, 0, 0, 60]);
        }
        wire
    }

    #[test]
    fn freshness_is_the_lowest_ttl_or_the_minimum_of_a_denial() {
        assert_eq!(freshness(&reply("a", 0, &[(5, 200), (1, 100), (1, 150)], &[])), Some(100));
        assert_eq!(freshness(&reply("a", 0, &[(6, 200)], &[])), Some(200));
        assert_eq!(freshness(&reply("a", 3, &[(5, 100)], &[(6, 200)])), Some(60));
        assert_eq!(freshness(&reply("a", 0, &[], &[(6, 30)])), Some(30));
    }

    #[test]
    fn failures_sentinels_and_cut_messages_have_none() {
        assert_eq!(freshness(&reply("a", 2, &[(1, 100)], &[])), None);
        assert_eq!(freshness(&reply("a", 3, &[], &[])), None);
        assert_eq!(freshness(&reply("root-key-sentinel-is-ta-20326", 0, &[(1, 100)], &[])), None);
        let whole = reply("a", 3, &[], &[(6, 200)]);
        assert!((0..whole.len()).all(|len| freshness(&whole[..len]).is_none()));
    }
}
