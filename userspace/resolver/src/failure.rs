//! Why there is no answer, as the client is told it (RFC 8914).

use std::fmt;
use std::sync::Arc;

/// The Extended DNS Error codes that we give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Other = 0,
    UnsupportedAlgorithm = 1,
    UnsupportedDigest = 2,
    Bogus = 6,
    SignatureExpired = 7,
    SignatureNotYetValid = 8,
    DnskeyMissing = 9,
    RrsigsMissing = 10,
    NsecMissing = 12,
    Prohibited = 18,
    NotAuthoritative = 20,
    NotSupported = 21,
    NoReachableAuthority = 22,
    UnsupportedNsec3Iterations = 27,
}

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) code: Code,
    pub(crate) text: Arc<str>,
    /// The client query used up its budget. That says nothing of the data, so it is not retried,
    /// and not remembered against the zone.
    pub(crate) exhausted: bool,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub(crate) fn new(code: Code, text: impl Into<Arc<str>>) -> Self {
        Self { code, text: text.into(), exhausted: false }
    }

    pub(crate) fn exhausted(what: &str) -> Self {
        Self { exhausted: true, ..Self::new(Code::Other, format!("too many {what}")) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
