//! Validated NSEC and NSEC3 records, by zone, kept for aggressive use (RFC 8198).

use foldhash::HashMap;
use hickory_proto::rr::Name;
use parking_lot::RwLock;
use rootsentry_dnssec::{HeapSize, Now, NsecChain, WireName};

use crate::name_key::NameKey;

/// A hostile zone could make each cache miss cost this many rounds of SHA-1 for each label.
const MAX_ITERATIONS: u16 = 20;

pub(super) struct NsecCache {
    limit: usize,
    zones: RwLock<Zones>,
}

#[derive(Default)]
struct Zones {
    by_name: HashMap<NameKey, NsecChain>,
    bytes: usize,
}

impl Zones {
    fn retain(&mut self, keep: impl FnMut(&NameKey, &mut NsecChain) -> bool) {
        self.by_name.retain(keep);
        self.bytes = self.by_name.values().map(bytes_of).sum();
    }
}

fn bytes_of(chain: &NsecChain) -> usize {
    2 * size_of::<(NameKey, NsecChain)>() + size_of::<Name>() + chain.heap_size()
}

impl NsecCache {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, zones: RwLock::default() }
    }

    pub(super) fn insert(&self, newer: NsecChain, now: Now) {
        if newer.iterations() > MAX_ITERATIONS {
            return;
        }
        let key = NameKey::of(newer.zone());
        let mut zones = self.zones.write();
        let chain = match zones.by_name.remove(&key) {
            Some(mut known) => {
                zones.bytes -= bytes_of(&known);
                known.absorb(newer);
                known
            }
            None => newer,
        };
        zones.bytes += bytes_of(&chain);
        zones.by_name.insert(key, chain);
        if zones.bytes > self.limit {
            // Halving keeps this rare. What is in use comes back with its next query.
            zones.retain(|_, chain| chain.retain_live(now, fastrand::bool));
        }
    }

    /// Reads the chain of the closest zone that holds `name`, and is at or below `anchor`.
    pub(super) fn with_closest<T>(
        &self,
        name: &Name,
        anchor: &Name,
        read: impl FnOnce(&NsecChain) -> Option<T>,
    ) -> Option<T> {
        let zones = self.zones.read();
        let chain = WireName::of(name).ancestors().find_map(|zone| zones.by_name.get(zone));
        read(chain.filter(|chain| anchor.zone_of(chain.zone()))?)
    }

    /// Forgets the zones below `top`, and those above it, which could still deny or invent it.
    pub(super) fn flush(&self, top: &Name) {
        self.zones
            .write()
            .retain(|_, chain| !top.zone_of(chain.zone()) && !chain.zone().zone_of(top));
    }

    pub(super) fn bytes(&self) -> usize {
        self.zones.read().bytes
    }
}
