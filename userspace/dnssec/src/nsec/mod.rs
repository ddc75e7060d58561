//! Authenticated denial of existence, by NSEC (RFC 4035 §5.4) and NSEC3 (RFC 5155).

mod aggressive;
mod chain;
mod proof;
mod prover;
mod record;

pub use chain::NsecChain;
pub(crate) use proof::Proof;
pub(crate) use prover::Prover;
