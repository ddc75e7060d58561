//! What the resolver shares with XDP of arriving queries: its sockets' part in learning a route,
//! and the rate limit. `rootsentry_common::arrival` and `rootsentry_common::rate` explain them.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use aya::Ebpf;
use rootsentry_common::arrival::{self, ARRIVED, DELIVERED, SLOT_BITS};
use rootsentry_common::internal::maps::ArrivalNote;
use rootsentry_common::maps::{Host, Word};
use rootsentry_common::rate;

use crate::error::{Doing, Error};
use crate::mapping::Mapping;
use crate::programs::{array, map_array};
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
        self.0.load().first().map(|table| rate::admits(table.rates.of(client), now, interval))
    }
}

pub(crate) struct ArrivalTable {
    pub(crate) mapping: Mapping,
    /// The same programs' [`Host`].
    pub(crate) host: Mapping,
    pub(crate) rates: Arc<Rates>,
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
        let token =
            arrival::token(self.rates.seed, ends, peer.remote.port(), u16::from_be_bytes(id));
        let offset = arrival::slot(token) as usize * size_of::<ArrivalNote>();
        // SAFETY: `at` checks the range, which lives as long as `self`. A note is valid for any
        // bytes, and has only atomics.
        let ArrivalNote { arrival, .. } = unsafe { &*self.mapping.at(offset, 1) };
        arrival.token.replace(token | ARRIVED, token | DELIVERED);
    }
}

/// The rate limit's table. All interfaces have the one, so that a network has one allowance.
pub(crate) struct Rates {
    map: OwnedFd,
    mapping: Mapping,
    /// Of every token and slot.
    pub(crate) seed: u64,
}

impl Rates {
    /// Has the programs of `ebpf`, which are not loaded yet, use `shared`, or else their own table.
    pub(crate) fn share(
        ebpf: &Ebpf,
        shared: Option<&Arc<Self>>,
        seed: u64,
    ) -> Result<Arc<Self>, Error> {
        const ACTION: &str = "share the rate limit's table";
        const REMEDY: &str = "raise the limit on open files";
        let own = array(ebpf, "RATES")?;
        let Some(shared) = shared else {
            let map = own.try_clone_to_owned().doing(ACTION, REMEDY)?;
            let mapping = map_array(ebpf, "RATES", rate::SLOTS * size_of::<Word>())?;
            return Ok(Arc::new(Self { map, mapping, seed }));
        };
        // Their instructions name a map by its descriptor's number. aya shares a map only through
        // a pin, which needs a mounted bpffs.
        // SAFETY: `own` stays open and stays aya's. It comes to be a map of the same shape.
        let result =
            unsafe { libc::dup3(shared.map.as_raw_fd(), own.as_raw_fd(), libc::O_CLOEXEC) };
        nix::errno::Errno::result(result).doing(ACTION, REMEDY)?;
        Ok(Arc::clone(shared))
    }

    #[inline]
    fn of(&self, client: IpAddr) -> &Word {
        let offset = rate::slot(self.seed, words(client)) as usize * size_of::<Word>();
        // SAFETY: `at` checks the range, which lives as long as `self`. A `Word` is an atomic, and
        // valid for any bytes.
        unsafe { &*self.mapping.at(offset, 1) }
    }
}

/// An address as the programs read it from a packet.
#[inline]
pub(crate) fn words(address: IpAddr) -> [u64; 2] {
    let octets = mapped(address);
    [0, 1].map(|half| u64::from_ne_bytes(octets.as_chunks().0[half]))
}
