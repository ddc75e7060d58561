//! Why data is not Secure, as a client is told it (RFC 8914).

use std::sync::Arc;

use crate::{ALLOCATION_OVERHEAD, HeapSize};

/// The Extended DNS Error codes that we give (RFC 8914 §4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InfoCode {
    Other = 0,
    UnsupportedAlgorithm = 1,
    UnsupportedDigest = 2,
    StaleAnswer = 3,
    Bogus = 6,
    SignatureExpired = 7,
    SignatureNotYetValid = 8,
    DnskeyMissing = 9,
    RrsigsMissing = 10,
    NsecMissing = 12,
    Blocked = 15,
    Prohibited = 18,
    StaleNxdomainAnswer = 19,
    NotAuthoritative = 20,
    NotSupported = 21,
    NoReachableAuthority = 22,
    NetworkError = 23,
    UnsupportedNsec3Iterations = 27,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct ExtendedError {
    pub code: InfoCode,
    pub text: Arc<str>,
}

impl ExtendedError {
    pub fn new(code: InfoCode, text: impl Into<Arc<str>>) -> Self {
        Self { code, text: text.into() }
    }
}

impl HeapSize for ExtendedError {
    fn heap_size(&self) -> usize {
        self.text.len() + 2 * ALLOCATION_OVERHEAD
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bogus(ExtendedError),
    /// The work stopped short of a verdict.
    #[error(transparent)]
    OverBudget(ExtendedError),
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn bogus(code: InfoCode, text: String) -> Self {
        Self::Bogus(ExtendedError::new(code, text))
    }

    pub fn code(&self) -> InfoCode {
        let (Self::Bogus(error) | Self::OverBudget(error)) = self;
        error.code
    }
}
