//! End-to-end tests: the release binary in network namespaces, beside real resolvers.
//! They are one test binary, because linking is slow.

mod control;
mod demo;
mod ebpf;
mod fail_open;
mod filter;
mod mock;
mod packets;
mod resolution;
mod serve;
mod truth_table;
mod validation;
