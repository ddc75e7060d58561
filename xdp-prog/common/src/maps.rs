//! Layouts of the eBPF maps. The object is embedded in the daemon and no map is pinned, so the
//! two sides are always of one version.

use core::sync::atomic::AtomicU64;

use crate::shedding::{self, FullSockets};
use crate::{Dialects, TagSet};

pub const MAX_QUEUES: usize = 256;
pub const MAX_ADDRESSES: usize = 4096;
/// Marks an address that the programs do not work for, but that no client can have either.
pub const NO_CLIENT: u8 = 1;
pub const MAX_NETWORKS: usize = 65_536;
/// Networks whose routes have changed.
pub const MAX_REROUTED: usize = 8192;
/// The size of one AF_XDP buffer.
pub const CHUNK_LEN: usize = 2048;
/// The longest frame that fits a buffer after the kernel's 256 bytes of headroom.
pub const MAX_FRAME_LEN: usize = CHUNK_LEN - 256;

/// The frame that the daemon sends round the private veth, to see that frames reach the workers.
/// Its EtherType is the one that IEEE 802 sets aside for local experiments.
pub const CANARY: [u8; 16] = *b"\x02canar\x02canar\x88\xb5\0\0";

/// An IPv6 address, or an IPv4 one mapped into IPv6 (RFC 4291 §2.5.5.2), in network order.
pub type Address = [u8; 16];

/// A value that the kernel and the daemon read and write at the same time.
#[repr(transparent)]
#[derive(Default)]
pub struct Word(AtomicU64);

#[cfg(not(target_arch = "bpf"))]
impl Word {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(core::sync::atomic::Ordering::Acquire)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, core::sync::atomic::Ordering::Release);
    }

    /// Sets the word if it still holds `old`, and returns whether it did.
    #[inline]
    pub fn replace(&self, old: u64, new: u64) -> bool {
        use core::sync::atomic::Ordering::{AcqRel, Relaxed};
        self.0.compare_exchange(old, new, AcqRel, Relaxed).is_ok()
    }
}

#[cfg(target_arch = "bpf")]
#[expect(unsafe_code, reason = "BPF has no atomic loads or stores before Linux 6.15")]
impl Word {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        // SAFETY: the word is aligned, so this is one instruction, and cannot tear.
        unsafe { self.0.as_ptr().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        // SAFETY: as in `get`.
        unsafe { self.0.as_ptr().write_volatile(value) }
    }
}

/// One interface's settings and state, in memory that the daemon maps and writes directly.
#[repr(C)]
pub struct Shared {
    /// The monotonic time in nanoseconds at which the programs stop trusting the daemon.
    pub heartbeat_until: Word,
    pub dialects: Word,
    /// Zero during shutdown, so that no query is marked or steered that nobody would see to.
    pub accepting: Word,
    /// The end of the private veth that faces the host. Workers' frames come back through it.
    pub host_end: Word,
    /// The end that the workers listen on. Frames that found the ring full come back through it.
    pub worker_end: Word,
    /// The filtered interface.
    pub interface: Word,
    /// Non-zero if responses are rewritten in the kernel rather than by a worker.
    pub rewrite_in_kernel: Word,
    /// Routes that were learnt count only while this stays as it was then.
    pub route_generation: Word,
    /// Likewise for the in-kernel cache's entries.
    pub cache_generation: Word,
    /// One less than the in-kernel cache's slots, or zero while it is not to be used.
    pub cache_mask: Word,
    /// Non-zero on a veth, where a checksum that the sender left to hardware is never finished.
    pub checksums_may_be_offloaded: Word,
    /// The mirror of the anchor set's [`TagSet`].
    pub trusted: [Word; TagSet::WORDS],
    pub credits: [Credit; MAX_QUEUES],
}

impl Shared {
    #[inline(always)]
    pub fn dialects(&self) -> Dialects {
        Dialects(self.dialects.get() as u32)
    }

    #[inline(always)]
    pub fn trusts(&self, key_tag: u16) -> bool {
        let (word, bit) = TagSet::position(key_tag);
        self.trusted[word].get() & bit != 0
    }
}

/// What the daemon and the programs tell each other of the host around the interface.
#[repr(C)]
#[non_exhaustive]
pub struct Host {
    /// Non-zero if the firewall may deliver here a query that was sent to another address.
    pub redirects: Word,
    /// One more than the index of the interface that a sentinel query came in on, which then left
    /// by ours. The daemon clears it.
    pub forwarded_from: Word,
    /// The programs' time, when they were last asked for it.
    pub clock: Word,
    /// One less than the client table's buckets.
    pub client_mask: Word,
    /// Counts the clients that lost their place in it early. CPUs may race, and count too few.
    pub displaced_clients: Word,
    /// Zero unless the operator vouches for a network. Then the interface's MAC address, as the
    /// first six bytes in memory.
    pub vouched_mac: Word,
    /// Set when the filter's cache passes over a response that NAT has touched. The daemon clears it.
    pub saw_translation: Word,
    /// Counts changes of routes and addresses, each of which concerns only some clients.
    pub route_changes: Word,
    /// The state that an [`Arrival`](crate::arrival::Arrival) must have reached for its reply to
    /// teach a route.
    pub proving_state: Word,
    /// Keeps clients from working out each other's tokens.
    pub token_seed: Word,
    /// What a query costs under [the rate limit](crate::rate), or zero if there is none.
    pub rate_interval: Word,
    /// A bit for each EDNS option, by its code, that the in-kernel cache cannot answer.
    pub answered_options: Word,
    /// The addresses whose queries XDP is to drop, and not pass to the sockets.
    pub full_sockets: [FullSockets; shedding::SLOTS],
}

/// Counts one queue's buffers. The kernel drops a frame that it redirects to a full ring, and
/// does not tell the program, so the program has to know beforehand.
#[repr(C)]
pub struct Credit {
    /// Buffers that the worker has given to the kernel.
    pub granted: Word,
    /// Frames that the program has redirected.
    pub spent: Word,
    /// Keeps queues out of each other's cache lines.
    _padding: [u64; 6],
}
