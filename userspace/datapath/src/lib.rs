//! The XDP, tc and AF_XDP data path: loading and attaching the programs, and the worker pool.
//! All of the project's userspace `unsafe` is here.

#![expect(unsafe_code, reason = "rings and maps are memory shared with the kernel")]

mod addresses;
mod arrivals;
mod attach;
mod clients;
mod clock;
mod counters;
mod delivery;
mod depth;
mod engine;
mod error;
mod ethtool;
mod fitness;
mod gather;
mod give_way;
mod heartbeat;
mod host_tables;
mod hot;
#[doc(hidden)]
pub mod internal;
mod learner;
mod left_out;
mod link;
mod listeners;
mod mapping;
mod narrow;
mod neighbours;
mod netlink;
mod outbox;
mod paths;
mod pool;
mod process;
mod programs;
mod queue;
mod redirects;
pub mod requirements;
mod reusable;
mod ring;
mod rotation;
mod routing;
pub mod sandbox;
mod scope;
mod setbacks;
mod shedding;
mod supervisor;
mod surroundings;
mod tc;
mod tries;
pub mod udp;
mod veth;
mod watch;
mod worker;
mod xsk;

use std::net::IpAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;

use arc_swap::ArcSwap;
pub use arrivals::Arrivals;
pub use clock::monotonic_now;
pub use counters::{Counters, SharedCounters};
pub use error::Error;
pub use give_way::GiveWay;
pub use hot::{HotAnswer, HotCache};
use ipnet::IpNet;
pub use link::interface_index;
pub use outbox::{Bell, Origin, Posted, ReturnPath};
pub use process::pin_thread;
pub use programs::{Programs, SharedMap, Verdicts};
pub use redirects::{Redirect, redirects};
pub use reusable::ReusableSocket;
use rootsentry_common::Dialects;
use serde::{Deserialize, Serialize};
pub use shedding::Shedder;
pub use supervisor::Datapath;
pub use veth::is_across_veth;
pub use xsk::XdpSocket;

/// A resolver that the workers answer from.
pub trait Responder: Send + Sync {
    /// Is called for each batch, after that has arrived.
    fn session(&self) -> Box<dyn Session + '_>;

    /// Where its sockets confirm the queries that they get. Without that, the fast paths cannot
    /// tell its replies from those of a server that the firewall has sent a client to.
    fn arrivals(&self) -> Option<&Arrivals> {
        None
    }
}

pub trait Session {
    /// Writes the reply and returns its length, or else sees to the query in some other way.
    fn answer(
        &mut self,
        query: &[u8],
        peer: &udp::Peer,
        out: &mut [u8],
        hot: Option<&HotCache>,
    ) -> Option<usize>;

    /// Like [`Self::answer`], with a way to send a late reply back as its query came.
    fn answer_from(
        &mut self,
        _origin: &Origin<'_>,
        query: &[u8],
        peer: &udp::Peer,
        out: &mut [u8],
        hot: Option<&HotCache>,
    ) -> Option<usize> {
        self.answer(query, peer, out, hot)
    }
}

/// What the data path is for.
#[derive(Clone)]
pub enum Duty {
    /// Applying the sentinel to the responses of a validator on this host.
    Filter(Filtered),
    /// Answering queries without the kernel's stack.
    Serve(Arc<dyn Responder>),
}

/// The interfaces and the port that the filter is attached to just now.
#[derive(Clone, Default)]
pub struct Filtered(Arc<ArcSwap<Vec<(u32, u16)>>>);

impl Filtered {
    pub fn snapshot(&self) -> Arc<Vec<(u32, u16)>> {
        self.0.load_full()
    }
}

/// What may change while the data path runs, besides the anchors.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub dialects: Dialects,
    /// Cached answers of other generations are not served.
    pub generation: u32,
    /// The rest is for [`Duty::Serve`].
    pub allow: Vec<IpNet>,
    /// The addresses that the resolver listens on, wildcards included.
    pub listen: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub interfaces: Vec<String>,
    pub port: u16,
    /// The most worker threads to start.
    pub workers: NonZeroUsize,
    /// How to attach the tc programs. `None` takes tcx where the kernel has it.
    pub tc_hook: Option<TcHook>,
    /// Entries in the in-kernel cache, rounded up to a power of two. Zero turns it off.
    pub kernel_cache: u32,
    /// Whether workers poll the driver themselves while there is traffic.
    pub busy_poll: bool,
    /// Whether the eBPF programs log through aya-log.
    pub debug: bool,
}

/// Settings beside those of [`Config`]. Start from the default.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    pub unfit: Unfit,
    /// Whether the filter's tc program rewrites every response itself, with no trip to a worker.
    pub rewrite_in_kernel: bool,
    /// Whether the filter has an in-kernel cache, of [`Config::kernel_cache`] entries. A new
    /// [`Policy::generation`] empties it, which the caller must see to when the validator restarts.
    pub filter_cache: bool,
    /// The clients that the fast paths can remember on each interface.
    pub clients: u32,
    /// For [`Duty::Serve`]: networks whose allowed clients need not be seen to pass the firewall.
    pub vouched: Vec<IpNet>,
    /// For [`Duty::Serve`]: the queries a second that the in-kernel cache answers for one network.
    /// The responder charges the others, through [`Arrivals::admits`].
    pub rate_limit: Option<NonZeroU32>,
    /// For [`Duty::Serve`]: EDNS options that change a reply, and so keep their query from the
    /// in-kernel cache. Only codes under 64 count.
    pub answered_options: Vec<u16>,
}

impl Options {
    pub const MAX_CLIENTS: u32 = 1 << 24;
}

impl Default for Options {
    fn default() -> Self {
        Self {
            unfit: Unfit::Refuse,
            rewrite_in_kernel: false,
            filter_cache: false,
            clients: 1 << 20,
            vouched: Vec::new(),
            rate_limit: None,
            answered_options: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    XdpNative,
    XdpGeneric,
    /// No XDP. For an interface of the filter's, this means that tc alone does the work.
    Socket,
}

/// What becomes of a configured interface that cannot be attached to. Either way it is tried again
/// for as long as the data path runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unfit {
    /// It is an error at the start, and later one of [`Health::problems`].
    Refuse,
    /// It is one of [`Datapath::fallbacks`].
    LeaveToSockets,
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
    /// Whether the in-kernel cache is answering.
    pub kernel_cache: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub interfaces: Vec<InterfaceStatus>,
    pub workers: usize,
    pub counters: Counters,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// A line for each configured interface that is down, or cannot be attached to.
    pub problems: Vec<String>,
    /// Whether a worker is stuck, so that packets pass untouched.
    pub is_stalled: bool,
}

/// Whether a socket that is bound to `listen` gets what is sent to `address`.
pub fn covers(listen: IpAddr, address: IpAddr) -> bool {
    listen == address || listen.is_unspecified() && listen.is_ipv4() == address.is_ipv4()
}
