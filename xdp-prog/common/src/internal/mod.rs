//! Not offered: what rootsentry's own crates and eBPF programs need of this one. It may change in
//! any release.

pub mod hot;
pub mod maps;
mod miss;
pub mod tcp;
pub mod ways;

pub use miss::Miss;
