//! Finds the IP header in a frame, and the transport header behind it.

use aya_ebpf::Global;

use crate::packet::{Packet, widen};

const ETHER_IPV4: u16 = 0x0800;
const ETHER_IPV6: u16 = 0x86dd;
const ETHER_8021Q: u16 = 0x8100;
const ETHER_8021AD: u16 = 0x88a8;
const PROTOCOL_FRAGMENT: u8 = 44;

// Extension headers (RFC 8200 §4).
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

pub const PROTOCOL_ICMP: u8 = 1;
pub const PROTOCOL_ICMPV6: u8 = 58;
pub const PROTOCOL_TCP: u8 = 6;
pub const PROTOCOL_UDP: u8 = 17;

/// Ethernet's, or zero on an interface that has none. It is fixed at load time, so the verifier
/// drops the other case.
#[unsafe(no_mangle)]
pub static LINK_HEADER_LEN: Global<u8> = Global::new(14);

#[derive(Clone, Copy)]
pub struct Network {
    pub ip: usize,
    pub transport: usize,
    pub ipv6: bool,
    /// The first fragment of several. Later ones have no transport header, and do not parse.
    pub fragment: bool,
    pub protocol: u8,
}

impl Network {
    #[inline(always)]
    pub fn parse(packet: Packet) -> Option<Self> {
        let (ip, ipv6) = if LINK_HEADER_LEN.load() == 0 {
            (0, packet.read::<u8>(0)? >> 4 == 6)
        } else {
            behind_ethernet(packet)?
        };
        let (header_len, protocol, fragment) =
            if ipv6 { ipv6_header(packet, ip)? } else { ipv4_header(packet, ip)? };
        let (ip, transport) = (widen(ip, 0x1f), widen(ip + header_len, 0x7f));
        Some(Self { ip, transport, ipv6, fragment, protocol })
    }

    /// The offset of a UDP header that lies behind one to four IPv6 extension headers.
    #[inline(always)]
    pub fn udp_behind_extensions(self, packet: Packet) -> Option<usize> {
        let (mut at, mut protocol) = (self.transport, self.protocol);
        for _ in 0..4 {
            if !self.ipv6 || !matches!(protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
                return None;
            }
            let [next, len]: [u8; 2] = packet.read(at)?;
            (at, protocol) = (widen(at + 8 + 8 * usize::from(len), 0x1fff), next);
            if protocol == PROTOCOL_UDP {
                return Some(at);
            }
        }
        None
    }
}

/// The offset of the IP header, and whether that is IPv6.
#[inline(always)]
fn behind_ethernet(packet: Packet) -> Option<(usize, bool)> {
    let mut ip = 14;
    let mut ether_type = packet.read_be16(12)?;
    for _ in 0..2 {
        if matches!(ether_type, ETHER_8021Q | ETHER_8021AD) {
            ether_type = packet.read_be16(ip + 2)?;
            ip += 4;
        }
    }
    matches!(ether_type, ETHER_IPV4 | ETHER_IPV6).then_some((ip, ether_type == ETHER_IPV6))
}

#[inline(always)]
fn ipv4_header(packet: Packet, ip: usize) -> Option<(usize, u8, bool)> {
    let header: [u8; 10] = packet.read(ip)?;
    let fragment = u16::from_be_bytes([header[6], header[7]]);
    let header_len = usize::from(header[0] & 0xf) * 4;
    (matches!(header[0], 0x45..=0x4f) && fragment & 0x1fff == 0).then_some((
        header_len,
        header[9],
        fragment & 0x2000 != 0,
    ))
}

#[inline(always)]
fn ipv6_header(packet: Packet, ip: usize) -> Option<(usize, u8, bool)> {
    let header: [u8; 7] = packet.read(ip)?;
    match (header[0] >> 4, header[6]) {
        (6, PROTOCOL_FRAGMENT) => {
            let first = packet.read_be16(ip + 42)? & 0xfff8 == 0;
            first.then_some((48, packet.read(ip + 40)?, true))
        }
        (6, protocol) => Some((40, protocol, false)),
        _ => None,
    }
}
