//! The maps that link the programs to the daemon.

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, LpmTrie, PerCpuArray, XskMap};
use aya_ebpf::programs::TcContext;
use rootsentry_common::internal::Miss;
use rootsentry_common::internal::maps::Interface;
use rootsentry_common::maps::{Host, MAX_ADDRESSES, MAX_QUEUES, NO_CLIENT, Shared};
use rootsentry_common::{Label, Reason, Stage};
use rootsentry_ebpf::atomic::fetch_add;
use rootsentry_ebpf::datagram::Address;
use rootsentry_ebpf::packet::{opaque, widen};

/// Fixed at load time, so the verifier makes it a constant.
#[unsafe(no_mangle)]
pub static PORT: Global<u16> = Global::new(53);

/// Likewise. Zero if the kernel has refused the programs with it on, as one without `bpf_loop` does.
#[unsafe(no_mangle)]
pub static FOLLOW_TCP: Global<u8> = Global::new(1);

#[map]
static HOST: Array<Host> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static INTERFACE: Array<Interface> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static SHARED: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(MAX_QUEUES as u32, 0);

#[map]
static ADDRESSES: LpmTrie<Address, u8> =
    LpmTrie::with_max_entries(MAX_ADDRESSES as u32, BPF_F_NO_PREALLOC);

#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Miss::COUNTERS as u32, 0);

#[inline(always)]
pub fn shared() -> Option<&'static Shared> {
    SHARED.get(0)
}

#[inline(always)]
pub fn host() -> Option<&'static Host> {
    HOST.get(0)
}

#[inline(always)]
pub fn interface() -> Option<&'static Interface> {
    INTERFACE.get(0)
}

#[inline(always)]
pub fn count_miss(miss: Miss) {
    count_at(miss.index());
}

#[inline(always)]
pub fn count(stage: Stage, reason: Reason) {
    count_at(reason.index(stage));
}

#[inline(always)]
pub fn count_at(index: usize) {
    if let Some(counter) = COUNTERS.get_ptr_mut(index as u32) {
        // SAFETY: the slot belongs to this CPU, and these programs do not interrupt each other.
        unsafe { *counter += 1 };
    }
}

/// Older verifiers lose a number's bounds when it is spilled to the stack, so they are set anew.
#[inline(always)]
pub fn trusts(shared: &Shared, label: Label) -> bool {
    shared.trusts(widen(label.key_tag.into(), 0xffff) as u16)
}

#[inline(always)]
pub fn is_ours(address: &Address) -> bool {
    ADDRESSES.get(Key::new(128, *address)).is_some_and(|&kind| kind != NO_CLIENT)
}

/// Whether `address` is neither this host's nor the broadcast address of one of its networks.
#[inline(always)]
pub fn may_be_client(address: &Address) -> bool {
    ADDRESSES.get(Key::new(128, *address)).is_none()
}

/// Whether a packet that arrives for `address` may be delivered on this host. Only the firewall
/// knows which others it will redirect, and it comes after these programs.
#[inline(always)]
pub fn may_be_ours(address: &Address) -> bool {
    host().is_some_and(|host| host.redirects.get() != 0) || is_ours(address)
}

/// Whether arriving packets may have been through NAT already, and leaving ones back through it.
#[inline(always)]
pub fn is_behind_nat() -> bool {
    interface().is_some_and(|interface| interface.is_behind_nat.get() != 0)
}

/// Whether a packet that leaves from `address` is the validator's. Until the daemon knows the
/// validator, that is any which is this host's own, and not merely forwarded.
#[inline(always)]
pub fn sent_by_us(ctx: &TcContext, address: &Address) -> bool {
    crate::sockets::is_validators(ctx.skb.skb, address)
}

/// The index of the interface that the packet last arrived on, or zero if it was made here.
#[inline(always)]
pub fn came_in_on(ctx: &TcContext) -> u64 {
    // SAFETY: the kernel keeps the context valid while the program runs.
    u64::from(unsafe { (*ctx.skb.skb).ingress_ifindex })
}

/// The length of each datagram or segment, if the packet is several that have been joined.
#[inline(always)]
pub fn segment_size(ctx: &TcContext) -> u32 {
    // SAFETY: the kernel keeps the context valid while the program runs.
    unsafe { (*ctx.skb.skb).gso_size }
}

/// The monotonic time in nanoseconds, to within a scheduler tick.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// False from the instant the daemon dies, since the kernel then takes its sockets from the map.
/// A clsact filter outlives its process, and must do nothing after it.
#[inline(always)]
pub fn daemon_exists() -> bool {
    has_socket(0)
}

#[inline(always)]
pub fn has_socket(queue: u32) -> bool {
    SOCKETS.get(queue).is_some()
}

#[inline(always)]
pub fn heartbeat_is_fresh(shared: &Shared) -> bool {
    now() < shared.heartbeat_until.get()
}

/// Redirects the frame to the socket of `queue`, unless that has no buffer for it.
#[inline(always)]
pub fn to_worker(queue: u32) -> Option<u32> {
    let credit = shared()?.credits.get(opaque(queue as usize))?;
    if credit.spent.get() >= credit.granted.get() {
        return None;
    }
    let action = SOCKETS.redirect(queue, 0).ok()?;
    // On a bridge or VLAN, several CPUs may be at the one queue.
    if fetch_add(&credit.spent, 1) >= credit.granted.get() {
        fetch_add(&credit.spent, u64::MAX);
        return None;
    }
    Some(action)
}
