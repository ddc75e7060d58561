//! Why a connection to a forwarder failed, in words for an operator.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use rootsentry_tls::rustls::{CertificateError, Error};

/// It is given to every query that was waiting, which an [`io::Error`] cannot be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Fault {
    text: Arc<str>,
    /// By this the recursor tells a fault of this host from the server's.
    os_error: Option<i32>,
}

impl Fault {
    pub(super) fn new(text: impl Display) -> Self {
        Self { text: text.to_string().into(), os_error: None }
    }

    /// `name` is the one that the server was to prove.
    pub(super) fn of(error: &io::Error, name: &str) -> Self {
        const NO_TLS: &str = "check that it serves DNS over TLS on that port";
        let text = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(Error::InvalidCertificate(problem)) => explain(problem, name),
            Some(Error::InvalidMessage(_)) => format!("it does not speak TLS; {NO_TLS}"),
            Some(other) => format!("TLS failed: {other}"),
            None => match error.kind() {
                ErrorKind::ConnectionRefused => format!("it refused the connection; {NO_TLS}"),
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                    "it closed the connection; check that it serves DNS over TLS to this host"
                        .into()
                }
                _ => return Self { os_error: error.raw_os_error(), ..Self::new(error) },
            },
        };
        Self::new(text)
    }
}

/// The library's own texts hold the time of day, and every name that the certificate has.
fn explain(problem: &CertificateError, name: &str) -> String {
    use CertificateError::*;
    match problem {
        NotValidForName | NotValidForNameContext { .. } => {
            format!("its certificate is not valid for the name {name}; correct the name after #")
        }
        UnknownIssuer | BadSignature => {
            "its certificate is from an unknown issuer; name that authority with --tls-ca".into()
        }
        Expired | ExpiredContext { .. } => {
            "its certificate has expired; have it renewed, or set this host's clock".into()
        }
        NotValidYet | NotValidYetContext { .. } => {
            "its certificate is not valid yet; set this host's clock".into()
        }
        // `openssl req -x509` makes these by default.
        Other(cause) if cause.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is an authority's own, from an unknown issuer; name it with --tls-ca"
                .into()
        }
        other => format!("its certificate is invalid: {other}"),
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl From<Fault> for io::Error {
    fn from(Fault { text, os_error }: Fault) -> Self {
        os_error.map_or_else(|| Self::other(&*text), Self::from_raw_os_error)
    }
}
