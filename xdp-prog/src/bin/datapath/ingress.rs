//! Arriving queries. A validator shows AD only to a query with AD or DO (RFC 6840 §5.8), and a
//! stub sends neither, so we set AD for it. Without that, no response would show as Secure.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::debug;
use rootsentry_common::dns::{self, AD};
use rootsentry_common::internal::Miss;
use rootsentry_common::{Label, Reason, Reason::Malformed, Stage};
use rootsentry_ebpf::datagram::{Datagram, End, updated};
use rootsentry_ebpf::message::{Query, sentinel_label};
use rootsentry_ebpf::network::{LINK_HEADER_LEN, Network};
use rootsentry_ebpf::packet::{Packet, widen};

use crate::egress::{pull, replace_flags};
use crate::maps::{self, FOLLOW_TCP, PORT};
use crate::marks::Exchange;
use crate::notes;
use crate::repeats::FILTER_CACHE;
use crate::segment::repeat;

/// The longest datagram whose checksum is summed here.
const MAX_SUMMED_LEN: usize = 512;
/// The longest IPv4 header, and UDP's.
const HEADERS_LEN: u32 = 68;
/// The longest query that is made contiguous for tc.
const MAX_PULLED_LEN: usize = 2048;
/// Room for 64 queries of 512 bytes. The verifier must see offsets stay well under 64 KiB.
const MAX_SKIPPED: usize = 0x7fff;

#[inline(always)]
pub fn note_query(ctx: &XdpContext) -> Result<Reason, Reason> {
    let packet = Packet::of_xdp(ctx);
    let datagram = to_our_port(packet)?;
    if FILTER_CACHE.load() == 0 {
        maps::count_miss(Miss::NoCache);
    }
    let label = match mark(packet, datagram, 0, datagram.end(packet).unwrap_or(0)) {
        // Only tc is told where each of a packet's datagrams ends.
        Err(Reason::Unusual) if joins_before_xdp() => return Err(Reason::Other),
        outcome => outcome?,
    };
    set_ad(packet, datagram).ok_or(Malformed)?;
    debug!(ctx, "set AD on a query about key {}", label.key_tag);
    Ok(Reason::AdSet)
}

/// The same at tc, for what XDP cannot take: an interface with no Ethernet header, and datagrams
/// that a device has joined into one packet.
#[inline(always)]
pub fn note_queries_at_tc(ctx: &TcContext) {
    if !has_xdp() || maps::segment_size(ctx) != 0 && joins_before_xdp() {
        note_datagrams(ctx.skb.skb);
    }
}

#[inline(always)]
fn has_xdp() -> bool {
    LINK_HEADER_LEN.load() != 0
}

#[inline(always)]
fn joins_before_xdp() -> bool {
    maps::interface().is_some_and(|interface| interface.joins_before_xdp.get() != 0)
}

#[inline(never)]
fn note_datagrams(skb: *mut __sk_buff) {
    let ctx = TcContext::new(skb);
    // A tunnel may leave even the headers outside the contiguous part.
    let pulled = pull(&ctx, ctx.len().min(HEADERS_LEN));
    let datagram = match pulled.and_then(|()| to_our_port(Packet::of_tc(&ctx))) {
        Ok(datagram) => datagram,
        Err(_) if has_xdp() => return,
        Err(reason) => return maps::count(Stage::Ingress, reason),
    };
    let count = match maps::segment_size(&ctx) {
        0 => 1,
        size => ctx.len().saturating_sub(datagram.payload() as u32).div_ceil(size),
    };
    if FILTER_CACHE.load() != 0 {
        // XDP has noted only the first.
        notes::suspect(Packet::of_tc(&ctx), datagram, maps::now());
    }
    let step = move |index: u32| {
        let (Ok(reason) | Err(reason)) = note_datagram(&TcContext::new(skb), index);
        let is_counted = has_xdp() && index == 0;
        if !is_counted {
            maps::count_miss(if FILTER_CACHE.load() == 0 { Miss::NoCache } else { Miss::Unusual });
        }
        if !is_counted || !matches!(reason, Reason::Ordinary | Reason::Foreign) {
            maps::count(Stage::Ingress, reason);
        }
        true
    };
    if FOLLOW_TCP.load() != 0 {
        repeat(widen(count as usize, 0xffff) as u32, &step);
    } else {
        step(0);
    }
}

