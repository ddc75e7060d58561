//! Tells XDP when the resolver's sockets are full, so that it drops what they would drop.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use rootsentry_common::maps::Word;
use rootsentry_common::shedding::{self, SLOTS};

use crate::arrivals::words;
use crate::udp::{self, Batch};
use crate::{Arrivals, monotonic_now};

/// How long a reader's word holds. It is two ticks of the slowest kernel clock, and a reader that
/// hangs sheds nothing after it.
const LIFETIME: Duration = Duration::from_millis(20);

/// One reader's part in shedding.
pub struct Shedder {
    /// For each socket of the address, the time until which it counts as full.
    full_until: Arc<[Word]>,
    index: usize,
    port: u16,
    /// A bit for each slot that this reader has written.
    announced: u64,
}

const _: () = assert!(SLOTS <= u64::BITS as usize);

impl Shedder {
    /// One for each of the sockets that share an address. XDP cannot tell which of them a query
    /// would go to, so it sheds only while all are full.
    pub fn for_sockets(count: usize, port: u16) -> impl Iterator<Item = Self> {
        let full_until: Arc<[Word]> = (0..count).map(|_| Word::default()).collect();
        (0..count).map(move |index| Self {
            full_until: Arc::clone(&full_until),
            index,
            port,
            announced: 0,
        })
    }

    /// Call it with each batch that `socket` gives.
    pub fn review(&mut self, socket: BorrowedFd<'_>, batch: &Batch, arrivals: &Arrivals) {
        let tables = arrivals.0.load();
        let is_full = batch.is_full() && !tables.is_empty() && udp::is_nearly_full(socket);
        let own = if is_full { (monotonic_now() + LIFETIME).as_nanos() as u64 } else { 0 };
        if self.full_until[self.index].get() != own {
            self.full_until[self.index].set(own);
        }
        let until = if is_full { self.full_until.iter().map(Word::get).min() } else { None };
        let Some(until @ 1..) = until else {
            while self.announced != 0 {
                let slot = self.announced.trailing_zeros() as usize;
                tables.iter().for_each(|table| table.host().full_sockets[slot].until.set(0));
                self.announced &= self.announced - 1;
            }
            return;
        };
        // A socket on the wildcard address knows only from its queries which addresses it serves.
        let Some(peer) = batch.last_peer() else { return };
        let token = shedding::token(words(peer.local), self.port);
        self.announced |= 1 << shedding::slot(token);
        for table in tables.iter() {
            let slot = &table.host().full_sockets[shedding::slot(token)];
            slot.token.set(token);
            slot.until.set(until);
        }
    }
}
