//! Query IDs that nobody can predict (RFC 5452 §9.2).

use std::cell::RefCell;
use std::io;

use ring::rand::{SecureRandom, SystemRandom};

/// IDs that are fetched from the kernel's generator at a time.
const BATCH: usize = 128;

thread_local! {
    static UNUSED: RefCell<Vec<[u8; 2]>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn next() -> io::Result<u16> {
    UNUSED.with_borrow_mut(|unused| {
        let batch = || {
            let mut ids = [[0; 2]; BATCH];
            SystemRandom::new().fill(ids.as_flattened_mut()).map(|()| ids)
        };
        if unused.is_empty() {
            unused.extend(batch().iter().flatten());
        }
        unused.pop().map(u16::from_ne_bytes).ok_or_else(|| io::Error::other("no random numbers"))
    })
}
