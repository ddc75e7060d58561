//! What one name says about one type: a link in the chain that makes an answer.

use std::fmt;
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use crate::cache::{ALLOCATION_OVERHEAD, Weigh};
use crate::clock::Lifetime;
use crate::failure::Failure;
use crate::rrset::Rrset;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Question {
    pub(crate) name: Name,
    pub(crate) qtype: RecordType,
}

impl Question {
    pub(crate) fn new(name: &Name, qtype: RecordType) -> Self {
        Self { name: name.clone(), qtype }
    }

    /// A name in the zone that holds the answer. A DS record lies on the parent's side of its cut.
    pub(crate) fn holder(&self) -> Name {
        if self.qtype == RecordType::DS { self.name.base_name() } else { self.name.clone() }
    }

    /// Whether a CNAME at the name leads on. Some types may stand beside one (RFC 4035 §2.5).
    pub(crate) fn follows_aliases(&self) -> bool {
        use RecordType::{ANY, CNAME, NSEC, RRSIG};
        !matches!(self.qtype, CNAME | ANY | RRSIG | NSEC)
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name.to_ascii(), self.qtype)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Data,
    /// A CNAME, or a DNAME with the CNAME that it implies.
    Alias(Name),
    NoData,
    /// NoData, with proof that the name is a delegation. For DS, that makes the child unsigned.
    NoDataAtCut,
    NxDomain,
    /// A DNAME whose result would be longer than a name may be (RFC 6672 §2.2).
    TooLong,
}

/// Bogus is not here: bogus data never becomes a step, only a [`Failure`].
#[derive(Clone, Debug)]
pub(crate) enum Security {
    Secure,
    /// With the reason, if it is one that the client should hear.
    Insecure(Option<Failure>),
}

impl Security {
    pub(crate) const PLAIN: Self = Self::Insecure(None);

    pub(crate) fn is_secure(&self) -> bool {
        matches!(self, Self::Secure)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub(crate) outcome: Outcome,
    pub(crate) answer: Vec<Arc<Rrset>>,
    /// The SOA of a denial, and the NSEC or NSEC3 records that prove it or a wildcard.
    pub(crate) authority: Vec<Arc<Rrset>>,
    pub(crate) security: Security,
    pub(crate) lifetime: Lifetime,
}

impl Step {
    pub(crate) fn new(
        outcome: Outcome,
        answer: Vec<Arc<Rrset>>,
        authority: Vec<Arc<Rrset>>,
        lifetime: Lifetime,
    ) -> Self {
        Self { outcome, answer, authority, security: Security::PLAIN, lifetime }
    }

    /// The name to ask about next, if this step does not end the answer to `question`.
    pub(crate) fn leads_to(&self, question: &Question) -> Option<Question> {
        match &self.outcome {
            Outcome::Alias(target) if question.follows_aliases() => {
                Some(Question::new(target, question.qtype))
            }
            _ => None,
        }
    }

    pub(crate) fn soa(&self) -> Option<&Arc<Rrset>> {
        self.authority.iter().find(|rrset| rrset.record_type == RecordType::SOA)
    }
}

impl Weigh for Step {
    fn weight(&self) -> usize {
        let records: usize =
            self.answer.iter().chain(&self.authority).map(|rrset| rrset.weight()).sum();
        size_of::<Self>() + 6 * ALLOCATION_OVERHEAD + records
    }
}
