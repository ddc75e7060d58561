//! The root key sentinel (RFC 8509), applied to DNS messages and to the frames that carry them.
//! Also its sibling, key tag signalling (RFC 8145). There is no I/O here, and no clock.

mod class;
pub mod frame;
#[doc(hidden)]
pub mod internal;
pub mod message;
pub mod rate;
mod rewrite;
pub mod signal;
mod triplet;

pub use class::Class;
pub use rewrite::{Outcome, filter_frame, filter_response};
pub use rootsentry_common::{
    Dialects, Label, Reason, Response, Spelling, Stage, TagSet, Verdict, dns,
};
pub use triplet::{Impact, Triplet};
