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
mod histogram;
mod iterator;
mod name_key;
mod progress;
mod recursor;
mod request;
mod resolution;
mod routes;
mod settings;
mod statistics;
pub mod trace;
mod upstream;
mod validator;
mod world;

pub use answer::Answer;
pub use budget::DEADLINE;
pub use failure::{Failure, FailureKind};
pub use histogram::{Histogram, SharedHistogram};
#[doc(hidden)]
pub use iterator::read_any_reply;
pub use progress::Progress;
pub use recursor::Recursor;
pub use request::Request;
pub use routes::{Route, RouteKind, Server};
pub use settings::{LocalZones, Settings, Signalling};
pub use statistics::Statistics;
pub use world::{Clock, Network};
