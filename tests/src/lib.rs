//! A private internet for end-to-end tests and benchmarks: network namespaces with no route out,
//! zones signed by ldns and served by NSD, and real resolvers.
//!
//! Set-up that fails panics with the cause, so a test that cannot run never looks like a pass.

mod certificates;
mod client;
mod clock;
mod container;
mod daemon;
mod debian;
pub mod frames;
mod lab;
mod mock;
mod namespace;
mod peers;
mod power_dns;
mod process;
mod rig;
mod site;
mod zones;

pub use certificates::CertificateAuthority;
pub use client::{Ask, Client, Dig};
pub use clock::Clock;
pub use container::Container;
pub use daemon::{Daemon, binary, states};
pub use debian::Debian;
pub use lab::{CLIENT_V4, CLIENT_V6, Lab, SERVER_V4, SERVER_V6, SERVERS, Wiring};
pub use mock::mock_answer;
pub use namespace::Namespace;
pub use peers::{Peer, RunningPeer};
pub use process::{Process, Run, wait_for};
pub use rig::{Ran, Rig};
pub use site::{Site, Visitor};
pub use zones::{Internet, Key, Zone};
