//! The programs that the daemon attaches. `docs/design.md` draws a packet's route through them.

#![no_std]
#![no_main]

mod clients;
mod connections;
mod egress;
mod hot;
mod ingress;
mod maps;
mod marks;
mod notes;
mod rates;
mod repeats;
mod rewrite;
mod routes;
mod segment;
mod sockets;
mod steer;
mod tcp;
mod veth;
mod ways;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use rootsentry_common::Stage;

/// On the filtered interface: answers from the cache, or sets AD on the sentinel queries of stubs.
#[xdp]
pub fn rootsentry_in(ctx: XdpContext) -> u32 {
    if repeats::FILTER_CACHE.load() != 0
        && let Some(action) = repeats::answer(&ctx)
    {
        return action;
    }
    let (Ok(reason) | Err(reason)) = ingress::note_query(&ctx);
    maps::count(Stage::Ingress, reason);
    XDP_PASS
}

/// On the filtered interface: the same for TCP, for joined datagrams, and on links that XDP
/// cannot take.
#[classifier]
pub fn rootsentry_tin(ctx: TcContext) -> i32 {
    ingress::note_queries_at_tc(&ctx);
    tcp::follow_queries(&ctx)
}

/// On the filtered interface: diverts the responses that must become SERVFAIL.
#[classifier]
pub fn rootsentry_out(ctx: TcContext) -> i32 {
    if repeats::FILTER_CACHE.load() != 0 {
        repeats::observe(ctx.skb.skb);
    }
    egress::filter_response(&ctx).unwrap_or_else(|reason| {
        maps::count(Stage::Egress, reason);
        egress::CONTINUE
    })
}

/// On the workers' end of the private veth: hands each frame to its queue's worker.
#[xdp]
pub fn rootsentry_xsk(ctx: XdpContext) -> u32 {
    maps::to_worker(ctx.rx_queue_index()).unwrap_or(XDP_PASS)
}

/// On both ends of the private veth: sends responses out through the filtered interface.
#[classifier]
pub fn rootsentry_back(ctx: TcContext) -> i32 {
    veth::send_on(&ctx)
}

/// On the hosted resolver's interface: answers from the in-kernel cache, or hands to a worker.
#[xdp]
#[inline(always)]
pub fn rootsentry_srv(ctx: XdpContext) -> u32 {
    steer::steer(&ctx).unwrap_or_else(|reason| {
        maps::count(Stage::Ingress, reason);
        XDP_PASS
    })
}

/// On the same: learns from the socket's replies which clients the fast paths may answer.
#[classifier]
pub fn rootsentry_lrn(ctx: TcContext) -> i32 {
    routes::learn(&ctx);
    egress::CONTINUE
}

/// Attached nowhere. The daemon runs it to read the programs' clock, which knows no time namespace.
#[classifier]
pub fn rootsentry_now(_: TcContext) -> i32 {
    if let Some(host) = maps::host() {
        host.clock.set(maps::now());
    }
    egress::CONTINUE
}
