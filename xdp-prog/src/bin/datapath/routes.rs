//! The clients that the fast paths may answer.
//!
//! A fast path sends each reply out where its query came in, past the routing table and the
//! firewall. So a client's first query takes the socket. Only if our own socket gets it unchanged,
//! and the kernel then sends the reply unchanged out of this interface, is that safe. Later queries
//! from the same neighbour are answered to the next hop that the kernel chose.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, LpmTrie};
use aya_ebpf::programs::TcContext;
use rootsentry_common::arrival::{self, ARRIVED};
use rootsentry_common::clients::is_unicast;
use rootsentry_common::internal::Miss;
use rootsentry_common::internal::maps::ArrivalNote;
use rootsentry_common::maps::MAX_NETWORKS;
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::Packet;

use crate::clients::{Route, has_narrow_route};
use crate::egress::pull;
use crate::maps::{self, PORT};
use crate::ways::{Link, Way};

/// The daemon sets the size.
#[map]
static ARRIVALS: Array<ArrivalNote> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// `--allow`, as [`holds`] reads it.
#[map]
static ALLOWED: LpmTrie<Address, u8> =
    LpmTrie::with_max_entries(MAX_NETWORKS as u32 + 1, BPF_F_NO_PREALLOC);

/// Likewise, what of it is within `--vouch`.
#[map]
static VOUCHED: LpmTrie<Address, u8> =
    LpmTrie::with_max_entries(MAX_NETWORKS as u32 + 1, BPF_F_NO_PREALLOC);

/// An entry of zero keeps IPv4, which is mapped into IPv6, out of a network such as `::/0`.
#[inline(always)]
fn holds(networks: &LpmTrie<Address, u8>, client: Address) -> bool {
    networks.get(Key::new(128, client)).is_some_and(|&is_member| is_member != 0)
}

#[inline(always)]
fn arrival_of(
    packet: Packet,
    datagram: Datagram,
    client: End,
) -> Option<(&'static ArrivalNote, u64)> {
    let token = arrival::token(
        maps::host()?.token_seed.get(),
        datagram.ends(packet, client)?,
        datagram.port(packet, client)?,
        packet.read_be16(datagram.payload())?,
    );
    Some((ARRIVALS.get(arrival::slot(token))?, token))
}

/// For a query that is left to the stack because its client's route is not known.
#[inline(always)]
pub fn note_arrival(packet: Packet, datagram: Datagram, now: u64) -> Option<()> {
    let (ArrivalNote { arrival, link }, token) = arrival_of(packet, datagram, End::Source)?;
    Link::of_query(packet, datagram)?.note(link);
    arrival.time.set(now);
    arrival.token.set(token | ARRIVED);
    let [client, own] = datagram.ends(packet, End::Source)?;
    (holds(&ALLOWED, client) && maps::is_ours(&own)).then(|| maps::count_miss(Miss::Noted))
}

#[inline(always)]
pub fn learn(ctx: &TcContext) -> Option<()> {
    let datagram = Datagram::parse(Packet::of_tc(ctx))?;
    let is_reply = datagram.port(Packet::of_tc(ctx), End::Source)? == PORT.load();
    if !is_reply || maps::came_in_on(ctx) != 0 {
        return None;
    }
    pull(ctx, datagram.payload() as u32 + 2).ok()?;
    let (packet, host) = (Packet::of_tc(ctx), maps::host()?);
    let (ArrivalNote { arrival, link }, token) = arrival_of(packet, datagram, End::Destination)?;
    if arrival.token.get() != token | host.proving_state.get() {
        return None;
    }
    arrival.token.set(0);
    // This reads the counts, so that a client who is then checked against old lists gets old ones.
    let route = Route::of(packet, datagram, End::Destination, Link::noted(link))?;
    if !holds(&ALLOWED, route.client) || !maps::is_ours(&route.own) {
        return None;
    }
    maps::count_miss(Miss::Answered);
    route.remember(Way::of_reply(ctx, datagram, link)?, arrival.time.get())
}

/// The way of the reply to a query, if the fast paths may answer it.
#[inline(always)]
pub fn known_way(packet: Packet, datagram: Datagram, now: u64) -> Option<Way> {
    if is_vouched_for(packet, datagram).is_some() {
        return Some(Way::BACK);
    }
    Route::of(packet, datagram, End::Source, Link::of_query(packet, datagram)?)?.known_way(now)
}

/// The operator speaks for the firewall and the routes. What the kernel would ignore even so,
/// such as a frame for another host or another VLAN, must not be answered.
#[inline(always)]
fn is_vouched_for(packet: Packet, datagram: Datagram) -> Option<()> {
    let mac = Some(maps::host()?.vouched_mac.get()).filter(|&mac| mac != 0)?;
    if packet.read::<u64>(0)? << 16 != mac << 16 || datagram.ip != 14 || maps::is_behind_nat() {
        return None;
    }
    let [client, own] = datagram.ends(packet, End::Source)?;
    let is_sound = is_unicast(client, datagram.ipv6) && is_unicast(own, datagram.ipv6);
    (is_sound
        && holds(&VOUCHED, client)
        && maps::is_ours(&own)
        && maps::may_be_client(&client)
        && !has_narrow_route(client))
    .then_some(())
}
