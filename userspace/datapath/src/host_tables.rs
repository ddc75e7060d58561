//! The maps by which the daemon tells one interface's programs whose packets are whose.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::net::IpAddr;

use aya::maps::lpm_trie::LpmTrie;
use aya::maps::{self, MapData, MapError};
use aya::{Ebpf, Pod};
use ipnet::IpNet;
use rootsentry_common::internal::maps::{Interface, SocketKey};
use rootsentry_common::internal::ways;
use rootsentry_common::maps::{Address, Word};

use crate::arrivals::words;
use crate::error::{Doing, Error};
use crate::mapping::Mapping;
use crate::neighbours::Mac;
use crate::programs::{map_array, take_map};
use crate::scope::Scope;
use crate::{monotonic_now, routing, tries};

const REMEDY: &str = "keep to 2,048 interfaces, and as many addresses that DNS servers listen on";
const LINUX_HOP_LIMIT: u8 = 64;
const GUEST_MEMORY_NS: u64 = 3600 * 1_000_000_000;

#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Socket(SocketKey);

// SAFETY: it has integers alone, and no padding.
unsafe impl Pod for Socket {}

pub(crate) struct HostTables {
    interface: Mapping,
    narrow: LpmTrie<MapData, Address, u8>,
    listeners: maps::HashMap<MapData, Socket, u8>,
    own_macs: maps::HashMap<MapData, u64, u8>,
}

impl HostTables {
    pub(crate) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        let this = Self {
            interface: map_array(ebpf, "INTERFACE", size_of::<Interface>())?,
            narrow: take_map(ebpf, "NARROW")?,
            listeners: take_map(ebpf, "LISTENERS")?,
            own_macs: take_map(ebpf, "OWN_MACS")?,
        };
        this.follow_hop_limits("default");
        Ok(this)
    }

    /// A vouched client has had no reply from the stack to go by.
    pub(crate) fn follow_hop_limits(&self, interface: &str) {
        let settings = ["ipv4/ip_default_ttl".into(), format!("ipv6/conf/{interface}/hop_limit")];
        for (marks, setting) in self.interface().default_marks.iter().zip(settings) {
            let text =
                std::fs::read_to_string(format!("/proc/sys/net/{setting}")).unwrap_or_default();
            marks.set(ways::marks(text.trim().parse().unwrap_or(LINUX_HOP_LIMIT), 0));
        }
    }

    pub(crate) fn interface(&self) -> &Interface {
        // SAFETY: the mapping is page-aligned and lives as long as `self`. `Interface` is valid for
        // any bytes, and has only atomics.
        unsafe { &*self.interface.at(0, 1) }
    }

    pub(crate) fn set_narrow(&mut self, networks: &BTreeMap<IpNet, u8>) -> Result<(), Error> {
        // This keeps IPv4 out of a network such as `::/0`.
        let all_ipv4 = (IpNet::V4(ipnet::Ipv4Net::default()), 0);
        let entries = std::iter::once(all_ipv4).chain(networks.iter().map(|(&it, &is)| (it, is)));
        let outcome = tries::replace(&mut self.narrow, entries);
        self.interface().has_narrow_routes.set((!networks.is_empty()).into());
        outcome.doing("tell the eBPF programs the routes' MTUs", "raise those under 1280")
    }

    pub(crate) fn set_own_macs(&mut self, macs: &[Mac]) -> Result<(), Error> {
        let entries = macs.iter().map(|&mac| (ways::mac(mac), 0)).collect();
        replace(&mut self.own_macs, entries)
            .doing("tell the eBPF programs our MAC addresses", REMEDY)
    }

    pub(crate) fn set_dnat_targets(&self, targets: &[IpAddr]) {
        for (is_ipv6, held) in [false, true].into_iter().zip(&self.interface().dnat_targets) {
            let mut targets = targets.iter().filter(|target| target.is_ipv6() == is_ipv6);
            let new = match targets.next() {
                None => [0; 2],
                Some(first) if targets.all(|other| other == first) => words(*first),
                Some(_) => [u64::MAX; 2],
            };
            held.iter().zip(new).for_each(|(held, new)| held.set(new));
        }
    }

    pub(crate) fn set_scope(&mut self, scope: Option<&Scope>) -> Result<(), Error> {
        let Some(scope) = scope else {
            self.interface().knows_validator.set(0);
            return Ok(());
        };
        let entries = scope.listeners().into_iter().map(|(key, it)| (Socket(key), it)).collect();
        let outcome = replace(&mut self.listeners, entries);
        let behind = scope.container.and_then(routing::interface_towards);
        self.interface().validator_behind.set(behind.unwrap_or(0).into());
        self.interface().knows_validator.set(1);
        outcome.doing("tell the eBPF programs the validator's sockets", REMEDY)
    }

    pub(crate) fn guests(&self) -> impl Iterator<Item = IpAddr> {
        let now = monotonic_now().as_nanos() as u64;
        let is_recent =
            move |[.., seen]: &&[Word; 3]| seen.get() != 0 && now < seen.get() + GUEST_MEMORY_NS;
        self.interface().guests.iter().filter(is_recent).map(|[high, low, _]| {
            let bytes = u128::from(low.get()) << 64 | u128::from(high.get());
            IpAddr::from(bytes.to_le_bytes()).to_canonical()
        })
    }

    /// Whether some client's replies are sent to `mac`, which its queries do not come from.
    pub(crate) fn sends_to(&self, mac: Mac) -> bool {
        let now = monotonic_now().as_nanos() as u64;
        let mut places = self.interface().ways.iter().map(|place| place.get());
        places.any(|place| ways::value(place) == ways::mac(mac) && ways::is_in_use(place, now))
    }
}

/// Gives `map` just the `wanted` entries. The new come first, so that none is missing meanwhile.
fn replace<K: Pod + Eq + Hash>(
    map: &mut maps::HashMap<MapData, K, u8>,
    wanted: HashMap<K, u8>,
) -> Result<(), MapError> {
    let mut old: HashMap<K, u8> = map.iter().flatten().collect();
    let new: Vec<_> = wanted.iter().filter(|&(key, it)| old.remove(key) != Some(*it)).collect();
    let inserted = new.into_iter().try_for_each(|(key, value)| map.insert(key, value, 0));
    old.keys().try_for_each(|key| map.remove(key)).and(inserted)
}
