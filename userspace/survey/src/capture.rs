//! Counts the key tag signals in pcap and pcapng captures, which gzip may have packed.

use std::io::{ErrorKind, Read};
use std::net::IpAddr;

use anyhow::{Result, bail};
use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, PcapError};
use rootsentry_sentinel::message::be16;
use rootsentry_sentinel::signal::{Report, Signal, Tally};

use crate::gzip;

/// More than the root servers see in a day.
const MAX_SIGNALS: usize = 8 << 20;

pub struct Capture {
    pub packets: u64,
    pub report: Report,
    /// Why reading stopped before the end, if it did.
    pub cut_short: Option<String>,
}

/// Reads one capture. [`Counter`] reads several.
pub fn read(input: impl Read, port: u16) -> Result<Capture> {
    let mut counter = Counter::new(port);
    let Extent { packets, cut_short } = counter.add(input)?;
    Ok(Capture { packets, report: counter.report(), cut_short })
}

/// Counts across captures, so that a source that is in several counts once.
pub struct Counter {
    port: u16,
    tally: Tally,
}

/// How much of a capture was read.
#[non_exhaustive]
pub struct Extent {
    pub packets: u64,
    /// Why reading stopped before the end, if it did.
    pub cut_short: Option<String>,
}

impl Counter {
    /// Counts queries to `port`, over UDP, or over TCP where a segment holds whole messages.
    pub fn new(port: u16) -> Self {
        Self { port, tally: Tally::new(MAX_SIGNALS) }
    }

    pub fn add(&mut self, input: impl Read) -> Result<Extent> {
        let (mut input, mut magic) = (gzip::unpacked(input)?, Vec::new());
        if let Err(error) = input.by_ref().take(4).read_to_end(&mut magic) {
            bail!("it is damaged: {error}");
        }
        let input = magic.as_slice().chain(input);
        let (mut packets, mut unknown_link, mut has_signals) = (0, None, false);
        let take = |link: DataLink, frame: &[u8]| {
            packets += 1;
            match slice(link, frame) {
                Ok(packet) => {
                    for (source, query) in queries(&packet, self.port) {
                        has_signals = has_signals || !Signal::all_in(query).is_empty();
                        self.tally.add(query, source);
                    }
                }
                Err(Unreadable::Link) => unknown_link = Some(link),
                Err(Unreadable::Frame) => {}
            }
        };
        let outcome = match magic[..] {
            [] => bail!("it is empty"),
            [0x0a, 0x0d, 0x0d, 0x0a] => read_pcapng(input, take),
            [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] => read_pcap(input, take),
            [0x1f, 0x8b, ..]
            | [0xfd, b'7', ..]
            | [0x28, 0xb5, ..]
            | [b'B', b'Z', ..]
            | [b'P', b'K', ..] => {
                bail!("it is compressed; unpack it, or pipe it in and give `-`")
            }
            _ => bail!("it is neither pcap nor pcapng; capture with `tcpdump -w FILE`"),
        };
        match (unknown_link, outcome.err().map(cause)) {
            (Some(link), _) if !has_signals => {
                bail!("link type {link:?} is not supported; capture on Ethernet or on `any`")
            }
            (_, Some(cause)) if packets == 0 => bail!("it is damaged: {cause}"),
            (_, cut_short) => Ok(Extent { packets, cut_short }),
        }
    }

    pub fn report(&self) -> Report {
        self.tally.report()
    }
}

fn cause(error: PcapError) -> String {
    match error {
        PcapError::IoError(error) if error.kind() == ErrorKind::UnexpectedEof => {
            "it ends too soon".into()
        }
        PcapError::IoError(error) => error.to_string(),
        error => error.to_string(),
    }
}

fn read_pcap(input: impl Read, mut take: impl FnMut(DataLink, &[u8])) -> Result<(), PcapError> {
    let mut reader = PcapReader::new(input)?;
    let link = reader.header().datalink;
    // The checked reader rejects packets that were cut to the snapshot length.
    while let Some(packet) = reader.next_raw_packet() {
        take(link, &packet?.data);
    }
    Ok(())
}

fn read_pcapng(input: impl Read, mut take: impl FnMut(DataLink, &[u8])) -> Result<(), PcapError> {
    let (mut reader, mut links) = (PcapNgReader::new(input)?, Vec::new());
    while let Some(block) = reader.next_block() {
        let (interface, data) = match block? {
            Block::EnhancedPacket(packet) => (packet.interface_id, packet.data),
            Block::SimplePacket(packet) => (0, packet.data),
            Block::InterfaceDescription(interface) => {
                links.push(interface.linktype);
                continue;
            }
            Block::SectionHeader(_) => {
                links.clear();
                continue;
            }
            _ => continue,
        };
        take(
            *links.get(interface as usize).ok_or(PcapError::InvalidInterfaceId(interface))?,
            &data,
        );
    }
    Ok(())
}

enum Unreadable {
    Link,
    Frame,
}

fn slice(link: DataLink, frame: &[u8]) -> Result<LaxSlicedPacket<'_>, Unreadable> {
    const LINUX_SLL2: u32 = 276;
    let cooked = |type_at, len| {
        Some(LaxSlicedPacket::from_ether_type(EtherType(be16(frame, type_at)?), frame.get(len..)?))
    };
    let packet = match link {
        DataLink::ETHERNET => LaxSlicedPacket::from_ethernet(frame).ok(),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => LaxSlicedPacket::from_ip(frame).ok(),
        DataLink::NULL | DataLink::LOOP => {
            frame.get(4..).and_then(|ip| LaxSlicedPacket::from_ip(ip).ok())
        }
        DataLink::LINUX_SLL => cooked(14, 16),
        _ if u32::from(link) == LINUX_SLL2 => cooked(0, 20),
        _ => return Err(Unreadable::Link),
    };
    packet.ok_or(Unreadable::Frame)
}

fn queries<'a>(packet: &LaxSlicedPacket<'a>, port: u16) -> Vec<(IpAddr, &'a [u8])> {
    let source = match &packet.net {
        Some(LaxNetSlice::Ipv4(ip)) => IpAddr::from(ip.header().source()),
        Some(LaxNetSlice::Ipv6(ip)) => IpAddr::from(ip.header().source()),
        _ => return Vec::new(),
    };
    match &packet.transport {
        Some(TransportSlice::Udp(udp)) if udp.destination_port() == port => {
            vec![(source, udp.payload())]
        }
        Some(TransportSlice::Tcp(tcp)) if tcp.destination_port() == port => {
            let (mut found, mut rest) = (Vec::new(), tcp.payload());
            while let Some((query, next)) =
                be16(rest, 0).and_then(|len| rest[2..].split_at_checked(len.into()))
            {
                found.push((source, query));
                rest = next;
            }
            found
        }
        _ => Vec::new(),
    }
}
