//! The records that prove one thing.

use std::sync::Arc;

use hickory_proto::rr::Name;

use super::NsecChain;
use super::record::NsecRecord;
use crate::{Proven, Security, Step};

#[derive(Default)]
pub(crate) struct Proof {
    records: Vec<Arc<NsecRecord>>,
    /// The name is, or may be, in an unsigned child, so what is said of it is Insecure.
    pub(super) is_insecure: bool,
    /// It denies the DS of a delegation.
    pub(super) is_unsigned_delegation: bool,
}

impl Proof {
    pub(crate) fn all_of(chain: &NsecChain) -> Self {
        Self { records: chain.records.values().cloned().collect(), ..Self::default() }
    }

    /// Starts from the record which shows that no closer name exists. With opt-out, an unsigned
    /// delegation could lie in its span (RFC 5155 §9.2).
    pub(super) fn from_cover(record: Arc<NsecRecord>) -> Self {
        Self { is_insecure: record.opt_out, ..Self::default() }.with(record)
    }

    pub(super) fn with(mut self, record: Arc<NsecRecord>) -> Self {
        if !self.records.iter().any(|known| Arc::ptr_eq(known, &record)) {
            self.records.push(record);
        }
        self
    }

    pub(crate) fn and(mut self, other: Self) -> Self {
        self.is_insecure |= other.is_insecure;
        other.records.into_iter().fold(self, Self::with)
    }

    /// Adds the records to `step`, which then ends when the first of them does.
    pub(crate) fn support(self, mut step: Step, zone: &Arc<Name>) -> Proven {
        for record in &self.records {
            step.authority.push(Arc::clone(&record.rrset));
            step.lifetime = step.lifetime.min(record.lifetime);
        }
        let security = if self.is_insecure { Security::Insecure(None) } else { Security::Secure };
        Proven {
            is_unsigned_delegation: self.is_unsigned_delegation,
            is_made_on_the_spot: self.records.iter().any(|record| record.is_made_on_the_spot()),
            ..Proven::new(step, security, zone)
        }
    }
}
