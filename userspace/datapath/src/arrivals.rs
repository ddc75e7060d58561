//! What the resolver shares with XDP of arriving queries: its sockets' part in learning a route,
//! and the rate limit. `rootsentry_common::arrival` and `rootsentry_common::rate` explain them.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rootsentry_common::arrival::{self, ARRIVED, Arrival, DELIVERED, SLOT_BITS};
use rootsentry_common::maps::{Host, Word};
use rootsentry_common::rate;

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

    /// Charges one query to the allowance that the in-kernel cache draws on too, and returns
    /// whether it had room. `None` while no interface is served. `now` is from
    /// [`monotonic_now`](crate::monotonic_now).
    #[inline]
    pub fn admits(&self, client: IpAddr, now: Duration, rate_limit: NonZeroU32) -> Option<bool> {
        let (now, interval) = (now.as_nanos() as u64, rate::interval(rate_limit));
        let admits = |table: &Arc<ArrivalTable>| rate::admits(table.rate(client), now, interval);
        self.0.load().iter().map(admits).reduce(|one, other| one && other)
    }
}

pub(crate) struct ArrivalTable {
    pub(crate) mapping: Mapping,
    pub(crate) seed: u64,
    /// The same programs' [`Host`].
    pub(crate) host: Mapping,
    pub(crate) rates: Mapping,
}

impl ArrivalTable {
    pub(crate) const LEN: usize = 1 << SLOT_BITS;

    pub(crate) fn host(&self) -> &Host {
        // SAFETY: the mapping is page-aligned and lives as long as `self`. `Host` is valid for any
        // bytes, and has only atomics.
        unsafe { &*self.host.at(0, 1) }
    }

    #[inline]
    fn rate(&self, client: IpAddr) -> &Word {
        let offset = rate::slot(self.seed, words(client)) as usize * size_of::<Word>();
        // SAFETY: `at` checks the range, which lives as long as `self`. A `Word` is an atomic, and
        // valid for any bytes.
        unsafe { &*self.rates.at(offset, 1) }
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
