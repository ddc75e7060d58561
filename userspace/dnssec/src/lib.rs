//! DNSSEC validation (RFC 4035 §5, RFC 5155, RFC 6840). There is no I/O here, no cache and no
//! clock.
//!
//! A [`Step`] is what a server said. Anyone can make one, and nothing in it is believed. Only this
//! crate can make the types that carry a proof, and each is made from the one before it:
//!
//! ```text
//! Trust ──► Cut::Signed ──► ZoneKeys ──► Proven ──► Cut of a child, from its DS answer
//!       └─► Cut::Insecure ─────────────► Proven
//! ```
//!
//! Each names the zone that vouches for it, and ends no later than what it was made from.

mod algorithm;
mod bitmap;
mod budget;
mod cut;
mod encoder;
mod error;
mod heap;
mod keys;
pub mod names;
mod nsec;
mod packed;
mod proven;
mod question;
pub mod rdata;
mod rrset;
mod rrsig;
mod signature;
mod step;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod time;
mod trust;
mod validate;
mod wire_name;

pub use budget::Budget;
pub use cut::{Cut, EntryPoints, Insecure};
pub use encoder::Encoder;
pub use error::{Error, ExtendedError, InfoCode};
pub use heap::{ALLOCATION_OVERHEAD, HeapSize};
pub use keys::ZoneKeys;
pub use nsec::NsecChain;
pub use packed::PackedProven;
pub use proven::{Proven, Security};
pub use question::Question;
pub use rrset::Rrset;
pub use signature::{Fingerprint, SignatureMemo, VerifiedSignature, Verifier};
pub use step::{Denial, Outcome, Step};
pub use time::{Lifetime, Now};
pub use trust::Trust;
pub use validate::Validated;
pub use wire_name::WireName;
