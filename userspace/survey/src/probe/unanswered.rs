//! Says why a question got no reply, and what to do about it.

use hickory_proto::rr::Name;
use http::StatusCode;
use jiff::Timestamp;
use rootsentry_tls::rustls::pki_types::UnixTime;
use rootsentry_tls::rustls::{self, CertificateError};

use super::Problem;
use super::ProblemKind::{Refused, Timeout, Unreachable};
use super::node::printable;
use crate::stub::{Failure, Stage, Url};

const GIVE_AN_ADDRESS: &str = "check it, or give an address and put the name after a #";

impl Problem {
    /// `url` is `None` for a resolver that was asked in clear text.
    pub(super) fn of(failure: Failure, name: &Name, url: Option<&Url>) -> Self {
        let timed_out = |when: &str| {
            Timeout.saying(format!(
                "It timed out {when}; check the address and any firewall, or raise --timeout."
            ))
        };
        match failure {
            Failure::Timeout(Stage::Lookup) => {
                Timeout.saying(format!("Looking up its host name timed out; {GIVE_AN_ADDRESS}."))
            }
            Failure::Timeout(Stage::Connection) => timed_out("before it took the connection"),
            Failure::Timeout(Stage::Handshake) => timed_out("in the TLS handshake"),
            Failure::Timeout(Stage::Reply) => timed_out(&format!("on {name}")),
            Failure::Lookup(error) => Unreachable
                .saying(format!("Its host name has no address ({error}); {GIVE_AN_ADDRESS}.")),
            Failure::Io(error) => Unreachable
                .saying(format!("It is unreachable: {error}; check the address and port.")),
            Failure::Closed => Unreachable.saying(format!(
                "It closes the connection without an answer; check that it serves this host{}.",
                if url.is_some() { ", and the URL's scheme and port" } else { "" }
            )),
            Failure::Tls(rustls::Error::InvalidCertificate(error)) => {
                Unreachable.saying(format!("Its certificate {}.", fault_of(&error)))
            }
            Failure::Tls(error) => Unreachable
                .saying(format!("TLS fails: {error}; check that the port serves TLS 1.2 or 1.3.")),
            Failure::NoProtocol => Unreachable.saying(
                "It does not offer the URL's protocol, which for https:// is HTTP/2; check the scheme and port.",
            ),
            Failure::Http2(error) => Unreachable.saying(format!(
                "HTTP/2 fails: {}; check that it serves DNS over HTTPS.",
                // The server's own text is left out.
                error.reason().map_or_else(|| error.to_string(), |reason| reason.to_string())
            )),
            Failure::Status(status) => {
                Refused.saying(format!("It answers HTTP {status}; {}.", remedy_for(status)))
            }
            Failure::MediaType(media_type) => Refused.saying(format!(
                "It answers with content of type `{}`, not a DNS message; check the URL's path.",
                printable(&media_type)
            )),
            Failure::TooLong => {
                Refused.saying("Its response is longer than any DNS message; check the URL's path.")
            }
        }
    }
}

fn fault_of(error: &CertificateError) -> String {
    let date = |time: &UnixTime| {
        let time = Timestamp::from_second(time.as_secs().try_into().unwrap_or(i64::MAX));
        time.unwrap_or(Timestamp::MAX)
    };
    match error {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "is not from a trusted authority; give that authority's certificate with --tls-ca"
                .into()
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            // Each is written as `DnsName("a.example")` or `IpAddress(192.0.2.1)`.
            let names = presented.iter().map(|name| {
                name.split_once('(').map_or(&**name, |(_, name)| name.trim_matches(['"', ')']))
            });
            let names = Vec::from_iter(names).join(", ");
            format!(
                "is for {}, not for {}; put the right name after a # in the URL",
                if names.is_empty() { "no name".into() } else { printable(names.as_bytes()) },
                expected.to_str()
            )
        }
        CertificateError::ExpiredContext { not_after, .. } => {
            format!("expired at {}; renew it, or check this host's clock", date(not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}; check this host's clock", date(not_before))
        }
        // What `openssl req -x509` makes by default. The verifier's own error type is private.
        other if other.to_string().contains("CaUsedAsEndEntity") => {
            "is an authority's own (CA:TRUE); give the server one that is marked CA:FALSE".into()
        }
        other => format!("is not valid ({}); replace it", printable(other.to_string().as_bytes())),
    }
}

fn remedy_for(status: StatusCode) -> &'static str {
    match status.as_u16() {
        300..=399 => "redirects are not followed, so give the URL that it leads to",
        401 | 403 => "probe it from an address that it serves",
        429 => "try again later, or with a lower --repeat",
        500.. => "check the resolver behind that web server",
        _ => "check the URL's path",
    }
}
