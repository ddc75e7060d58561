//! Why a question got no reply.

use std::io::{self, ErrorKind};

use http::StatusCode;
use rootsentry_tls::rustls::{self, AlertDescription};

#[derive(Debug)]
pub(crate) enum Failure {
    Timeout(Stage),
    /// The system found no address for the URL's host.
    Lookup(io::Error),
    Io(io::Error),
    /// The server closed the connection.
    Closed,
    Tls(rustls::Error),
    /// The handshake did not agree on the protocol that the URL names.
    NoProtocol,
    Http2(h2::Error),
    Status(StatusCode),
    /// The response is of another media type, which this holds as it was sent.
    MediaType(Vec<u8>),
    /// The response is longer than a DNS message can be.
    TooLong,
}

/// What a question is waiting for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stage {
    Lookup,
    Connection,
    Handshake,
    Reply,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.downcast::<rustls::Error>() {
            Ok(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol)) => {
                Self::NoProtocol
            }
            Ok(error) => Self::Tls(error),
            Err(error) => match error.kind() {
                ErrorKind::TimedOut => Self::Timeout(Stage::Reply),
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                    Self::Closed
                }
                _ => Self::Io(error),
            },
        }
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        if error.is_io() {
            error.into_io().map_or(Self::Closed, Self::from)
        } else {
            Self::Http2(error)
        }
    }
}
