//! The computing that one client query may cause.

use crate::error::Result;
use crate::{Error, ExtendedError, InfoCode};

/// What is left of each kind of work. The amounts at the start leave room for a cold cache and a
/// chain of aliases across several signed zones.
#[derive(Debug)]
pub struct Budget {
    signatures: u16,
    /// Colliding key tags make these cheap to cause (KeyTrap, CVE-2023-50387).
    failed_signatures: u16,
    key_digests: u16,
    /// Each is up to 151 rounds of SHA-1 (CVE-2023-50868).
    nsec3_hashes: u16,
}

impl Default for Budget {
    fn default() -> Self {
        Self { signatures: 128, failed_signatures: 16, key_digests: 256, nsec3_hashes: 256 }
    }
}

impl Budget {
    pub(crate) fn spend_signature(&mut self) -> Result<()> {
        spend(&mut self.signatures, InfoCode::Other, "too many signatures to check")
    }

    pub(crate) fn spend_failed_signature(&mut self) -> Result<()> {
        spend(&mut self.failed_signatures, InfoCode::Bogus, "too many bad signatures")
    }

    pub(crate) fn spend_key_digest(&mut self) -> Result<()> {
        spend(&mut self.key_digests, InfoCode::Other, "too many key digests to check")
    }

    pub(crate) fn spend_nsec3_hash(&mut self) -> Result<()> {
        spend(&mut self.nsec3_hashes, InfoCode::Other, "too many NSEC3 hashes")
    }
}

fn spend(left: &mut u16, code: InfoCode, text: &str) -> Result<()> {
    *left = left.checked_sub(1).ok_or_else(|| Error::OverBudget(ExtendedError::new(code, text)))?;
    Ok(())
}
