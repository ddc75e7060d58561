//! Why there is no answer.

use std::sync::Arc;

use rootsentry_dnssec::{self as dnssec, ExtendedError, HeapSize, InfoCode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    Bogus,
    /// No server gave a usable reply.
    NoReachableAuthority,
    /// Aliases or delegations lead round in a circle.
    Loop,
    /// The client query used up its budget.
    OverBudget,
    /// This host could not send a query.
    Local,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}")]
pub struct Failure {
    pub kind: FailureKind,
    pub error: ExtendedError,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub(crate) fn new(kind: FailureKind, text: impl Into<Arc<str>>) -> Self {
        let code = match kind {
            FailureKind::Bogus => InfoCode::Bogus,
            FailureKind::NoReachableAuthority => InfoCode::NoReachableAuthority,
            _ => InfoCode::Other,
        };
        Self { kind, error: ExtendedError::new(code, text) }
    }

    pub(crate) fn too_many(what: &str) -> Self {
        Self::new(FailureKind::OverBudget, format!("too many {what}"))
    }

    /// Whether it says nothing of the zone. If so, no other server is tried, and the failure is
    /// not remembered against the zone.
    pub(crate) fn is_ours(&self) -> bool {
        matches!(self.kind, FailureKind::OverBudget | FailureKind::Local)
    }
}

impl From<dnssec::Error> for Failure {
    fn from(error: dnssec::Error) -> Self {
        match error {
            dnssec::Error::Bogus(error) => Self { kind: FailureKind::Bogus, error },
            dnssec::Error::OverBudget(error) => Self { kind: FailureKind::OverBudget, error },
        }
    }
}

impl HeapSize for Failure {
    fn heap_size(&self) -> usize {
        self.error.heap_size()
    }
}
