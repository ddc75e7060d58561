//! The clients that the fast paths may answer.
//!
//! A fast path sends each reply back the way that its query came, past the routing table and the
//! firewall. So a client's first query takes the socket. Only if the kernel then sends the reply
//! out of this interface, to the very neighbour that the next query comes from, is that safe.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{LpmTrie, LruHashMap};
use aya_ebpf::programs::TcContext;
use rootsentry_common::maps::{MAX_NETWORKS, Shared};
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::Packet;

use crate::maps::{self, PORT};

/// A change of firewall rules takes this long to reach a client that is on a fast path.
const LIFETIME_NS: u64 = 60_000_000_000;

/// `--allow`.
#[map]
static ALLOWED: LpmTrie<Address, u8> =
    LpmTrie::with_max_entries(MAX_NETWORKS as u32, BPF_F_NO_PREALLOC);

/// By the client's address and ours. The daemon sets the size.
#[map]
static ROUTES: LruHashMap<[Address; 2], Route> = LruHashMap::with_max_entries(1, 0);

#[repr(C)]
struct Route {
    link: [u64; 3],
    generation: u64,
    until: u64,
}

/// The neighbour's MAC address, ours, and any VLAN tags.
#[inline(always)]
fn link(packet: Packet, datagram: Datagram, client: End) -> Option<[u64; 3]> {
    let mac = |at| packet.read::<u64>(at).map(|word| word << 16);
    let tags = match datagram.ip {
        18 => packet.read::<u32>(12)?.into(),
        22 => packet.read(12)?,
        _ => 0,
    };
    let [destination, source] = [mac(0)?, mac(6)?];
    Some(if client == End::Source {
        [source, destination, tags]
    } else {
        [destination, source, tags]
    })
}

#[inline(always)]
pub fn learn(ctx: &TcContext) -> Option<()> {
    let packet = Packet::of_tc(ctx);
    let datagram = Datagram::parse(packet)?;
    // SAFETY: the kernel keeps the context valid while the program runs.
    let (offloaded_tag, came_in_on) =
        unsafe { ((*ctx.skb.skb).vlan_present, (*ctx.skb.skb).ingress_ifindex) };
    // XDP cannot see an offloaded tag, nor send one.
    if datagram.port(packet, End::Source)? != PORT.load() || offloaded_tag != 0 || came_in_on != 0 {
        return None;
    }
    // Read first, so that a client who is checked against an old list gets an old generation.
    let generation = maps::shared()?.route_generation.get();
    let ends @ [client, own] =
        [datagram.address(packet, End::Destination)?, datagram.address(packet, End::Source)?];
    let route = Route {
        link: link(packet, datagram, End::Destination)?,
        generation,
        until: maps::now() + LIFETIME_NS,
    };
    // SAFETY: a value that is replaced meanwhile is still a `Route`.
    let known = unsafe { ROUTES.get(ends) };
    if known.is_some_and(|known| known.is(route.link, generation, route.until - LIFETIME_NS / 2)) {
        return None;
    }
    ALLOWED.get(Key::new(128, client)).filter(|_| maps::is_ours(&own))?;
    ROUTES.insert(ends, route, 0).ok()
}

#[inline(always)]
pub fn is_known(packet: Packet, datagram: Datagram, shared: &Shared, now: u64) -> Option<()> {
    let ends =
        [datagram.address(packet, End::Source)?, datagram.address(packet, End::Destination)?];
    // SAFETY: a value that is replaced meanwhile is still a `Route`.
    let route = unsafe { ROUTES.get(ends) }?;
    route.is(link(packet, datagram, End::Source)?, shared.route_generation.get(), now).then_some(())
}

impl Route {
    #[inline(always)]
    fn is(&self, [theirs, ours, tags]: [u64; 3], generation: u64, time: u64) -> bool {
        let difference = (self.link[0] ^ theirs) | (self.link[1] ^ ours) | (self.link[2] ^ tags);
        difference == 0 && self.generation == generation && time < self.until
    }
}
