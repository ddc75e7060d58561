//! A step with a verdict.

use std::sync::Arc;

use hickory_proto::rr::Name;

use crate::{ExtendedError, HeapSize, Step};

/// Bogus is not here: bogus data never becomes [`Proven`], only an [`Error`](crate::Error).
#[derive(Clone, Debug)]
pub enum Security {
    Secure,
    /// With the reason, if it is one that the client should hear.
    Insecure(Option<ExtendedError>),
}

/// A step that is Secure, or provably Insecure. It cannot be made or changed outside this crate:
///
/// ```compile_fail,E0451
/// use rootsentry_dnssec::{Proven, Security};
/// fn promote(proven: Proven) -> Proven {
///     Proven { security: Security::Secure, ..proven }
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Proven {
    pub(crate) step: Step,
    pub(crate) security: Security,
    pub(crate) zone: Arc<Name>,
    /// The step denies a DS, and its proof shows that the name is a delegation.
    pub(crate) is_unsigned_delegation: bool,
    /// Its proof was signed for this one query.
    pub(crate) is_made_on_the_spot: bool,
}

impl Proven {
    pub(crate) fn new(step: Step, security: Security, zone: &Arc<Name>) -> Self {
        Self {
            step,
            security,
            zone: Arc::clone(zone),
            is_unsigned_delegation: false,
            is_made_on_the_spot: false,
        }
    }

    /// Its lifetime ends with the first of the records, signatures, keys and proofs behind it.
    pub fn step(&self) -> &Step {
        &self.step
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    pub fn is_secure(&self) -> bool {
        matches!(self.security, Security::Secure)
    }

    /// Whether it shows that the name has no records of any type. An unsigned NXDOMAIN does not:
    /// some servers give one for any type that they do not know (RFC 4074 §4.2).
    pub fn denies_every_type(&self) -> bool {
        self.step.is_nxdomain() && self.is_secure() && !self.is_made_on_the_spot
    }

    /// The zone that vouches for it: the signer of the data, or of the proof that it is unsigned.
    /// Where no anchor applies, this is the root.
    pub fn zone(&self) -> &Name {
        &self.zone
    }
}

impl HeapSize for Proven {
    fn heap_size(&self) -> usize {
        // The zone's name and the reason are shared with its other steps.
        self.step.heap_size()
    }
}