#[inline(always)]
fn note_datagram(ctx: &TcContext, index: u32) -> Result<Reason, Reason> {
    let datagram = Datagram::parse(Packet::of_tc(ctx)).ok_or(Malformed)?;
    let size = maps::segment_size(ctx) as usize;
    let skipped = widen(index as usize * size, 0xf_ffff);
    let end = match size {
        0 => datagram.end(Packet::of_tc(ctx)).unwrap_or(0),
        _ => (datagram.payload() + size).min(ctx.len() as usize - skipped),
    };
    if skipped > MAX_SKIPPED {
        return Err(Reason::TooLarge);
    }
    let wanted = (skipped + MAX_PULLED_LEN).min(ctx.len() as usize);
    pull(ctx, wanted as u32)?;
    mark(Packet::of_tc(ctx), datagram, widen(skipped, MAX_SKIPPED), end)?;
    let flags = ctx.load::<u16>(datagram.payload() + skipped + 2).map_err(|_| Malformed)?;
    replace_flags(ctx, datagram, skipped, flags, flags | AD.to_be()).ok_or(Malformed)?;
    Ok(Reason::AdSet)
}

#[inline(always)]
fn to_our_port(packet: Packet) -> Result<Datagram, Reason> {
    let network = Network::parse(packet).ok_or(Reason::Other)?;
    let is_dns = |udp: usize| packet.read_be16(udp + 2) == Some(PORT.load());
    match Datagram::within(network) {
        Some(datagram) if is_dns(datagram.udp) => Ok(datagram),
        None if network.udp_behind_extensions(packet).is_some_and(is_dns) => Err(Reason::Unusual),
        _ => Err(Reason::Other),
    }
}

/// Remembers a query that is to get AD, or else says why it gets none. It starts `skipped` bytes
/// into the payload, and would end at `end` if those were not there.
#[inline(always)]
fn mark(packet: Packet, datagram: Datagram, skipped: usize, end: usize) -> Result<Label, Reason> {
    let message = packet.skip(skipped);
    let label = sentinel_label(message, datagram.payload())?;
    if !maps::may_be_ours(&datagram.address(packet, End::Destination).ok_or(Malformed)?) {
        return Err(Reason::Foreign);
    }
    let id = message.read(datagram.payload()).ok_or(Malformed)?;
    let exchange = Exchange::of(packet, datagram, End::Source, id, label).ok_or(Malformed)?;
    if let Err(reason) = needs_ad(message, datagram, end, label) {
        exchange.leave_alone();
        return Err(reason);
    }
    exchange.mark();
    Ok(label)
}

#[inline(always)]
fn needs_ad(packet: Packet, datagram: Datagram, end: usize, label: Label) -> Result<(), Reason> {
    if datagram.fragment {
        return Err(Reason::Fragment);
    }
    let query = Query::between(packet, datagram.payload(), end)?;
    if query.flags & AD != 0 || query.dnssec_ok {
        return Err(Reason::AdRequested);
    }
    let shared = maps::shared().ok_or(Reason::FailOpen)?;
    if !shared.dialects().apply_to(label.spelling, query.flags, query.question.qtype) {
        return Err(Reason::NotApplicable);
    }
    if shared.accepting.get() == 0 || !maps::heartbeat_is_fresh(shared) {
        return Err(Reason::FailOpen);
    }
    Ok(())
}

#[inline(always)]
fn set_ad(packet: Packet, datagram: Datagram) -> Option<()> {
    let checksum: u16 = packet.read(datagram.checksum())?;
    let covers_payload = checksum != 0 && !is_offloaded(packet, datagram, checksum)?;
    let old: u16 = packet.read(datagram.payload() + 2)?;
    let new = old | AD.to_be();
    packet.write(datagram.payload() + 2, new)?;
    if covers_payload {
        // Updated and not recomputed, so that a damaged query stays damaged.
        packet.write(datagram.checksum(), dns::udp_checksum(updated(checksum, old, new)))?;
    }
    Some(())
}

/// Whether a local sender left the checksum for hardware to finish. The field then holds the
/// pseudo-header's sum, as one finished checksum in 65,536 also does.
#[inline(always)]
fn is_offloaded(packet: Packet, datagram: Datagram, checksum: u16) -> Option<bool> {
    let len = usize::from(packet.read_be16(datagram.udp + 4)?);
    let pseudo_header = datagram.pseudo_header_sum(packet, len)?;
    if checksum != dns::fold(pseudo_header) {
        return Some(false);
    }
    let sum = packet.sum::<MAX_SUMMED_LEN>(datagram.udp, len);
    Some(sum.is_none_or(|sum| dns::fold(pseudo_header + sum) != 0xffff))
}
