//! DNS over TCP: finds each segment's connection, and hands both to the stream logic.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT};
use aya_ebpf::programs::TcContext;
use rootsentry_common::internal::tcp::{ACK, Entry, Fate, Header, Key, Miss, RST, SYN, Side};
use rootsentry_common::{Reason, Stage};
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::network::{Network, PROTOCOL_TCP};
use rootsentry_ebpf::packet::Packet;

use crate::connections::{ThisCpu, bucket};
use crate::egress::CONTINUE;
use crate::maps::{self, FOLLOW_TCP, PORT};
use crate::segment::Payload;

const MIN_HEADER_LEN: u32 = 20;

/// What the IP and TCP headers say.
struct Headers {
    key: Key,
    server: Address,
    tcp: u32,
    payload: u32,
    segment: Header,
}

/// Returns the action for an arriving packet of any kind.
#[inline(always)]
pub fn follow_queries(ctx: &TcContext) -> i32 {
    if !Network::parse(Packet::of_tc(ctx)).is_some_and(|it| is_dns(ctx, it, End::Destination)) {
        return CONTINUE;
    }
    let mut unread = Fate::Pass;
    let entry = find_arriving(ctx.skb.skb, &mut unread);
    entry.map_or_else(|| action(unread), |entry| arrive(ctx.skb.skb, entry))
}

/// Returns the action for a leaving packet that is not UDP.
#[inline(always)]
pub fn follow_responses(ctx: &TcContext, network: Network) -> i32 {
    if !is_dns(ctx, network, End::Source) {
        return CONTINUE;
    }
    let mut unread = Fate::Pass;
    let entry = find_leaving(ctx.skb.skb, &mut unread);
    entry.map_or_else(|| action(unread), |entry| leave(ctx.skb.skb, entry))
}

#[inline(always)]
fn action(fate: Fate) -> i32 {
    if fate == Fate::Drop { TC_ACT_SHOT } else { CONTINUE }
}

#[inline(always)]
fn is_dns(ctx: &TcContext, network: Network, server: End) -> bool {
    FOLLOW_TCP.load() != 0
        && network.protocol == PROTOCOL_TCP
        && ctx.load(network.transport + 2 * server as usize) == Ok(PORT.load().to_be())
}

/// The segment's connection, with the client's direction locked and told of the segment. If there
/// is none, `unread` says what becomes of the segment: a BPF function returns only one word.
#[inline(never)]
fn find_arriving(skb: *mut __sk_buff, unread: &mut Fate) -> Option<&'static Entry> {
    let headers = Headers::read(&TcContext::new(skb), End::Source)?;
    let Header { start, end, flags, .. } = headers.segment;
    // Without Fast Open, the server's SYN tells all, and shows that the server is willing.
    if flags & SYN != 0 && (start == end || flags & (ACK | RST) != 0) {
        return None;
    }
    let is_contended = flags & SYN != 0 && !open_fast(&headers);
    match if is_contended { Err(Miss::Contended) } else { headers.find(Side::Client) } {
        Ok(entry) => return Some(entry),
        Err(Miss::Contended) => *unread = headers.fate_contended(Stage::Ingress),
        Err(Miss::Absent) if headers.has_data() && maps::may_be_ours(&headers.server) => {
            maps::count(Stage::Ingress, Reason::Unusual);
        }
        Err(Miss::Absent) => {}
    }
    None
}

/// Likewise with the server's direction.
#[inline(never)]
fn find_leaving(skb: *mut __sk_buff, unread: &mut Fate) -> Option<&'static Entry> {
    let ctx = TcContext::new(skb);
    let headers = Headers::read(&ctx, End::Destination)?;
    let is_contended = headers.segment.flags & (SYN | ACK | RST) == SYN | ACK
        && !accept(&headers, maps::sent_by_us(&ctx, &headers.server));
    match if is_contended { Err(Miss::Contended) } else { headers.find(Side::Server) } {
        Ok(entry) => return Some(entry),
        Err(Miss::Contended) => *unread = headers.fate_contended(Stage::Egress),
        Err(Miss::Absent) if headers.has_data() && maps::sent_by_us(&ctx, &headers.server) => {
            maps::count(Stage::Egress, Reason::Unusual);
        }
        Err(Miss::Absent) => {}
    }
    None
}

