//! The resolver's sockets' part in learning a route. `rootsentry_common::arrival` has the whole.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rootsentry_common::arrival::{self, ARRIVED, Arrival, DELIVERED, SLOT_BITS};

use crate::mapping::Mapping;
use crate::tries::mapped;
use crate::udp::Peer;

/// The queries that XDP has left to the kernel's stack, on all the interfaces that are served.
#[derive(Clone, Default)]
pub struct Arrivals(pub(crate) Arc<ArcSwap<Vec<Arc<ArrivalTable>>>>);

impl Arrivals {
    /// Returns a function for one batch. Call it with each query that a socket has received, before
    /// the reply is sent.
    pub fn confirming(&self) -> impl Fn(&[u8], &Peer) + use<> {
        let tables = self.0.load();
        move |query, peer| tables.iter().for_each(|table| table.confirm(query, peer))
    }
}

pub(crate) struct ArrivalTable {
    pub(crate) mapping: Mapping,
    pub(crate) seed: u64,
}

impl ArrivalTable {
    pub(crate) const LEN: usize = 1 << SLOT_BITS;

    #[inline]
    fn confirm(&self, query: &[u8], peer: &Peer) {
        let Some(&id) = query.first_chunk() else { return };
        let words = |address: IpAddr| {
            let octets = mapped(address);
            [0, 1].map(|half| u64::from_ne_bytes(octets.as_chunks().0[half]))
        };
        let ends = [peer.remote.ip(), peer.local].map(words);
        let token = arrival::token(self.seed, ends, peer.remote.port(), u16::from_be_bytes(id));
        let offset = arrival::slot(token) as usize * size_of::<Arrival>();
        // SAFETY: `at` checks the range, which lives as long as `self`. An `Arrival` is valid for
        // any bytes, and has only atomics.
        let arrival: &Arrival = unsafe { &*self.mapping.at(offset, 1) };
        arrival.token.replace(token | ARRIVED, token | DELIVERED);
    }
}
