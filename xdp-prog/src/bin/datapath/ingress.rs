//! Arriving queries. A validator shows AD only to a query with AD or DO (RFC 6840 §5.8), and a
//! stub sends neither, so we set AD for it. Without that, no response would show as Secure.

use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::debug;
use rootsentry_common::dns::{self, AD};
use rootsentry_common::{Label, Reason, Reason::Malformed};
use rootsentry_ebpf::datagram::{Datagram, End, updated};
use rootsentry_ebpf::message::{Query, sentinel_label};
use rootsentry_ebpf::packet::Packet;

use crate::egress::{pull, replace_flags};
use crate::maps::{self, PORT};
use crate::marks::Exchange;

/// The longest datagram whose checksum is summed here.
const MAX_SUMMED_LEN: usize = 512;
/// The longest IPv4 header, and UDP's.
const HEADERS_LEN: u32 = 68;
/// The longest query that is made contiguous for tc.
const MAX_PULLED_LEN: u32 = 2048;

#[inline(always)]
pub fn note_query(ctx: &XdpContext) -> Result<Reason, Reason> {
    let packet = Packet::of_xdp(ctx);
    let datagram = to_our_port(packet)?;
    let label = mark(packet, datagram)?;
    set_ad(packet, datagram).ok_or(Malformed)?;
    debug!(ctx, "set AD on a query about key {}", label.key_tag);
    Ok(Reason::AdSet)
}

/// The same at tc, for an interface with no Ethernet header, which XDP cannot take.
#[inline(always)]
pub fn note_query_at_tc(ctx: &TcContext) -> Result<Reason, Reason> {
    let len = ctx.len().min(MAX_PULLED_LEN);
    // A tunnel may leave even the headers outside the contiguous part.
    pull(ctx, len.min(HEADERS_LEN))?;
    let datagram = to_our_port(Packet::of_tc(ctx))?;
    pull(ctx, len)?;
    mark(Packet::of_tc(ctx), datagram)?;
    let flags = ctx.load::<u16>(datagram.payload() + 2).map_err(|_| Malformed)?;
    replace_flags(ctx, datagram, flags, flags | AD.to_be()).ok_or(Malformed)?;
    Ok(Reason::AdSet)
}

#[inline(always)]
fn to_our_port(packet: Packet) -> Result<Datagram, Reason> {
    let datagram = Datagram::parse(packet).ok_or(Reason::Other)?;
    let is_dns = datagram.port(packet, End::Destination) == Some(PORT.load());
    if is_dns { Ok(datagram) } else { Err(Reason::Other) }
}

/// Remembers a query that is to get AD, or else says why it gets none.
#[inline(always)]
fn mark(packet: Packet, datagram: Datagram) -> Result<Label, Reason> {
    let label = sentinel_label(packet, datagram.payload())?;
    if !maps::may_be_ours(&datagram.address(packet, End::Destination).ok_or(Malformed)?) {
        return Err(Reason::Foreign);
    }
    let exchange = Exchange::of(packet, datagram, End::Source, label).ok_or(Malformed)?;
    if let Err(reason) = needs_ad(packet, datagram, label) {
        exchange.leave_alone();
        return Err(reason);
    }
    exchange.mark();
    Ok(label)
}

#[inline(always)]
fn needs_ad(packet: Packet, datagram: Datagram, label: Label) -> Result<(), Reason> {
    if datagram.fragment {
        return Err(Reason::Fragment);
    }
    let query = Query::read(packet, datagram)?;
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
