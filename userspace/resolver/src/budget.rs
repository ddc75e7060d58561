//! The work that one client query may cause, shared by all that is done on its behalf.

use std::time::Duration;

use crate::failure::{Failure, Result};

pub(crate) const DEADLINE: Duration = Duration::from_secs(10);
pub(crate) const MAX_ALIASES: usize = 16;
/// Lookups nested in each other, for keys and for servers' addresses.
pub(crate) const MAX_DEPTH: usize = 24;

#[derive(Clone, Copy)]
pub(crate) enum Work {
    Query,
    /// Finding the address of a server that came without one (NXNSAttack, CVE-2020-12662).
    HostLookup,
    Signature,
    /// Colliding key tags make these cheap to cause (KeyTrap, CVE-2023-50387).
    FailedSignature,
    KeyDigest,
    /// Each is up to 151 rounds of SHA-1 (CVE-2023-50868).
    Nsec3Hash,
}

impl Work {
    /// Each leaves room for a cold cache and a chain of aliases across several signed zones.
    const fn limit(self) -> (u16, &'static str) {
        match self {
            Self::Query => (128, "upstream queries"),
            Self::HostLookup => (32, "name servers without addresses"),
            Self::Signature => (128, "signatures to check"),
            Self::FailedSignature => (16, "bad signatures"),
            Self::KeyDigest => (256, "key digests to check"),
            Self::Nsec3Hash => (256, "NSEC3 hashes"),
        }
    }
}

#[derive(Default)]
pub(crate) struct Budget {
    spent: [u16; Work::Nsec3Hash as usize + 1],
}

impl Budget {
    pub(crate) fn spend(&mut self, work: Work) -> Result<()> {
        let ((limit, what), spent) = (work.limit(), &mut self.spent[work as usize]);
        if *spent == limit {
            return Err(Failure::exhausted(what));
        }
        *spent += 1;
        Ok(())
    }
}
