//! The benchmark's own programs: its baselines, and the load generator's receiver.

#![no_std]
#![no_main]

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_TX};
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::XskMap;
use aya_ebpf::programs::{TcContext, XdpContext};
use rootsentry_common::dns::QR;
use rootsentry_common::maps::MAX_QUEUES;
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::packet::Packet;

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(MAX_QUEUES as u32, 0);

#[xdp]
pub fn empty_xdp(_: XdpContext) -> u32 {
    XDP_PASS
}

#[classifier]
pub fn empty_tc(_: TcContext) -> i32 {
    -1
}

/// Hands DNS to the queue's socket, and leaves the rest, such as ARP, to the kernel.
#[xdp]
pub fn capture(ctx: XdpContext) -> u32 {
    let packet = Packet::of_xdp(&ctx);
    let is_dns = Datagram::parse(packet).is_some_and(|datagram| {
        datagram.port(packet, End::Source) == Some(53)
            || datagram.port(packet, End::Destination) == Some(53)
    });
    if is_dns { SOCKETS.redirect(ctx.rx_queue_index(), 0).unwrap_or(XDP_PASS) } else { XDP_PASS }
}

/// Sends each query back with QR set and no other work: the limit for any server.
#[xdp]
pub fn reflect(ctx: XdpContext) -> u32 {
    let packet = Packet::of_xdp(&ctx);
    let reflected = Datagram::parse(packet).and_then(|datagram| {
        let flags = datagram.payload() + 2;
        datagram.turn_around(packet)?;
        packet.write(datagram.checksum(), 0u16)?;
        packet.write_be16(flags, packet.read_be16(flags)? | QR)
    });
    if reflected.is_some() { XDP_TX } else { XDP_PASS }
}
