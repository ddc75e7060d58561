//! A client's question, and how it is to be answered.

use std::sync::Arc;

use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{Lifetime, Now, Question};
use rootsentry_sentinel::signal::Signal;

use crate::progress::Progress;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    pub question: Question,
    /// With CD the client gets even data that fails validation (RFC 4035 §3.2.2).
    pub checking_disabled: bool,
    /// Fetch again whatever is about to expire.
    pub is_prefetch: bool,
    /// What the client said of its own anchors (RFC 8145).
    pub signals: Vec<Signal>,
    /// Shows how its resolution is going.
    pub progress: Arc<Progress>,
}

impl Request {
    pub fn new(question: Question) -> Self {
        Self {
            question,
            checking_disabled: false,
            is_prefetch: false,
            signals: Vec::new(),
            progress: Arc::default(),
        }
    }

    /// A prefetch treats what is about to expire as gone, in order to fetch it again.
    pub(crate) fn takes_as_fresh(&self, lifetime: Lifetime, now: Now) -> bool {
        lifetime.is_live(now) && !(self.is_prefetch && lifetime.is_ending(now))
    }

    /// RRSIG records are not signed themselves (RFC 4035 §2.2).
    pub(crate) fn can_be_validated(&self) -> bool {
        self.question.qtype != RecordType::RRSIG
    }

    pub(crate) fn takes_unchecked(&self) -> bool {
        self.checking_disabled || !self.can_be_validated()
    }
}
