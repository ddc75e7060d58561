//! A validating recursive resolver with the root key sentinel: the part that clients touch.
//!
//! `listen` brings a query to `front`, which parses it, looks in the answer cache and gives the
//! verdict. A miss goes to `rootsentry_recursor`, over the network and clock of `host`.
//! `docs/design.md` has the reasons.

mod answer_cache;
mod config;
mod cookie;
mod front;
pub mod hints;
mod host;
mod limiter;
mod listen;
mod local;
mod resolver;
mod statistics;
pub mod trace;
mod view;
mod waiting;

pub use config::{Config, Options};
pub use listen::{
    Bypass, EncryptedListener, Encryption, ListenError, ListenOptions, Listeners, Protocol,
};
pub use local::{LocalNames, LocalNamesError, parse_record_type};
pub use resolver::Resolver;
pub use rootsentry_dnssec::{Now, Trust};
pub use rootsentry_recursor::{Clock, Histogram, Network, Route, RouteKind, Server, Signalling};
pub use statistics::Statistics;

/// For fuzzing: reads `wire` as a root server's reply to the question that it repeats, and returns
/// whether it is well-formed.
#[doc(hidden)]
pub fn read_any_reply(wire: &[u8]) -> bool {
    rootsentry_recursor::read_any_reply(wire, host::SystemClock.now()).is_some()
}
