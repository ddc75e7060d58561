//! Finds the UDP datagram in a frame.

use crate::network::{Network, PROTOCOL_UDP};
use crate::packet::Packet;

pub const UDP_HEADER_LEN: usize = 8;

/// An IP address as two words in memory order, with IPv4 mapped into IPv6.
pub type Address = [u64; 2];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Source = 0,
    Destination = 1,
}

/// Where a frame's headers are.
#[derive(Clone, Copy)]
pub struct Datagram {
    pub ip: usize,
    pub udp: usize,
    pub ipv6: bool,
    /// The first fragment of several. Later ones have no UDP header, and do not parse.
    pub fragment: bool,
}

impl Datagram {
    #[inline(always)]
    pub fn parse(packet: Packet) -> Option<Self> {
        Self::within(Network::parse(packet)?)
    }

    #[inline(always)]
    pub fn within(network: Network) -> Option<Self> {
        let Network { ip, transport, ipv6, fragment, protocol } = network;
        (protocol == PROTOCOL_UDP).then_some(Self { ip, udp: transport, ipv6, fragment })
    }

    /// The offset of the DNS message.
    #[inline(always)]
    pub fn payload(self) -> usize {
        self.udp + UDP_HEADER_LEN
    }

    /// The offset of the UDP checksum.
    #[inline(always)]
    pub fn checksum(self) -> usize {
        self.udp + 6
    }

    /// The offset at which the datagram ends, if the IP and UDP headers agree on it.
    #[inline(always)]
    pub fn end(self, packet: Packet) -> Option<usize> {
        let by_ip = if self.ipv6 {
            self.ip + 40 + usize::from(packet.read_be16(self.ip + 4)?)
        } else {
            self.ip + usize::from(packet.read_be16(self.ip + 2)?)
        };
        (by_ip == self.udp + usize::from(packet.read_be16(self.udp + 4)?)).then_some(by_ip)
    }

    #[inline(always)]
    pub fn port(self, packet: Packet, end: End) -> Option<u16> {
        packet.read_be16(self.udp + 2 * end as usize)
    }

    #[inline(always)]
    pub fn address(self, packet: Packet, end: End) -> Option<Address> {
        if self.ipv6 {
            packet.read(self.ip + 8 + 16 * end as usize)
        } else {
            let address: u32 = packet.read(self.ip + 12 + 4 * end as usize)?;
            Some([0, u64::from(address) << 32 | 0xffff_0000])
        }
    }

    /// The client's address and ours.
    #[inline(always)]
    pub fn ends(self, packet: Packet, client: End) -> Option<[Address; 2]> {
        let own = if client == End::Source { End::Destination } else { End::Source };
        Some([self.address(packet, client)?, self.address(packet, own)?])
    }

    /// The sum of the pseudo-header (RFC 768, RFC 8200 §8.1) of a datagram of `udp_len` bytes.
    #[inline(always)]
    pub fn pseudo_header_sum(self, packet: Packet, udp_len: usize) -> Option<u64> {
        let halves = |word: u64| (word & 0xffff_ffff) + (word >> 32);
        let addresses = if self.ipv6 {
            let [a, b, c, d]: [u64; 4] = packet.read(self.ip + 8)?;
            halves(a) + halves(b) + halves(c) + halves(d)
        } else {
            halves(packet.read(self.ip + 12)?)
        };
        let protocol = u16::from(PROTOCOL_UDP).to_be();
        Some(addresses + u64::from(protocol) + u64::from((udp_len as u16).to_be()))
    }

    /// The hop limit and the traffic class, which IPv4 calls the TTL and the type of service.
    #[inline(always)]
    pub fn marks(self, packet: Packet) -> Option<[u8; 2]> {
        if self.ipv6 {
            Some([packet.read(self.ip + 7)?, (packet.read_be16(self.ip)? >> 4) as u8])
        } else {
            Some([packet.read(self.ip + 8)?, packet.read(self.ip + 1)?])
        }
    }

    /// Also clears the flow label. It leaves the IPv4 header's checksum wrong.
    #[inline(always)]
    pub fn set_marks(self, packet: Packet, [hop_limit, traffic_class]: [u8; 2]) -> Option<()> {
        if self.ipv6 {
            packet.write(self.ip, (6 << 28 | u32::from(traffic_class) << 20).to_be())?;
            packet.write(self.ip + 7, hop_limit)
        } else {
            packet.write(self.ip + 1, traffic_class)?;
            packet.write(self.ip + 8, hop_limit)
        }
    }

    /// Exchanges source and destination in all three headers, which changes no checksum.
    #[inline(always)]
    pub fn turn_around(self, packet: Packet) -> Option<()> {
        let [to, from]: [[u16; 3]; 2] = packet.read(0)?;
        packet.write(0, [from, to])?;
        if self.ipv6 {
            let [from, to]: [Address; 2] = packet.read(self.ip + 8)?;
            packet.write(self.ip + 8, [to, from])?;
        } else {
            packet.write(self.ip + 12, packet.read::<u64>(self.ip + 12)?.rotate_left(32))?;
        }
        packet.write(self.udp, packet.read::<u32>(self.udp)?.rotate_left(16))
    }

    /// The sum of the IPv4 header, which must have no options.
    #[inline(always)]
    pub fn ipv4_header_sum(self, packet: Packet) -> Option<u64> {
        let words: [u32; 5] = packet.read(self.ip)?;
        Some(words.iter().copied().map(u64::from).sum())
    }

    /// Sets the lengths in the IP and UDP headers, and the IPv4 header's checksum.
    #[inline(always)]
    pub fn set_udp_len(self, packet: Packet, udp_len: usize) -> Option<()> {
        packet.write_be16(self.udp + 4, udp_len as u16)?;
        if self.ipv6 {
            return packet.write_be16(self.ip + 4, udp_len as u16);
        }
        let total = ((self.udp - self.ip + udp_len) as u16).to_be();
        let checksum = updated(packet.read(self.ip + 10)?, packet.read(self.ip + 2)?, total);
        packet.write(self.ip + 2, total)?;
        packet.write(self.ip + 10, !rootsentry_common::dns::fold(checksum))
    }
}

/// The sum that a checksum stands for once the word `old` has become `new` (RFC 1624 §3).
#[inline(always)]
pub fn updated(checksum: u16, old: u16, new: u16) -> u64 {
    u64::from(!checksum) + u64::from(!old) + u64::from(new)
}
