//! Leaving responses. Each that must become SERVFAIL comes here twice: on its way to a worker,
//! and on its way back.

use aya_ebpf::bindings::BPF_F_MARK_MANGLED_0;
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use rootsentry_common::dns::{AD, QR};
use rootsentry_common::maps::{MAX_FRAME_LEN, Shared};
use rootsentry_common::{Label, Reason, Reason::Malformed, Response, Stage, Verdict};
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::message::{Header, Question, sentinel_label};
use rootsentry_ebpf::network::Network;
use rootsentry_ebpf::packet::Packet;

use crate::maps::{self, PORT, came_in_on};
use crate::marks::Exchange;
use crate::{rewrite, tcp};

/// `TC_ACT_UNSPEC`, which is also `TCX_NEXT`: other programs on the hook still get the packet.
pub const CONTINUE: i32 = -1;

/// Enough for the longest headers and the longest question.
pub const PARSED_LEN: u32 = 384;

#[inline(always)]
pub fn transmit_on(interface: u64) -> i32 {
    // SAFETY: the helper checks the index.
    unsafe { bpf_redirect(interface as u32, 0) as i32 }
}

/// Returns the action to take, or the reason to let the packet go on.
#[inline(always)]
pub fn filter_response(ctx: &TcContext) -> Result<i32, Reason> {
    let network = Network::parse(Packet::of_tc(ctx)).ok_or(Reason::Other)?;
    let Some(datagram) = Datagram::within(network) else {
        maps::count(Stage::Egress, Reason::Other);
        return Ok(tcp::follow_responses(ctx, network));
    };
    if datagram.port(Packet::of_tc(ctx), End::Source) != Some(PORT.load()) {
        note_forwarded_query(ctx, datagram);
        return Err(Reason::Other);
    }
    pull(ctx, ctx.len().min(PARSED_LEN))?;
    let packet = Packet::of_tc(ctx);
    let label = sentinel_label(packet, datagram.payload())?;
    let source = datagram.address(packet, End::Source).ok_or(Malformed)?;
    if !maps::may_be_ours(&source) {
        return Err(Reason::Foreign);
    }
    let shared = maps::shared().filter(|_| maps::daemon_exists()).ok_or(Reason::FailOpen)?;

    if came_in_on(ctx) != shared.host_end.get() {
        let is_ours = came_in_on(ctx) == shared.worker_end.get() || maps::sent_by_us(ctx, &source);
        let failing =
            if is_ours { must_fail(ctx, shared, datagram, label) } else { Err(Reason::Foreign) };
        let reason = match failing {
            Ok(_) if worker_can_take(ctx, shared) => {
                maps::count(Stage::Egress, Reason::Diverted);
                debug!(ctx, "diverting a response about key {}", label.key_tag);
                return Ok(transmit_on(shared.host_end.get()));
            }
            Ok(question) => match rewrite::to_servfail(ctx, datagram, question) {
                Ok(()) => return Err(Reason::of_verdict(label, Verdict::ServFail)),
                Err(reason) => reason,
            },
            Err(reason) => reason,
        };
        maps::count(Stage::Egress, reason);
    }
    clear_unrequested_ad(ctx, datagram, label);
    Ok(CONTINUE)
}

/// Makes the first `len` bytes contiguous.
#[inline(always)]
pub fn pull(ctx: &TcContext, len: u32) -> Result<(), Reason> {
    if Packet::of_tc(ctx).holds(len as usize) {
        return Ok(());
    }
    ctx.pull_data(len).map_err(|_| Malformed)
}

/// On a containers' bridge, a sentinel query that leaves shows that the filter faces the wrong way.
#[inline(always)]
fn note_forwarded_query(ctx: &TcContext, datagram: Datagram) -> Option<()> {
    let packet = Packet::of_tc(ctx);
    datagram.port(packet, End::Destination).filter(|&port| port == PORT.load())?;
    sentinel_label(packet, datagram.payload()).ok()?;
    maps::host()?.forwarded_from.set(came_in_on(ctx) + 1);
    Some(())
}

/// The response's question if the mirrored anchor set calls for SERVFAIL, else why not.
#[inline(always)]
fn must_fail(
    ctx: &TcContext,
    shared: &Shared,
    datagram: Datagram,
    label: Label,
) -> Result<Question, Reason> {
    if datagram.fragment || maps::segment_size(ctx) != 0 {
        return Err(Reason::Fragment);
    }
    if !maps::heartbeat_is_fresh(shared) {
        return Err(Reason::FailOpen);
    }
    let packet = Packet::of_tc(ctx);
    let question = Question::read(packet, datagram.payload()).ok_or(Malformed)?;
    let header = Header::read(packet, datagram.payload()).ok_or(Malformed)?;
    let end = datagram.end(packet).ok_or(Malformed)?;
    let flags = header.flags();
    if flags & QR == 0 || header.questions() != 1 || question.end > end || end > ctx.len() as usize
    {
        return Err(Malformed);
    }
    let response = Response { label, flags, qtype: question.qtype, secure: flags & AD != 0 };
    match shared.dialects().verdict(&response, maps::trusts(shared, label)) {
        Verdict::ServFail => Ok(question),
        verdict => Err(Reason::of_verdict(label, verdict)),
    }
}

#[inline(always)]
fn worker_can_take(ctx: &TcContext, shared: &Shared) -> bool {
    if came_in_on(ctx) == shared.worker_end.get() {
        maps::count(Stage::Egress, Reason::RingFull);
        return false;
    }
    // An offloaded VLAN tag lies beside the frame, and would not survive the trip.
    // SAFETY: the kernel keeps the context valid while the program runs.
    let offloaded_tag = unsafe { (*ctx.skb.skb).vlan_present } != 0;
    !offloaded_tag && ctx.len() as usize <= MAX_FRAME_LEN && shared.rewrite_in_kernel.get() == 0
}

/// Undoes what `ingress` did. This needs no worker, so it goes on while the daemon hangs.
#[inline(always)]
fn clear_unrequested_ad(ctx: &TcContext, datagram: Datagram, label: Label) -> Option<()> {
    let packet = Packet::of_tc(ctx);
    let [id, old]: [u16; 2] = packet.read(datagram.payload())?;
    let new = old & !AD.to_be();
    if old == new || !Exchange::of(packet, datagram, End::Destination, id, label)?.is_marked() {
        return None;
    }
    replace_flags(ctx, datagram, 0, old, new)?;
    maps::count(Stage::Egress, Reason::AdCleared);
    Some(())
}

/// Changes the DNS header's flags, given as they lie in memory, and the checksum with them. The
/// message starts `skipped` bytes into the payload.
#[inline(always)]
pub fn replace_flags(
    ctx: &TcContext,
    datagram: Datagram,
    skipped: usize,
    old: u16,
    new: u16,
) -> Option<()> {
    ctx.store(datagram.payload() + skipped + 2, &new, 0).ok()?;
    let flags = u64::from(BPF_F_MARK_MANGLED_0) | size_of::<u16>() as u64;
    ctx.l4_csum_replace(datagram.checksum(), old.into(), new.into(), flags).ok()
}
