//! Reads and writes the client table. `rootsentry_common::clients` has its layout.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, LpmTrie};
use rootsentry_common::arrival::stir;
use rootsentry_common::clients::{Bucket, Client, Standing, WAYS};
use rootsentry_common::internal::Miss;
use rootsentry_common::internal::maps::MAX_NARROW;
use rootsentry_common::internal::ways::WAY_MASK;
use rootsentry_common::maps::MAX_REROUTED;
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::{Packet, opaque, widen};

use crate::maps;
use crate::ways::{Link, Way};

/// The daemon sets the size. The flag aligns the buckets with the CPU's cache lines.
#[map]
static CLIENTS: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For each network, the number of the last change that concerned its clients.
#[map]
static REROUTED: LpmTrie<Address, u64> =
    LpmTrie::with_max_entries(MAX_REROUTED as u32, BPF_F_NO_PREALLOC);

/// Networks whose route has too small an MTU for our largest reply, which the stack would fragment.
/// An entry of zero makes an exception.
#[map]
static NARROW: LpmTrie<Address, u8> =
    LpmTrie::with_max_entries(MAX_NARROW as u32, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn has_narrow_route(client: Address) -> bool {
    maps::interface().is_some_and(|interface| interface.has_narrow_routes.get() != 0)
        && NARROW.get(Key::new(128, client)).is_some_and(|&is_narrow| is_narrow != 0)
}

/// A client, the address that it asks, and the link that its queries come by.
pub struct Route {
    pub client: Address,
    pub own: Address,
    /// Also covers the routes' generation. Its low bits choose the bucket, where the client's
    /// [`Way`] takes their place.
    token: u64,
    /// The changes of routes and addresses so far.
    changes: u64,
}

impl Route {
    #[inline(always)]
    pub fn of(packet: Packet, datagram: Datagram, end: End, link: Link) -> Option<Self> {
        let (host, generation) = (maps::host()?, maps::shared()?.route_generation.get());
        let [client, own] = datagram.ends(packet, end)?;
        // An IPv6 packet may carry the mapped address of an IPv4 client.
        let link = [link.neighbour | u64::from(datagram.ipv6), link.own, link.tags, generation];
        let words = [link, [client[0], client[1], own[0], own[1]]];
        let token = words.as_flattened().iter().fold(host.token_seed.get(), |t, &w| stir(t, w));
        Some(Self { client, own, token: token | 1 << 63, changes: host.route_changes.get() })
    }

    #[inline(always)]
    fn bucket(&self) -> Option<&'static Bucket> {
        CLIENTS.get((self.token & maps::host()?.client_mask.get()) as u32)
    }

    #[inline(always)]
    fn is_in(&self, token: u64) -> bool {
        token ^ self.token <= WAY_MASK
    }

    #[inline(always)]
    fn entry(&self) -> Option<&'static Client> {
        let bucket = self.bucket()?;
        let way = (0..WAYS).find(|&way| self.is_in(bucket[way].token.get()))?;
        bucket.get(widen(way, WAYS - 1))
    }

    /// The way of its replies, if the fast paths may answer it.
    #[inline(always)]
    pub fn known_way(&self, now: u64) -> Option<Way> {
        let entry = self.entry()?;
        let (token, standing) = (entry.token.get(), Standing(entry.standing.get()));
        if standing.ticks_left(now) == 0 || !self.is_in(token) {
            return None;
        }
        if standing != standing.having_seen(self.changes) {
            let last_change = REROUTED.get(Key::new(128, self.client));
            let is_rerouted = last_change.is_some_and(|&change| change > standing.changes_seen());
            if is_rerouted || !maps::is_ours(&self.own) {
                return None;
            }
            entry.standing.set(standing.having_seen(self.changes).0);
        }
        Some(Way(token & WAY_MASK))
    }

    /// For a client whose query `arrived` at that time, and has been answered through the stack.
    #[inline(always)]
    pub fn remember(&self, way: Way, arrived: u64) -> Option<()> {
        if maps::is_behind_nat() {
            return None;
        }
        if has_narrow_route(self.client) {
            maps::count_miss(Miss::NarrowRoute);
            return None;
        }
        let (token, standing) =
            (self.token & !WAY_MASK | way.0, Standing::new(arrived, self.changes));
        if let Some(entry) = self.entry() {
            entry.token.set(token);
            entry.standing.set(standing.0);
            return Some(());
        }
        let (bucket, now) = (self.bucket()?, maps::now());
        // The entry that would end first gives way. Its place rides in the low bits.
        let mut least = usize::MAX;
        for (way, entry) in bucket.iter().enumerate() {
            let left = Standing(entry.standing.get()).ticks_left(now) as usize;
            least = widen(least.min(left * WAYS + way), 0xffff);
        }
        if opaque(least) >= WAYS {
            let displaced = &maps::host()?.displaced_clients;
            displaced.set(displaced.get() + 1);
        }
        let entry = bucket.get(widen(least, WAYS - 1))?;
        // In this order the old client never has the new one's time.
        entry.token.set(token);
        entry.standing.set(standing.0);
        Some(())
    }

    #[inline(always)]
    pub fn forget(&self) {
        if let Some(entry) = self.entry() {
            entry.token.set(0);
            entry.standing.set(0);
        }
    }
}
