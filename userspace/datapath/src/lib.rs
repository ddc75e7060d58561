//! The XDP, tc and AF_XDP data path: loading and attaching the programs, and the worker pool.
//! All of the project's userspace `unsafe` is here.

#![expect(unsafe_code, reason = "rings and maps are memory shared with the kernel")]

mod attach;
mod counters;
mod engine;
mod error;
mod link;
mod mapping;
mod programs;
mod ring;
pub mod sandbox;
mod supervisor;
pub mod udp;
mod worker;
mod xsk;

use std::num::NonZeroUsize;

pub use counters::{Counters, SharedCounters};
pub use error::Error;
pub use link::interface_index;
pub use programs::{Programs, SharedMap, Verdicts};
use serde::{Deserialize, Serialize};
pub use supervisor::Datapath;
pub use worker::pin_thread;
pub use xsk::XdpSocket;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub interfaces: Vec<String>,
    pub port: u16,
    /// The most worker threads to start.
    pub workers: NonZeroUsize,
    /// How to attach the tc programs. `None` takes tcx where the kernel has it.
    pub tc_hook: Option<TcHook>,
    /// Whether the eBPF programs log through aya-log.
    pub debug: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    XdpNative,
    XdpGeneric,
    Socket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TcHook {
    Tcx,
    Clsact,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    pub datapath: Mode,
    pub tc_hook: Option<TcHook>,
    pub queues: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub interfaces: Vec<InterfaceStatus>,
    pub workers: usize,
    pub counters: Counters,
}
