//! What the eBPF programs and the daemon must agree on: the sentinel's labels and verdict, and
//! the layout of the maps between them. Both sides compile this same code.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

pub mod arrival;
pub mod clients;
pub mod dns;
pub mod hot;
#[doc(hidden)]
pub mod internal;
mod label;
pub mod maps;
mod memory;
pub mod rate;
mod reason;
pub mod sample;
pub mod shedding;
pub mod stream;
mod verdict;

pub use label::{Label, Spelling, Window};
pub use reason::{Reason, Stage};
pub use verdict::{Dialects, Response, TagSet, Verdict};
