//! Names, records and messages. Nothing here is shared with the resolver, so that a mistake on one
//! side cannot hide the same mistake on the other.

mod message;
mod name;
mod record;

pub use self::message::Rcode;
pub(crate) use self::message::{Message, Question};
pub(crate) use self::name::Name;
pub(crate) use self::record::{Record, Rrset, Type};

/// Seconds since 1970, as signatures count them.
pub(crate) type Time = u32;

/// The end of whatever has not ended yet.
pub(crate) const FOREVER: Time = Time::MAX;

/// When every run begins: 15 January 2027.
pub(crate) const START: Time = 1_800_000_000;
