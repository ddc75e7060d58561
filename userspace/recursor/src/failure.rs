//! Why there is no answer.

use std::sync::Arc;

use rootsentry_dnssec::{self as dnssec, ExtendedError, HeapSize, InfoCode, Lifetime, Now};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    Bogus,
    /// Every server replied, and none with anything of use.
    ServerFailure,
    /// The servers cannot be reached, or are known to be dead.
    NoReachableAuthority,
    /// No address could be found for any server.
    NoAddress,
    /// A server might yet have replied.
    TimedOut,
    /// The aliases lead round in a circle.
    Loop,
    /// The client query used up its budget.
    OverBudget,
    /// Too much else is waiting.
    Overloaded,
    /// This host could not send a query.
    Local,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}")]
pub struct Failure {
    pub kind: FailureKind,
    pub error: ExtendedError,
    /// Set when it is first cached, so that what fails because of it is not remembered for longer.
    lifetime: Option<Lifetime>,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(kind: FailureKind, text: impl Into<Arc<str>>) -> Self {
        let code = match kind {
            FailureKind::Bogus => InfoCode::Bogus,
            _ if kind.is_want_of_an_answer() => InfoCode::NoReachableAuthority,
            _ => InfoCode::Other,
        };
        Self { kind, error: ExtendedError::new(code, text), lifetime: None }
    }

    pub(crate) fn too_many(what: &str) -> Self {
        Self::new(FailureKind::OverBudget, format!("too many {what}"))
    }

    /// How long it is remembered (RFC 9520 §3.2).
    pub fn lifetime(&self, now: Now) -> Lifetime {
        self.lifetime.unwrap_or(now.lasting(self.ttl()))
    }

    pub(crate) fn cached_at(self, now: Now) -> Self {
        Self { lifetime: Some(self.lifetime(now)), ..self }
    }

    fn ttl(&self) -> u32 {
        use FailureKind::*;
        match self.kind {
            Bogus | ServerFailure | Loop | OverBudget => 5,
            // An outage may end at any moment.
            NoReachableAuthority | NoAddress => 1,
            TimedOut | Overloaded | Local => 0,
        }
    }

    /// Whether a stale answer may stand in (RFC 8767 §4).
    pub fn allows_stale(&self) -> bool {
        self.kind.is_want_of_an_answer()
            || matches!(self.kind, FailureKind::Overloaded | FailureKind::Local)
    }

    pub(crate) fn is_over_budget(&self) -> bool {
        self.kind == FailureKind::OverBudget
    }

    /// Whether it says nothing of the zone. If so, no other server is tried, and the failure is
    /// not remembered against the zone.
    pub(crate) fn is_ours(&self) -> bool {
        matches!(self.kind, FailureKind::OverBudget | FailureKind::Overloaded | FailureKind::Local)
    }
}

impl FailureKind {
    /// Whether the zone's servers gave no answer, as against one that is wrong.
    pub(crate) fn is_want_of_an_answer(self) -> bool {
        matches!(
            self,
            Self::ServerFailure | Self::NoReachableAuthority | Self::NoAddress | Self::TimedOut
        )
    }
}

impl From<dnssec::Error> for Failure {
    fn from(error: dnssec::Error) -> Self {
        let (kind, error) = match error {
            dnssec::Error::Bogus(error) => (FailureKind::Bogus, error),
            dnssec::Error::OverBudget(error) => (FailureKind::OverBudget, error),
        };
        Self { kind, error, lifetime: None }
    }
}

impl HeapSize for Failure {
    fn heap_size(&self) -> usize {
        self.error.heap_size()
    }
}
