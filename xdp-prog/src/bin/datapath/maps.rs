//! The maps that link the programs to the daemon.

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, PerCpuArray, XskMap};
use rootsentry_common::maps::{MAX_ADDRESSES, MAX_QUEUES, Shared};
use rootsentry_common::{Label, Reason, Stage};
use rootsentry_ebpf::datagram::Address;
use rootsentry_ebpf::packet::{opaque, widen};

/// Fixed at load time, so the verifier makes it a constant.
#[unsafe(no_mangle)]
pub static PORT: Global<u16> = Global::new(53);

#[map]
static SHARED: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(MAX_QUEUES as u32, 0);

#[map]
static ADDRESSES: HashMap<Address, u8> =
    HashMap::with_max_entries(MAX_ADDRESSES as u32, BPF_F_NO_PREALLOC);

#[map]
static COUNTERS: PerCpuArray<u64> =
    PerCpuArray::with_max_entries((Stage::COUNT * Reason::COUNT) as u32, 0);

#[inline(always)]
pub fn shared() -> Option<&'static Shared> {
    SHARED.get(0)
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
    ADDRESSES.get_ptr(address).is_some()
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
    // Only this queue's NAPI poll writes `spent`.
    let spent = credit.spent.get();
    if spent >= credit.granted.get() {
        return None;
    }
    let action = SOCKETS.redirect(queue, 0).ok()?;
    credit.spent.set(spent + 1);
    Some(action)
}
