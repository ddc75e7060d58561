//! Runs the source that the eBPF programs are built from under loom, which tries each order in
//! which CPUs can take their steps, and each old value that a weakly ordered CPU can read.

mod directions;
mod host;
mod memory;
mod places;
#[path = "../../common/src/stream/mod.rs"]
#[expect(dead_code, reason = "the eBPF programs and the crate's callers use the rest")]
mod stream;

// What `stream` expects of its crate.
use rootsentry_common::{Dialects, Label, Reason, Response, Spelling, Verdict, Window, dns, hot};
