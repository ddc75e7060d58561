//! A small authoritative server for the zones that the sentinel is tested with.

mod answer;
mod key;
mod server;
mod zone;

pub use key::Key;
pub use server::{Authority, Observer};
pub use zone::{SignedZone, Zone};
