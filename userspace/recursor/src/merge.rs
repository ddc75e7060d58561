//! Lets callers who want the same thing at the same time share one attempt.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

pub struct Merger<K, V>(Mutex<HashMap<K, Arc<OnceCell<V>>>>);

impl<K, V> Default for Merger<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, V: Clone> Merger<K, V> {
    /// Runs `work`, unless another caller is at it. If that one is cancelled, this one takes over.
    /// `work` must never wait on this same merger, or two callers could wait for each other.
    pub async fn run<F: Future<Output = V>>(&self, key: K, work: impl FnOnce() -> F) -> V {
        let cell = Arc::clone(self.0.lock().entry(key.clone()).or_default());
        let seat = Seat { merger: self, key, cell };
        seat.cell.get_or_init(work).await.clone()
    }
}

/// Takes the attempt off the list when its first caller leaves, whether finished or cancelled.
struct Seat<'a, K: Eq + Hash, V> {
    merger: &'a Merger<K, V>,
    key: K,
    cell: Arc<OnceCell<V>>,
}

impl<K: Eq + Hash, V> Drop for Seat<'_, K, V> {
    fn drop(&mut self) {
        let mut attempts = self.merger.0.lock();
        if attempts.get(&self.key).is_some_and(|listed| Arc::ptr_eq(listed, &self.cell)) {
            attempts.remove(&self.key);
        }
    }
}
