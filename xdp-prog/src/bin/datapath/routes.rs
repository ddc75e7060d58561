//! The clients that the fast paths may answer.
//!
//! A fast path sends each reply back the way that its query came, past the routing table and the
//! firewall. So a client's first query takes the socket. Only if our own socket gets it unchanged,
//! and the kernel then sends the reply unchanged out of this interface, to the very neighbour that
//! the next query comes from, is that safe.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, LpmTrie, LruHashMap};
use aya_ebpf::programs::TcContext;
use rootsentry_common::arrival::{self, ARRIVED, Arrival};
use rootsentry_common::maps::{MAX_NETWORKS, MAX_REROUTED, Shared, Word};
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::Packet;

use crate::egress::pull;
use crate::maps::{self, PORT};

/// From the arrival of the query that taught the route. So a change of firewall rules reaches
/// every client within the half minute that the manual states.
const LIFETIME_NS: u64 = 29_000_000_000;

/// The daemon sets the size.
#[map]
static ARRIVALS: Array<Arrival> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For each network, the number of the last change that concerned its clients.
#[map]
static REROUTED: LpmTrie<Address, u64> =
    LpmTrie::with_max_entries(MAX_REROUTED as u32, BPF_F_NO_PREALLOC);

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
    /// The last change that is known not to concern it.
    changes_seen: Word,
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

/// The client's address and ours.
#[inline(always)]
fn ends(packet: Packet, datagram: Datagram, client: End) -> Option<[Address; 2]> {
    let own = if client == End::Source { End::Destination } else { End::Source };
    Some([datagram.address(packet, client)?, datagram.address(packet, own)?])
}

#[inline(always)]
fn arrival_of(packet: Packet, datagram: Datagram, client: End) -> Option<(&'static Arrival, u64)> {
    let token = arrival::token(
        maps::host()?.token_seed.get(),
        ends(packet, datagram, client)?,
        datagram.port(packet, client)?,
        packet.read_be16(datagram.payload())?,
    );
    Some((ARRIVALS.get(arrival::slot(token))?, token))
}

/// For a query that is left to the stack because its client's route is not known.
#[inline(always)]
pub fn note_arrival(packet: Packet, datagram: Datagram, now: u64) -> Option<()> {
    let (arrival, token) = arrival_of(packet, datagram, End::Source)?;
    arrival.time.set(now);
    arrival.token.set(token | ARRIVED);
    Some(())
}

#[inline(always)]
pub fn learn(ctx: &TcContext) -> Option<()> {
    let datagram = Datagram::parse(Packet::of_tc(ctx))?;
    // SAFETY: the kernel keeps the context valid while the program runs.
    let offloaded_tag = unsafe { (*ctx.skb.skb).vlan_present } != 0;
    let is_reply = datagram.port(Packet::of_tc(ctx), End::Source)? == PORT.load();
    // XDP cannot see an offloaded tag, nor send one.
    if !is_reply || offloaded_tag || maps::came_in_on(ctx) != 0 {
        return None;
    }
    pull(ctx, datagram.payload() as u32 + 2).ok()?;
    let (packet, host) = (Packet::of_tc(ctx), maps::host()?);
    let (arrival, token) = arrival_of(packet, datagram, End::Destination)?;
    if arrival.token.get() != token | host.proving_state.get() {
        return None;
    }
    arrival.token.set(0);
    // The counts are read first, so that a client who is checked against old lists gets old ones.
    let route = Route {
        link: link(packet, datagram, End::Destination)?,
        generation: maps::shared()?.route_generation.get(),
        changes_seen: Word::default(),
        until: arrival.time.get() + LIFETIME_NS,
    };
    route.changes_seen.set(host.route_changes.get());
    let ends @ [client, own] = ends(packet, datagram, End::Destination)?;
    ALLOWED.get(Key::new(128, client)).filter(|_| maps::is_ours(&own))?;
    ROUTES.insert(ends, route, 0).ok()
}

#[inline(always)]
pub fn is_known(packet: Packet, datagram: Datagram, shared: &Shared, now: u64) -> Option<()> {
    let ends @ [client, own] = ends(packet, datagram, End::Source)?;
    // SAFETY: a value that is replaced meanwhile is still a `Route`.
    let route = unsafe { ROUTES.get(ends) }?;
    if !route.is(link(packet, datagram, End::Source)?, shared.route_generation.get(), now) {
        return None;
    }
    let (changes, seen) = (maps::host()?.route_changes.get(), route.changes_seen.get());
    if changes != seen {
        let is_rerouted = REROUTED.get(Key::new(128, client)).is_some_and(|&change| change > seen);
        if is_rerouted || !maps::is_ours(&own) {
            return None;
        }
        route.changes_seen.set(changes);
    }
    Some(())
}

impl Route {
    #[inline(always)]
    fn is(&self, [theirs, ours, tags]: [u64; 3], generation: u64, time: u64) -> bool {
        let difference = (self.link[0] ^ theirs) | (self.link[1] ^ ours) | (self.link[2] ^ tags);
        difference == 0 && self.generation == generation && time < self.until
    }
}
