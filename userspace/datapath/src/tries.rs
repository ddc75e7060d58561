//! Writes networks into the programs' longest-prefix maps, where IPv4 is mapped into IPv6.

use std::collections::HashMap;
use std::net::IpAddr;

use aya::Pod;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{MapData, MapError};
use ipnet::{IpNet, Ipv4Net};
use rootsentry_common::maps::Address;

/// Makes `trie` give 1 for just the addresses in `networks`.
pub(crate) fn set_members(trie: &mut LpmTrie<MapData, Address, u8>, networks: &[IpNet]) {
    let old: Vec<_> = trie.keys().flatten().collect();
    let all_ipv4 = IpNet::from(Ipv4Net::default());
    let entry = |network: &IpNet| {
        let (prefix_len, address) = prefix(network);
        Key::new(prefix_len, address)
    };
    // This keeps IPv4 out of a network such as `::/0`, so it is there first and stays.
    let _ = trie.insert(&entry(&all_ipv4), 0, 0);
    let is_member = |key: &&Key<Address>| (key.prefix_len(), key.data()) != prefix(&all_ipv4);
    old.iter().filter(is_member).for_each(|key| drop(trie.remove(key)));
    // A network that cannot be added is merely left to the socket.
    networks.iter().for_each(|network| drop(trie.insert(&entry(network), 1, 0)));
}

fn prefix(network: &IpNet) -> (u32, Address) {
    (128 - u32::from(network.max_prefix_len() - network.prefix_len()), mapped(network.network()))
}

/// Gives `trie` just the `wanted` entries. The new come first, so that none is missing meanwhile.
pub(crate) fn replace<V: Pod + PartialEq>(
    trie: &mut LpmTrie<MapData, Address, V>,
    wanted: impl Iterator<Item = (IpNet, V)>,
) -> Result<(), MapError> {
    let entries = trie.iter().flatten().map(|(key, value)| ((key.prefix_len(), key.data()), value));
    let mut old: HashMap<_, _> = entries.collect();
    let wanted: HashMap<_, _> = wanted.map(|(network, value)| (prefix(&network), value)).collect();
    let new: Vec<_> =
        wanted.into_iter().filter(|(key, value)| old.remove(key) != Some(*value)).collect();
    let inserted = new
        .iter()
        .try_for_each(|&((len, address), value)| trie.insert(&Key::new(len, address), value, 0));
    old.keys().try_for_each(|&(len, address)| trie.remove(&Key::new(len, address))).and(inserted)
}

pub(crate) fn mapped(address: IpAddr) -> Address {
    match address {
        IpAddr::V4(ipv4) => ipv4.to_ipv6_mapped().octets(),
        IpAddr::V6(ipv6) => ipv6.octets(),
    }
}
