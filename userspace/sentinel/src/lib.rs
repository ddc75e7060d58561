//! The root key sentinel (RFC 8509), applied to DNS messages and to the frames that carry them.
//! Everything here works in place on byte slices: no I/O, no allocation, no clock.

mod class;
pub mod frame;
pub mod message;
mod rewrite;

pub use class::Class;
pub use rewrite::{Outcome, filter_frame, filter_response};
pub use rootsentry_common::{
    Dialects, Label, Reason, Response, Spelling, Stage, TagSet, Verdict, dns,
};
