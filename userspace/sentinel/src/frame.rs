//! Ethernet, 802.1Q, IP and UDP headers: finding a datagram, and setting its lengths and checksums.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use crate::Reason;
use crate::dns::{fold, udp_checksum};
use crate::message::be16;

const PROTOCOL_UDP: u8 = 17;
const PROTOCOL_FRAGMENT: u8 = 44;
const HOP_LIMIT: u8 = 64;
const IPV6_HEADER_LEN: usize = 40;
const UDP_HEADER_LEN: usize = 8;

/// Where a whole UDP datagram lies in a frame. Its methods take that same frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    ip: usize,
    udp: usize,
    end: usize,
    ipv6: bool,
}

impl Datagram {
    /// Checks every length against the frame's, whatever the eBPF programs found before.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<Self, Reason> {
        let word = |at| be16(frame, at).ok_or(Reason::Malformed);
        let mut ip = 14;
        while ip < 22 && matches!(word(ip - 2)?, 0x8100 | 0x88a8) {
            ip += 4;
        }
        let (ether_type, first) = (word(ip - 2)?, word(ip)?);
        let (protocol, udp, end) = match (ether_type, first >> 12) {
            (0x0800, 4) if word(ip + 6)? & 0x3fff != 0 => return Err(Reason::Fragment),
            (0x0800, 4) => {
                let header_len = usize::from(first >> 8 & 0xf) * 4;
                (word(ip + 8)? as u8, ip + header_len, ip + usize::from(word(ip + 2)?))
            }
            (0x86dd, 6) => {
                let udp = ip + IPV6_HEADER_LEN;
                ((word(ip + 6)? >> 8) as u8, udp, udp + usize::from(word(ip + 4)?))
            }
            _ => return Err(Reason::Other),
        };
        match protocol {
            PROTOCOL_UDP => {}
            PROTOCOL_FRAGMENT => return Err(Reason::Fragment),
            _ => return Err(Reason::Other),
        }
        let fits = udp >= ip + 20 && udp + UDP_HEADER_LEN <= end && end <= frame.len();
        if !fits || udp + usize::from(word(udp + 4)?) != end {
            return Err(Reason::Malformed);
        }
        Ok(Self { ip, udp, end, ipv6: ether_type == 0x86dd })
    }

    #[inline]
    pub fn payload(self) -> Range<usize> {
        self.udp + UDP_HEADER_LEN..self.end
    }

    /// The source and the destination.
    #[inline]
    pub fn ends(self, frame: &[u8]) -> [SocketAddr; 2] {
        let addresses = &frame[self.addresses()];
        [0, 1].map(|end| {
            let address = match self.ipv6 {
                true => IpAddr::from(addresses.as_chunks::<16>().0[end]),
                false => IpAddr::from(addresses.as_chunks::<4>().0[end]),
            };
            SocketAddr::new(address, u16::from_be_bytes(frame[self.udp..].as_chunks().0[end]))
        })
    }

    /// Makes a query's headers those of its reply, but for what [`Self::finish`] sets.
    #[inline]
    pub fn turn_around(self, frame: &mut [u8]) {
        if self.ipv6 {
            put(frame, self.ip, [0x60, 0]);
            frame[self.ip + 7] = HOP_LIMIT;
        } else {
            (frame[self.ip + 1], frame[self.ip + 8]) = (0, HOP_LIMIT);
        }
        self.turn_around_as_marked(frame);
    }

    /// Keeps the hop limit and the traffic class.
    #[inline]
    pub(crate) fn turn_around_as_marked(self, frame: &mut [u8]) {
        for pair in [0..12, self.addresses(), self.udp..self.udp + 4] {
            let half = pair.len() / 2;
            let (first, second) = frame[pair].split_at_mut(half);
            first.swap_with_slice(second);
        }
        if self.ipv6 {
            frame[self.ip + 1] &= 0xf0;
            put(frame, self.ip + 2, [0; 2]);
        } else {
            // With DF clear a router may fragment it, for which the query's own ID is as good as any.
            let id = be16(frame, self.payload().start).unwrap_or(0).to_be_bytes();
            frame[self.ip + 4..self.ip + 8].copy_from_slice(&[id[0], id[1], 0, 0]);
        }
    }

    /// Sets the lengths and checksums for a payload of `payload_len` bytes, which `frame` must
    /// have room for, and returns the frame's length. A datagram without a checksum stays so.
    #[inline]
    pub fn finish(self, frame: &mut [u8], payload_len: usize) -> usize {
        let udp_len = UDP_HEADER_LEN + payload_len;
        let end = self.udp + udp_len;
        put(frame, self.udp + 4, (udp_len as u16).to_be_bytes());
        if self.ipv6 {
            put(frame, self.ip + 4, (udp_len as u16).to_be_bytes());
        } else {
            put(frame, self.ip + 2, ((end - self.ip) as u16).to_be_bytes());
            put(frame, self.ip + 10, [0; 2]);
            let checksum = !fold(sum(&frame[self.ip..self.udp]));
            put(frame, self.ip + 10, checksum.to_ne_bytes());
        }
        if frame[self.udp + 6..self.udp + 8] != [0; 2] {
            put(frame, self.udp + 6, [0; 2]);
            let pseudo_header = sum(&frame[self.addresses()])
                + u64::from(u16::from(PROTOCOL_UDP).to_be())
                + u64::from((udp_len as u16).to_be());
            let checksum = udp_checksum(pseudo_header + sum(&frame[self.udp..end]));
            put(frame, self.udp + 6, checksum.to_ne_bytes());
        }
        end
    }

    /// The source address and then the destination.
    #[inline]
    fn addresses(self) -> Range<usize> {
        if self.ipv6 { self.ip + 8..self.ip + 40 } else { self.ip + 12..self.ip + 20 }
    }
}

#[inline]
fn put(frame: &mut [u8], at: usize, bytes: [u8; 2]) {
    frame[at..at + 2].copy_from_slice(&bytes);
}

/// Sums native words: the Internet checksum does not depend on byte order (RFC 1071 §2).
#[inline]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let whole: u64 = words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum();
    whole + u64::from(u32::from_ne_bytes(last))
}
