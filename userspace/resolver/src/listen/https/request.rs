//! Finds the DNS query in an HTTP request (RFC 8484 §4.1), or the reason that there is none.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use h2::RecvStream;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Parts;
use http::{Method, StatusCode};

const PATH: &str = "/dns-query";
pub(super) const MEDIA_TYPE: &str = "application/dns-message";
/// A query for the longest name, padded and with a cookie, takes a tenth of this.
const MAX_QUERY_LEN: usize = 4096;
/// How much of a refused body is waited for.
const MAX_DISCARDED: usize = 32 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Query {
    InUrl(Bytes),
    InBody,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Path,
    Method,
    /// The response to HEAD may have no content (RFC 9110 §9.3.2).
    Head,
    NoParameter,
    Encoding,
    LongUrl,
    MediaType,
    LongBody,
    SlowBody,
    NotAQuery,
}

impl Refusal {
    pub(super) fn explain(self) -> (StatusCode, &'static str) {
        use StatusCode as Status;
        match self {
            Self::Path => (Status::NOT_FOUND, "DNS is served at /dns-query\n"),
            Self::Method => (Status::METHOD_NOT_ALLOWED, "use GET or POST\n"),
            Self::Head => (Status::METHOD_NOT_ALLOWED, ""),
            Self::NoParameter => {
                (Status::BAD_REQUEST, "give a DNS message in the parameter dns (RFC 8484)\n")
            }
            Self::Encoding => (Status::BAD_REQUEST, "the parameter dns must be in base64url\n"),
            Self::LongUrl => (Status::URI_TOO_LONG, "a query may have 4096 bytes at most\n"),
            Self::MediaType => {
                (Status::UNSUPPORTED_MEDIA_TYPE, "set content-type to application/dns-message\n")
            }
            Self::LongBody => (Status::PAYLOAD_TOO_LARGE, "a query may have 4096 bytes at most\n"),
            Self::SlowBody => (Status::REQUEST_TIMEOUT, "the body did not come in time\n"),
            Self::NotAQuery => (Status::BAD_REQUEST, "the message is not a DNS query\n"),
        }
    }
}

pub(super) fn inspect(head: &Parts) -> Result<Query, Refusal> {
    match head.method {
        Method::HEAD => Err(Refusal::Head),
        _ if head.uri.path() != PATH => Err(Refusal::Path),
        Method::GET => from_parameters(head.uri.query().unwrap_or_default()).map(Query::InUrl),
        Method::POST => {
            let text = |name| head.headers.get(name)?.to_str().ok();
            let media_type = text(CONTENT_TYPE).and_then(|value| value.split(';').next());
            if !media_type.is_some_and(|given| given.trim().eq_ignore_ascii_case(MEDIA_TYPE)) {
                return Err(Refusal::MediaType);
            }
            match text(CONTENT_LENGTH).and_then(|len| len.parse::<usize>().ok()) {
                Some(len) if len > MAX_QUERY_LEN => Err(Refusal::LongBody),
                _ => Ok(Query::InBody),
            }
        }
        _ => Err(Refusal::Method),
    }
}

fn from_parameters(parameters: &str) -> Result<Bytes, Refusal> {
    let mut values = parameters.split('&').filter_map(|pair| pair.strip_prefix("dns="));
    let value = values.next().ok_or(Refusal::NoParameter)?;
    // RFC 8484 §6 forbids padding, but it is what `base64` prints, and it is not ambiguous.
    let value = value.trim_end_matches('=').trim_end_matches("%3D").trim_end_matches("%3d");
    if value.len() > BASE64URL_NOPAD.encode_len(MAX_QUERY_LEN) {
        return Err(Refusal::LongUrl);
    }
    BASE64URL_NOPAD.decode(value.as_bytes()).map(Bytes::from).map_err(|_| Refusal::Encoding)
}

/// The body of a request. h2 gives its share of the window back when it is dropped.
///
/// A refusal waits for the body's end. RFC 9113 §8.1 allows an earlier one, but that resets the
/// stream, and curl then shows an error in place of the response.
pub(super) struct Body {
    stream: RecvStream,
    received: Vec<u8>,
    len: usize,
    refusal: Option<Refusal>,
}

impl Body {
    pub(super) fn new(stream: RecvStream, refusal: Option<Refusal>) -> Self {
        Self { stream, received: Vec::new(), len: 0, refusal }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, Refusal>> {
        while self.len <= MAX_DISCARDED
            && let Some(piece) = ready!(self.stream.poll_data(cx))
        {
            let piece = piece.map_err(|_| Refusal::NotAQuery)?;
            self.len += piece.len();
            if self.refusal.is_some() || self.len > MAX_QUERY_LEN {
                self.refusal.get_or_insert(Refusal::LongBody);
            } else if self.received.is_empty() && self.stream.is_end_stream() {
                return Poll::Ready(Ok(piece));
            } else {
                self.received.extend_from_slice(&piece);
            }
        }
        Poll::Ready(self.refusal.map_or_else(|| Ok(std::mem::take(&mut self.received).into()), Err))
    }

    pub(super) fn give_up(self) -> Refusal {
        self.refusal.unwrap_or(Refusal::SlowBody)
    }
}

#[cfg(test)]
mod tests {
    use http::Request;

    use super::*;

    fn get(url: &str) -> Result<Query, Refusal> {
        inspect(&Request::get(url).body(()).unwrap().into_parts().0)
    }

    #[test]
    fn the_parameter_is_found_among_others_and_with_padding() {
        for parameters in ["dns=-_8", "ct&dns=-_8&x=1", "xdns=AA&dns=-_8=", "dns=-_8%3D"] {
            let found = get(&format!("/dns-query?{parameters}"));
            assert_eq!(found, Ok(Query::InUrl(vec![0xfb, 0xff].into())), "{parameters}");
        }
        assert_eq!(get("/dns-query?dns=+/8"), Err(Refusal::Encoding));
    }

    #[test]
    fn the_limit_on_a_url_is_that_on_a_body() {
        let of_len =
            |len| get(&format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(&vec![0; len])));
        assert!(of_len(MAX_QUERY_LEN).is_ok());
        assert_eq!(of_len(MAX_QUERY_LEN + 1), Err(Refusal::LongUrl));
    }
}
