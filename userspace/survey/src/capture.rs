//! Counts the key tag signals in a pcap or pcapng capture.

use std::io::Read;
use std::net::IpAddr;

use anyhow::{Result, bail};
use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, PcapError};
use rootsentry_sentinel::message::be16;
use rootsentry_sentinel::signal::{Report, Tally};

/// More than the root servers see in a day.
const MAX_SIGNALS: usize = 8 << 20;

pub struct Capture {
    pub packets: u64,
    pub report: Report,
    /// Why reading stopped before the end, if it did.
    pub cut_short: Option<String>,
}

/// Reads queries to `port`, over UDP, or over TCP where a segment holds whole messages.
pub fn read(mut input: impl Read, port: u16) -> Result<Capture> {
    let mut magic = [0; 4];
    let is_empty = input.read_exact(&mut magic).is_err();
    let input = magic.as_slice().chain(input);
    let (mut tally, mut packets, mut unknown_link) = (Tally::new(MAX_SIGNALS), 0, None);
    let take = |link: DataLink, frame: &[u8]| {
        packets += 1;
        match slice(link, frame) {
            Ok(packet) => queries(&packet, port)
                .into_iter()
                .for_each(|(source, query)| tally.add(query, source)),
            Err(Unreadable::Link) => unknown_link = Some(link),
            Err(Unreadable::Frame) => {}
        }
    };
    let outcome = match magic {
        _ if is_empty => bail!("it is empty"),
        [0x0a, 0x0d, 0x0d, 0x0a] => read_pcapng(input, take),
        [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] => read_pcap(input, take),
        [0x1f, 0x8b, ..] | [0xfd, b'7', ..] | [0x28, 0xb5, ..] => {
            bail!("it is compressed; unpack it, or pipe it in and give `-`")
        }
        _ => bail!("it is neither pcap nor pcapng; capture with `tcpdump -w FILE`"),
    };
    let report = tally.report();
    match (unknown_link, outcome) {
        (Some(link), _) if report.sources == 0 => {
            bail!("link type {link:?} is not supported; capture on Ethernet or on `any`")
        }
        (_, Err(error)) if packets == 0 => bail!("it is damaged: {error}"),
        (_, outcome) => {
            Ok(Capture { packets, report, cut_short: outcome.err().map(|error| error.to_string()) })
        }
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
