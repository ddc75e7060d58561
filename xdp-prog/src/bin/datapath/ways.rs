//! Learns how the stack sent a client's reply, and sends the next ones the same way.
//! `rootsentry_common::internal::ways` has the layout.

use aya_ebpf::programs::TcContext;
use rootsentry_common::hot::mix;
use rootsentry_common::internal::Miss;
use rootsentry_common::internal::maps::LinkNote;
use rootsentry_common::internal::ways::{self, PLACES, PROBES, WAY_MASK};
use rootsentry_ebpf::atomic::replace;
use rootsentry_ebpf::datagram::Datagram;
use rootsentry_ebpf::packet::{Packet, widen};

use crate::maps;

/// Leaves out the priority of each of two VLAN tags, as they lie in memory.
const TAG_BITS: u64 = 0xff0f_ffff_ff0f_ffff;

/// What a query's link header says of where it came from.
#[derive(Clone, Copy)]
pub struct Link {
    pub neighbour: u64,
    pub own: u64,
    pub tags: u64,
}

impl Link {
    #[inline(always)]
    pub fn of_query(packet: Packet, datagram: Datagram) -> Option<Self> {
        Some(Self {
            neighbour: mac(packet, 6)?,
            own: mac(packet, 0)?,
            tags: tags(packet, datagram)?,
        })
    }

    #[inline(always)]
    pub fn noted(note: &LinkNote) -> Self {
        Self { neighbour: note.neighbour.get(), own: note.own.get(), tags: note.tags.get() }
    }

    #[inline(always)]
    pub fn note(self, note: &LinkNote) {
        note.neighbour.set(self.neighbour);
        note.own.set(self.own);
        note.tags.set(self.tags);
    }
}

#[inline(always)]
fn mac(packet: Packet, at: usize) -> Option<u64> {
    packet.read::<u64>(at).map(|word| word << 16)
}

#[inline(always)]
fn tags(packet: Packet, datagram: Datagram) -> Option<u64> {
    let tags = match datagram.ip {
        18 => packet.read::<u32>(12)?.into(),
        22 => packet.read(12)?,
        _ => 0,
    };
    Some(tags & TAG_BITS)
}

/// The places of a client's three values.
#[derive(Clone, Copy)]
pub struct Way(pub u64);

impl Way {
    pub const BACK: Self = Self(0);

    /// That of the reply which is leaving, if XDP can do the same with a query from `link`.
    #[inline(always)]
    pub fn of_reply(ctx: &TcContext, datagram: Datagram, link: &LinkNote) -> Option<Self> {
        let packet = Packet::of_tc(ctx);
        let inner = tags(packet, datagram)?;
        // A VLAN's interface leaves its tag beside the frame, whatever the offloads.
        // SAFETY: the kernel keeps the context valid while the program runs.
        let (has_outer, protocol, control) = unsafe {
            let skb = &*ctx.skb.skb;
            (skb.vlan_present != 0, skb.vlan_proto, skb.vlan_tci)
        };
        let outer = u64::from(protocol as u16) | u64::from((control as u16).to_be()) << 16;
        if link.tags.get() != if has_outer { (inner << 32 | outer) & TAG_BITS } else { inner } {
            maps::count_miss(Miss::StrippedTag);
            return None;
        }
        let [hop_limit, traffic_class] = datagram.marks(packet)?;
        let (next_hop, own) = (mac(packet, 0)?, mac(packet, 6)?);
        let next_hop = place(next_hop, link.neighbour.get());
        let own = place(own, link.own.get());
        let marks = place(ways::marks(hop_limit, traffic_class), default_marks(datagram)?);
        if (next_hop | own | marks) as usize >= PLACES {
            maps::count_miss(Miss::TooManyWays);
            return None;
        }
        Some(Self((next_hop | own << 8 | marks << 16) & WAY_MASK))
    }

    /// Changes a query's headers, so that turning them around makes those of its reply.
    #[inline(always)]
    pub fn prepare(self, packet: Packet, datagram: Datagram) -> Option<()> {
        let places = &maps::interface()?.ways;
        let value = |shift: u32, implied: u64| match widen((self.0 >> shift) as usize, PLACES - 1) {
            0 => implied,
            place => places[place].get(),
        };
        if self.0 & 0xffff != 0 {
            let (next_hop, own) = (value(0, mac(packet, 6)?), value(8, mac(packet, 0)?));
            packet.write(0, own >> 16 | next_hop >> 16 << 48)?;
            packet.write(8, (next_hop >> 32) as u32)?;
        }
        let marks = value(16, default_marks(datagram)?);
        datagram.set_marks(packet, [(marks >> 16) as u8, (marks >> 24) as u8])
    }
}

#[inline(always)]
fn default_marks(datagram: Datagram) -> Option<u64> {
    Some(maps::interface()?.default_marks[widen(datagram.ipv6.into(), 1)].get())
}

/// The place that holds `value` from now on, or [`PLACES`] if there is no room.
#[inline(always)]
fn place(value: u64, implied: u64) -> u64 {
    let place = if value == implied { 0 } else { claim(value) };
    widen(place, 2 * PLACES - 1) as u64
}

#[inline(never)]
fn claim(value: u64) -> usize {
    let (Some(interface), now) = (maps::interface(), maps::now()) else { return PLACES };
    let wanted = ways::stamped(value, now);
    for probe in 0..PROBES {
        let index = widen((mix(0, value) >> 56) as usize + probe, PLACES - 1);
        let (place, held) = (&interface.ways[index], interface.ways[index].get());
        let is_free = ways::value(held) == value || !ways::is_in_use(held, now);
        if index != 0 && is_free && (held == wanted || replace(place, held, wanted)) {
            return index;
        }
    }
    PLACES
}
