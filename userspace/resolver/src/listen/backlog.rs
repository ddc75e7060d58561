//! Bounds the memory of replies that clients have not read, for each connection and over all.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Buf;

/// What a connection may always hold.
const ALLOWANCE: usize = 64 << 10;
/// What it may hold while the pool lasts.
const MAX_BACKLOG: usize = 4 << 20;
const POOL_SIZE: usize = 64 << 20;

/// Bytes held beyond the allowances. The process has one pool, as it has one memory.
static POOL: AtomicUsize = AtomicUsize::new(0);

/// Counts one connection's unsent replies.
#[derive(Clone, Default)]
pub(super) struct Backlog(Arc<AtomicUsize>);

impl Backlog {
    pub(super) fn is_full(&self) -> bool {
        let held = self.0.load(Relaxed);
        held >= ALLOWANCE && (held >= MAX_BACKLOG || POOL.load(Relaxed) >= POOL_SIZE)
    }

    pub(super) fn charge(&self, bytes: Vec<u8>) -> Unsent {
        // Clients that keep up never touch the pool, so threads do not contend for it.
        let is_pooled = self.0.fetch_add(bytes.len(), Relaxed) >= ALLOWANCE;
        if is_pooled {
            POOL.fetch_add(bytes.len(), Relaxed);
        }
        Unsent { bytes, sent: 0, is_pooled, backlog: self.clone() }
    }
}

/// A reply, which is in the backlog until it is dropped.
pub(super) struct Unsent {
    bytes: Vec<u8>,
    sent: usize,
    is_pooled: bool,
    backlog: Backlog,
}

impl Buf for Unsent {
    fn remaining(&self) -> usize {
        self.bytes.len() - self.sent
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    fn advance(&mut self, len: usize) {
        self.sent += len;
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.backlog.0.fetch_sub(self.bytes.len(), Relaxed);
        if self.is_pooled {
            POOL.fetch_sub(self.bytes.len(), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLY_LEN: usize = 16 << 10;

    fn fill() -> Vec<Unsent> {
        let backlog = Backlog::default();
        let charge = || (!backlog.is_full()).then(|| backlog.charge(vec![0; REPLY_LEN]));
        std::iter::from_fn(charge).collect()
    }

    #[test]
    fn once_the_pool_is_spent_a_connection_has_only_its_allowance() {
        let crowd: Vec<_> = (0..20).map(|_| fill()).collect();
        let held: Vec<_> = crowd.iter().map(|replies| replies.len() * REPLY_LEN).collect();
        assert_eq!((held[0], held[19]), (MAX_BACKLOG, ALLOWANCE));
        assert_eq!(held.iter().sum::<usize>(), POOL_SIZE + 20 * ALLOWANCE);
        drop(crowd);
        assert_eq!(fill().len() * REPLY_LEN, MAX_BACKLOG);
    }
}
