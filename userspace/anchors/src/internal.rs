//! What our own crates need of this one. It is not offered to others, and may change at any time.

pub use crate::abilities::Abilities;
pub use crate::configuration::details::{Details, RecursorBuild, of_process};
