//! A map whose entries expire, and which evicts to stay within its bytes.

use std::borrow::Borrow;
use std::hash::Hash;

use foldhash::quality::RandomState;
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rootsentry_dnssec::{HeapSize, Lifetime, Now};

#[derive(Clone)]
struct ByteWeighter;

impl<K: HeapSize, V: HeapSize> Weighter<K, (V, Lifetime)> for ByteWeighter {
    fn weight(&self, key: &K, (value, _): &(V, Lifetime)) -> u64 {
        // The table has spare slots, and remembers the keys of recent evictions.
        (2 * size_of::<(K, V, Lifetime)>() + 64 + key.heap_size() + value.heap_size()) as u64
    }
}

pub(crate) struct ExpiringMap<K, V>(Cache<K, (V, Lifetime), ByteWeighter, RandomState>);

impl<K: Eq + Hash + HeapSize, V: Clone + HeapSize> ExpiringMap<K, V> {
    pub(super) fn new(bytes: usize) -> Self {
        let entries = (bytes / 4096).max(16);
        let hasher = RandomState::default();
        Self(Cache::with(entries, bytes as u64, ByteWeighter, hasher, DefaultLifecycle::default()))
    }

    pub(crate) fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q, now: Now) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).filter(|(_, lifetime)| lifetime.is_live(now)).map(|(value, _)| value)
    }

    pub(crate) fn insert(&self, key: K, value: V, lifetime: Lifetime) {
        self.0.insert(key, (value, lifetime));
    }

    pub(crate) fn remove(&self, key: &K) {
        self.0.remove(key);
    }

    pub(super) fn discard(&self, is_doomed: impl Fn(&K) -> bool) {
        self.0.retain(|key, _| !is_doomed(key));
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.weight() as usize
    }
}
