//! End-to-end tests: the release binary in network namespaces, beside real resolvers.
//! They are one test binary, because linking is slow.

mod control;
mod ebpf;
mod fail_open;
mod filter;
mod mock;
mod packets;
mod truth_table;
