//! DNS over TCP: finds each segment's connection, and hands both to the stream logic.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT};
use aya_ebpf::programs::TcContext;
use rootsentry_common::{Reason, Stage};
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::network::{Network, PROTOCOL_TCP};
use rootsentry_ebpf::packet::Packet;

use crate::connections::{Direction, Entry, Key};
use crate::egress::CONTINUE;
use crate::maps::{self, FOLLOW_TCP, PORT};
use crate::segment::{Current, Payload};

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const MIN_HEADER_LEN: u32 = 20;

/// What the IP and TCP headers say.
struct Headers {
    key: Key,
    server: Address,
    tcp: u32,
    payload: u32,
    start: u32,
    end: u32,
    ack: u32,
    flags: u8,
}

/// Returns the action for an arriving packet of any kind.
#[inline(always)]
pub fn follow_queries(ctx: &TcContext) -> i32 {
    if !Network::parse(Packet::of_tc(ctx)).is_some_and(|it| is_dns(ctx, it, End::Destination)) {
        return CONTINUE;
    }
    find_arriving(ctx.skb.skb).map_or(CONTINUE, |entry| arrive(ctx.skb.skb, entry))
}

/// Returns the action for a leaving packet that is not UDP.
#[inline(always)]
pub fn follow_responses(ctx: &TcContext, network: Network) -> i32 {
    if !is_dns(ctx, network, End::Source) {
        return CONTINUE;
    }
    find_leaving(ctx.skb.skb).map_or(CONTINUE, |entry| leave(ctx.skb.skb, entry))
}

#[inline(always)]
fn is_dns(ctx: &TcContext, network: Network, server: End) -> bool {
    FOLLOW_TCP.load() != 0
        && network.protocol == PROTOCOL_TCP
        && ctx.load(network.transport + 2 * server as usize) == Ok(PORT.load().to_be())
}

/// The segment's connection, with the client's direction locked and told of the segment.
#[inline(never)]
fn find_arriving(skb: *mut __sk_buff) -> Option<&'static Entry> {
    let headers = Headers::read(&TcContext::new(skb), End::Source)?;
    if headers.flags & SYN != 0 {
        // Without Fast Open, the server's SYN tells all, and shows that the server is willing.
        if headers.start == headers.end || headers.flags & (ACK | RST) != 0 {
            return None;
        }
        open_fast(&headers);
    }
    let Some(entry) = headers.key.find(|entry| &entry.from_client) else {
        if headers.start != headers.end && maps::may_be_ours(&headers.server) {
            maps::count(Stage::Ingress, Reason::Unusual);
        }
        return None;
    };
    headers.copy_to(&entry.from_client.segment);
    Some(entry)
}

/// Likewise with the server's direction.
#[inline(never)]
fn find_leaving(skb: *mut __sk_buff) -> Option<&'static Entry> {
    let ctx = TcContext::new(skb);
    let headers = Headers::read(&ctx, End::Destination)?;
    if headers.flags & (SYN | ACK | RST) == SYN | ACK {
        accept(&headers, maps::sent_by_us(&ctx, &headers.server));
    }
    let Some(entry) = headers.key.find(|entry| &entry.from_server) else {
        if headers.start != headers.end && maps::sent_by_us(&ctx, &headers.server) {
            maps::count(Stage::Egress, Reason::Unusual);
        }
        return None;
    };
    headers.copy_to(&entry.from_server.segment);
    Some(entry)
}

#[inline(never)]
fn arrive(skb: *mut __sk_buff, entry: &'static Entry) -> i32 {
    let (current, connection) = (&entry.from_client.segment, &entry.connection);
    let flags = current.flags.get();
    if flags & RST != 0 {
        if connection.is_reset_by(current.start.get()) {
            entry.expire();
        }
    } else if flags & SYN != 0 && !connection.was_opened_at(current.start.get()) {
        maps::count(Stage::Ingress, Reason::Unusual);
    } else if flags & (SYN | ACK) != 0 {
        entry.touch();
        let ack = (flags & ACK != 0).then(|| current.ack.get());
        connection.arrive(&Payload::<true> { skb, current }, ack);
    }
    finish(&entry.from_client)
}

#[inline(never)]
fn leave(skb: *mut __sk_buff, entry: &'static Entry) -> i32 {
    let current = &entry.from_server.segment;
    let flags = current.flags.get();
    if flags & RST != 0 {
        entry.expire();
    } else if flags & ACK != 0 {
        entry.touch();
        let payload = Payload::<false> { skb, current };
        entry.connection.leave(&payload, current.ack.get(), flags & FIN != 0);
    }
    finish(&entry.from_server)
}

/// A segment that is half rewritten, for want of memory, is dropped. TCP sends it again.
#[inline(always)]
fn finish(direction: &Direction) -> i32 {
    let failed = direction.segment.failed.get() != 0;
    direction.unlock();
    if failed { TC_ACT_SHOT } else { CONTINUE }
}

/// Takes a client's SYN that brings data (RFC 7413).
#[inline(never)]
fn open_fast(headers: &Headers) {
    if !maps::daemon_exists() || !maps::may_be_ours(&headers.server) {
        return;
    }
    let Some((entry, is_new)) = headers.key.claim() else { return };
    // Anyone can send a SYN. Only the server's answer may end a connection that is in use.
    let connection = &entry.connection;
    if is_new || !connection.was_opened_at(headers.start) && !entry.is_in_use(maps::now()) {
        connection.open(headers.start);
        entry.touch();
    }
    entry.unlock();
}

/// Takes the server's SYN.
#[inline(never)]
fn accept(headers: &Headers, is_ours: bool) {
    if !maps::daemon_exists() || !is_ours && !maps::may_be_ours(&headers.server) {
        return;
    }
    let Some((entry, is_new)) = headers.key.claim() else {
        return maps::count(Stage::Egress, Reason::Overloaded);
    };
    if is_new {
        entry.connection.open(headers.ack);
    }
    entry.connection.accept(headers.start, headers.ack, is_ours);
    entry.touch();
    entry.unlock();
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
        let key = Key::new(client_address, port, server);
        Some(Self { key, server, tcp, payload, start, end, ack, flags })
    }

    #[inline(always)]
    fn copy_to(&self, current: &Current) {
        current.tcp.set(self.tcp);
        current.payload.set(self.payload);
        current.start.set(self.start);
        current.end.set(self.end);
        current.ack.set(self.ack);
        current.flags.set(self.flags);
        current.failed.set(0);
    }
}
