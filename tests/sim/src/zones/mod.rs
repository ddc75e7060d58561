//! The zones, as their operators keep them.
//!
//! The [`Registry`] takes a scenario's changes. From it each [`Zone`] is built, with its keys and
//! its NSEC or NSEC3 chain, and the [`History`] keeps every version that there has been.

mod build;
mod denial;
mod history;
mod keys;
mod registry;
mod signer;
mod zone;

pub(crate) use self::history::{History, Version};
pub(crate) use self::registry::{Registration, Registry};
pub(crate) use self::signer::{Signer, expiration};
pub(crate) use self::zone::{Node, Zone};
