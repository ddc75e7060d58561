//! The way back from the private veth. Anything may be sent on an interface, as a DHCP client does
//! on each that it finds, so only what the filter itself diverts may go on to the wire.

use aya_ebpf::bindings::TC_ACT_SHOT;
use aya_ebpf::programs::TcContext;
use rootsentry_common::maps::CANARY;
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::message::sentinel_label;
use rootsentry_ebpf::packet::Packet;

use crate::egress::{PARSED_LEN, pull, transmit_on};
use crate::maps::{self, PORT};

#[inline(always)]
pub fn send_on(ctx: &TcContext) -> i32 {
    next_interface(ctx).map_or(TC_ACT_SHOT, transmit_on)
}

#[inline(always)]
fn next_interface(ctx: &TcContext) -> Option<u64> {
    let shared = maps::shared()?;
    pull(ctx, ctx.len().min(PARSED_LEN)).ok()?;
    let packet = Packet::of_tc(ctx);
    if packet.read::<u16>(12)? == u16::from_ne_bytes([CANARY[12], CANARY[13]]) {
        // It goes to a worker as a diverted response does, and only once.
        return Some(shared.host_end.get()).filter(|&end| end == maps::came_in_on(ctx));
    }
    let datagram = Datagram::parse(packet)?;
    datagram.port(packet, End::Source).filter(|&port| port == PORT.load())?;
    sentinel_label(packet, datagram.payload()).ok()?;
    maps::may_be_ours(&datagram.address(packet, End::Source)?).then(|| shared.interface.get())
}
