//! Which path an interface's UDP queries have taken, and why not a faster one.

use rootsentry_common::internal::Miss;
use rootsentry_common::{Reason, Stage};

use crate::Programs;

/// Why the resolver's XDP program leaves a query to the sockets.
const TO_SOCKET: [Reason; 6] = [
    Reason::NewRoute,
    Reason::Unusual,
    Reason::Fragment,
    Reason::Malformed,
    Reason::Signed,
    Reason::FailOpen,
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Paths {
    pub interface: String,
    /// Each path's name and count since the interface was attached, fastest first.
    pub queries: Vec<(&'static str, u64)>,
    /// The commonest reason for the slowest path that was taken, unless that is the fastest.
    pub slowest_reason: Option<&'static str>,
}

impl Paths {
    /// Nothing counts the queries of an interface that has no program of ours.
    pub(crate) fn unattached(interface: &str) -> Self {
        Self {
            interface: interface.into(),
            queries: Vec::new(),
            slowest_reason: Some("not_attached"),
        }
    }

    pub(crate) fn of(interface: &str, programs: &Programs, is_serving: bool) -> Self {
        let count = |reason| programs.counter(Stage::Ingress, reason);
        let cache = ("kernel_cache", count(Reason::CacheHit) + count(Reason::Refused));
        let slower: Vec<(_, Vec<_>)> = if is_serving {
            let is_cached = programs.shared().cache_mask.get() != 0;
            let miss = if is_cached { Miss::NotCached } else { Miss::NoCache };
            vec![
                ("worker", vec![(miss.name(), count(Reason::Diverted))]),
                ("socket", TO_SOCKET.map(|reason| (reason.name(), count(reason))).into()),
            ]
        } else {
            let misses = Miss::OF_QUERIES.iter().map(|&miss| (miss.name(), programs.misses(miss)));
            vec![("validator", misses.collect())]
        };
        let commonest = |(_, reasons): &(_, Vec<(&'static str, u64)>)| {
            reasons.iter().filter(|(_, count)| *count > 0).max_by_key(|(_, count)| count).copied()
        };
        let totals = slower.iter().map(|(path, it)| (*path, it.iter().map(|(_, n)| n).sum()));
        Self {
            interface: interface.into(),
            queries: std::iter::once(cache).chain(totals).collect(),
            slowest_reason: slower.iter().rev().find_map(commonest).map(|(reason, _)| reason),
        }
    }
}
