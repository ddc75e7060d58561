//! End-to-end tests: the release binary in network namespaces, beside real resolvers.
//! They are one test binary, because linking is slow.

mod anchor_files;
mod browser;
mod check;
mod control;
mod demo;
mod ebpf;
mod expiry;
mod fail_open;
mod fast_paths;
mod filter;
mod fixtures;
mod hardening;
mod keys;
mod links;
mod measure;
mod mock;
mod monitoring;
mod packets;
mod probe;
mod proofs;
mod questions;
mod recipes;
mod reload;
mod replies;
mod resolution;
mod rollover;
mod scripted;
mod serve;
mod signals;
mod soak;
mod state;
mod truth_table;
mod unvalidated;
mod validation;
