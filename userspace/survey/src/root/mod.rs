//! Where the root's key rollover stands, and so which keys are worth asking about.

mod phase;
mod poll;

pub(crate) use phase::named;
pub use phase::{Phase, RevokedKey, RootKeys};
pub use poll::{Poll, RootView, Source};
