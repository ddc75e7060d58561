//! Reads and writes the client table. `rootsentry_common::clients` has its layout.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, LpmTrie};
use rootsentry_common::arrival::stir;
use rootsentry_common::clients::{Bucket, Client, Standing, WAYS};
use rootsentry_common::maps::MAX_REROUTED;
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::{Packet, opaque, widen};

use crate::maps;

/// The daemon sets the size. The flag aligns the buckets with the CPU's cache lines.
#[map]
static CLIENTS: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For each network, the number of the last change that concerned its clients.
#[map]
static REROUTED: LpmTrie<Address, u64> =
    LpmTrie::with_max_entries(MAX_REROUTED as u32, BPF_F_NO_PREALLOC);

/// The way between a client and one of our addresses, as a packet shows it.
pub struct Route {
    pub client: Address,
    pub own: Address,
    /// Also covers the MAC addresses, any VLAN tags, and the routes' generation.
    token: u64,
    /// The changes of routes and addresses so far.
    changes: u64,
}

impl Route {
    #[inline(always)]
    pub fn of(packet: Packet, datagram: Datagram, end: End) -> Option<Self> {
        let (host, generation) = (maps::host()?, maps::shared()?.route_generation.get());
        let mac = |at| packet.read::<u64>(at).map(|word| word << 16);
        let (theirs, ours) =
            if end == End::Source { (mac(6)?, mac(0)?) } else { (mac(0)?, mac(6)?) };
        let tags = match datagram.ip {
            18 => packet.read::<u32>(12)?.into(),
            22 => packet.read(12)?,
            _ => 0,
        };
        let [client, own] = datagram.ends(packet, end)?;
        // An IPv6 packet may carry the mapped address of an IPv4 client.
        let link = [theirs | u64::from(datagram.ipv6), ours, tags, generation];
        let words = [link, [client[0], client[1], own[0], own[1]]];
        let token = words.as_flattened().iter().fold(host.token_seed.get(), |t, &w| stir(t, w));
        Some(Self { client, own, token: token | 1, changes: host.route_changes.get() })
    }

    #[inline(always)]
    fn bucket(&self) -> Option<&'static Bucket> {
        CLIENTS.get((self.token >> 40 & maps::host()?.client_mask.get()) as u32)
    }

    #[inline(always)]
    fn entry(&self) -> Option<&'static Client> {
        let bucket = self.bucket()?;
        let way = (0..WAYS).find(|&way| bucket[way].token.get() == self.token)?;
        bucket.get(widen(way, WAYS - 1))
    }

    #[inline(always)]
    pub fn is_known(&self, now: u64) -> Option<()> {
        let entry = self.entry()?;
        let standing = Standing(entry.standing.get());
        if standing.ticks_left(now) == 0 {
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
        Some(())
    }

    /// For a client whose query `arrived` at that time, and has been answered through the stack.
    #[inline(always)]
    pub fn remember(&self, arrived: u64) -> Option<()> {
        let standing = Standing::new(arrived, self.changes);
        if let Some(entry) = self.entry() {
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
        entry.token.set(self.token);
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
