//! Finds the answer to a question, and proves it. The world is reached only through the
//! [`Network`] and the [`Clock`] that [`Recursor::new`] is given.
//!
//! `validator` builds the chain of trust from what `iterator` finds. `iterator` follows
//! delegations, and asks servers through `upstream`. None of them knows of the one before it.

mod answer;
mod budget;
mod cache;
mod context;
mod delegation;
mod failure;
mod iterator;
mod merge;
mod recursor;
mod settings;
mod upstream;
mod validator;
mod world;

pub use answer::Answer;
pub use cache::FAILURE_TTL;
pub use failure::{Failure, FailureKind};
#[doc(hidden)]
pub use iterator::read_any_reply;
pub use merge::Merger;
pub use recursor::{Recursor, Request};
pub use settings::{LocalZones, Settings, Signalling};
pub use world::{Clock, Network};
