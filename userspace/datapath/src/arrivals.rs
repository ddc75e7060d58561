//! The resolver's sockets' part in learning a route. `rootsentry_common::arrival` has the whole.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rootsentry_common::arrival::{self, ARRIVED, Arrival, DELIVERED, SLOT_BITS};
use rootsentry_common::maps::Host;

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
    /// The same programs' [`Host`].
    pub(crate) host: Mapping,
}

impl ArrivalTable {
    pub(crate) const LEN: usize = 1 << SLOT_BITS;

    pub(crate) fn host(&self) -> &Host {
        // SAFETY: the mapping is page-aligned and lives as long as `self`. `Host` is valid for any
        // bytes, and has only atomics.
        unsafe { &*self.host.at(0, 1) }
    }

    #[inline]
    fn confirm(&self, query: &[u8], peer: &Peer) {
        let Some(&id) = query.first_chunk() else { return };
        let ends = [peer.remote.ip(), peer.local].map(words);
        let token = arrival::token(self.seed, ends, peer.remote.port(), u16::from_be_bytes(id));
        let offset = arrival::slot(token) as usize * size_of::<Arrival>();
        // SAFETY: `at` checks the range, which lives as long as `self`. An `Arrival` is valid for
        // any bytes, and has only atomics.
        let arrival: &Arrival = unsafe { &*self.mapping.at(offset, 1) };
        arrival.token.replace(token | ARRIVED, token | DELIVERED);
    }
}

/// An address as the programs read it from a packet.
#[inline]
pub(crate) fn words(address: IpAddr) -> [u64; 2] {
    let octets = mapped(address);
    [0, 1].map(|half| u64::from_ne_bytes(octets.as_chunks().0[half]))
}