#[inline(never)]
fn arrive(skb: *mut __sk_buff, entry: &'static Entry) -> i32 {
    action(entry.arrive(&Payload::<true> { skb, current: entry.current(Side::Client) }, &ThisCpu))
}

#[inline(never)]
fn leave(skb: *mut __sk_buff, entry: &'static Entry) -> i32 {
    action(entry.leave(&Payload::<false> { skb, current: entry.current(Side::Server) }, &ThisCpu))
}

/// Takes a client's SYN that brings data. Returns false if another CPU was in the way.
#[inline(always)]
fn open_fast(headers: &Headers) -> bool {
    if !maps::daemon_exists() || !maps::may_be_ours(&headers.server) {
        return true;
    }
    let Some(bucket) = bucket(&headers.key) else { return true };
    bucket.open_fast(&headers.key, &headers.segment, &ThisCpu) != Err(Miss::Contended)
}

/// Likewise for the server's SYN.
#[inline(always)]
fn accept(headers: &Headers, is_ours: bool) -> bool {
    if !maps::daemon_exists() || !is_ours && !maps::may_be_ours(&headers.server) {
        return true;
    }
    let Some(bucket) = bucket(&headers.key) else { return true };
    let accepted = bucket.accept(&headers.key, &headers.segment, is_ours, &ThisCpu);
    if accepted == Err(Miss::Absent) {
        maps::count(Stage::Egress, Reason::Overloaded);
    }
    accepted != Err(Miss::Contended)
}

impl Headers {
    #[inline(always)]
    fn read(ctx: &TcContext, client: End) -> Option<Self> {
        let packet = Packet::of_tc(ctx);
        let Network { ip, transport, ipv6, fragment, .. } = Network::parse(packet)?;
        // The addresses and ports lie where they do for UDP.
        let datagram = Datagram { ip, udp: transport, ipv6, fragment };
        let server = if client == End::Source { End::Destination } else { End::Source };
        let server = datagram.address(packet, server)?;
        let client_address = datagram.address(packet, client)?;
        // A short frame is padded, and a very large offloaded one has no length in its IP header.
        let packet_end = match packet.read_be16(ip + if ipv6 { 4 } else { 2 })? {
            0 => ctx.len(),
            len => ip as u32 + u32::from(len) + if ipv6 { 40 } else { 0 },
        };
        let [ports, seq, ack, control] = ctx.load::<[u32; 4]>(transport).ok()?.map(u32::from_be);
        let (tcp, header_len) = (transport as u32, (control >> 28) * 4);
        let (payload, flags) = (tcp + header_len, (control >> 16) as u8);
        if fragment || header_len < MIN_HEADER_LEN || payload > packet_end || packet_end > ctx.len()
        {
            let stage = if client == End::Source { Stage::Ingress } else { Stage::Egress };
            maps::count(stage, if fragment { Reason::Fragment } else { Reason::Malformed });
            return None;
        }
        let port = if client == End::Source { ports >> 16 } else { ports } as u16;
        let start = seq.wrapping_add(u32::from(flags & SYN != 0));
        let end = start.wrapping_add(packet_end - payload);
        // Behind NAT the two directions show different addresses of ours.
        let key =
            Key::new(client_address, port, if maps::is_behind_nat() { [0; 2] } else { server });
        Some(Self { key, server, tcp, payload, segment: Header { start, end, ack, flags } })
    }

    #[inline(always)]
    fn has_data(&self) -> bool {
        self.segment.start != self.segment.end
    }

    #[inline(always)]
    fn find(&self, side: Side) -> Result<&'static Entry, Miss> {
        let bucket = bucket(&self.key).ok_or(Miss::Absent)?;
        let entry = bucket.find(&self.key, side, &self.segment, &ThisCpu)?;
        entry.current(side).tcp.set(self.tcp);
        entry.current(side).payload.set(self.payload);
        Ok(entry)
    }

    /// The fate of a segment that found another CPU in its way.
    #[inline(always)]
    fn fate_contended(&self, stage: Stage) -> Fate {
        let fate = self.segment.fate_unread();
        if fate == Fate::Drop {
            maps::count(stage, Reason::Overloaded);
        }
        fate
    }
}
