//! Chooses each query's path: the in-kernel cache, a worker, or the socket. Whatever is in any
//! way unusual takes the socket, where the kernel's own checks apply.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::programs::XdpContext;
use rootsentry_common::dns::fold;
use rootsentry_common::internal::Miss;
use rootsentry_common::maps::Shared;
use rootsentry_common::{Reason, Stage, shedding};
use rootsentry_ebpf::datagram::{Datagram, End};
use rootsentry_ebpf::message::Query;
use rootsentry_ebpf::packet::{Packet, opaque};

use crate::hot::Sending;
use crate::maps::{self, PORT};
use crate::{hot, routes};

pub const MAX_DATAGRAM_LEN: usize = 512;

/// Returns the action to take, or the reason to pass the packet to the kernel's stack.
#[inline(always)]
pub fn steer(ctx: &XdpContext) -> Result<u32, Reason> {
    let packet = Packet::of_xdp(ctx);
    let datagram = Datagram::parse(packet).ok_or(Reason::Other)?;
    if datagram.port(packet, End::Destination) != Some(PORT.load()) {
        return Err(Reason::Other);
    }
    if datagram.fragment {
        return Err(Reason::Fragment);
    }
    let (shared, now) = (maps::shared().ok_or(Reason::FailOpen)?, maps::now());
    if now >= shared.heartbeat_until.get() || shared.accepting.get() == 0 {
        return Err(Reason::FailOpen);
    }
    let Some(way) = routes::known_way(packet, datagram, now) else {
        if sockets_are_full(packet, datagram, now) {
            return Ok(shed(Reason::Overloaded));
        }
        routes::note_arrival(packet, datagram, now);
        return Err(Reason::NewRoute);
    };
    let queue = ctx.rx_queue_index();
    if shared.cache_mask.get() == 0 && ring_is_full(shared, queue) {
        return Ok(shed(Reason::RingFull));
    }
    let checked = check_headers(packet, datagram, shared).ok_or(Reason::Unusual);
    let (checksum, query) =
        match checked.and_then(|checksum| Ok((checksum, Query::read(packet, datagram)?))) {
            Ok(read) => read,
            Err(_) if sockets_are_full(Packet::of_xdp(ctx), datagram, now) => {
                return Ok(shed(Reason::Overloaded));
            }
            Err(reason) => return Err(reason),
        };
    if let Some(action) =
        hot::answer(ctx, datagram, query, Sending::new(way, checksum), shared, now)
    {
        return Ok(action);
    }
    let (action, reason) = match maps::to_worker(queue) {
        Some(action) => {
            way.prepare(Packet::of_xdp(ctx), datagram);
            (action, Reason::Diverted)
        }
        // The stack would spend on it the time that the worker needs in order to catch up.
        None if maps::has_socket(queue) => (XDP_DROP, Reason::RingFull),
        None => return Err(Reason::FailOpen),
    };
    maps::count(Stage::Ingress, reason);
    Ok(action)
}

#[inline(always)]
fn shed(reason: Reason) -> u32 {
    maps::count(Stage::Ingress, reason);
    XDP_DROP
}

#[inline(always)]
fn ring_is_full(shared: &Shared, queue: u32) -> bool {
    let credit = shared.credits.get(opaque(queue as usize));
    credit.is_some_and(|credit| credit.spent.get() >= credit.granted.get())
        && maps::has_socket(queue)
}

/// Whether the stack would carry this query all the way to our sockets, only to drop it there.
#[inline(always)]
fn sockets_are_full(packet: Packet, datagram: Datagram, now: u64) -> bool {
    let (Some(host), Some(own)) = (maps::host(), datagram.address(packet, End::Destination)) else {
        return false;
    };
    let token = shedding::token(own, PORT.load());
    let slot = host.full_sockets.get(opaque(shedding::slot(token)));
    slot.is_some_and(|slot| now < slot.until.get() && slot.token.get() == token)
        && maps::is_ours(&own)
}

/// Who is to finish the UDP checksum of a reply that XDP makes of a query.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Ours,
    /// The sender left the query's to a device. Under generic XDP the packet keeps that request.
    Offloaded,
}

#[inline(always)]
pub fn check_headers(packet: Packet, datagram: Datagram, shared: &Shared) -> Option<Checksum> {
    if !datagram.ipv6
        && (datagram.udp != opaque(datagram.ip + 20)
            || fold(datagram.ipv4_header_sum(packet)?) != 0xffff)
    {
        return None;
    }
    let [source_port, _, len, checksum]: [u16; 4] = packet.read(datagram.udp)?;
    let len = usize::from(u16::from_be(len));
    if source_port == 0 || len > MAX_DATAGRAM_LEN {
        return None;
    }
    let pseudo_header = datagram.pseudo_header_sum(packet, len)?;
    let looks_offloaded = checksum == fold(pseudo_header);
    let is_generic = looks_offloaded && maps::interface()?.is_generic.get() != 0;
    let is_unfinished = looks_offloaded && shared.checksums_may_be_offloaded.get() != 0;
    if is_unfinished && !is_generic || checksum == 0 && !datagram.ipv6 {
        return Some(Checksum::Ours);
    }
    let sum = pseudo_header + packet.sum::<MAX_DATAGRAM_LEN>(datagram.udp, len)?;
    // One checksum in 65,536 could be either finished or not, and only the stack knows which.
    match (checksum != 0 && fold(sum) == 0xffff, is_generic) {
        (true, false) => Some(Checksum::Ours),
        (false, true) => Some(Checksum::Offloaded),
        (false, false) if looks_offloaded => {
            maps::count_miss(Miss::UnfinishedChecksum);
            None
        }
        _ => None,
    }
}
