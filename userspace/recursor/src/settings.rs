//! What the recursor is told.

use std::net::{IpAddr, SocketAddr};

use hickory_proto::rr::Name;
use rootsentry_dnssec::{Now, Question, Step, Trust};

use crate::routes::Route;

/// How much is told of our anchors (RFC 8145 §8).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signalling {
    /// The anchored zones that are signalled. All of them, if this is empty.
    pub zones: Vec<Name>,
    /// The share of their DNSKEY queries that carry a signal.
    pub percent: u8,
}

/// Start from the default, in which everything is off.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    pub root_hints: Vec<IpAddr>,
    /// If there are any, every query that takes none of `routes` goes to these.
    pub forwarders: Vec<SocketAddr>,
    /// The longest zone that holds a name wins.
    pub routes: Vec<Route>,
    pub validate: bool,
    pub minimise_qname: bool,
    pub query_loopback: bool,
    pub ipv6_upstream: bool,
    pub signalling: Option<Signalling>,
    /// In bytes, over all the record caches.
    pub cache_size: usize,
    /// Give expired answers when servers fail (RFC 8767).
    pub serve_stale: bool,
    /// Answer from cached NSEC and NSEC3 records (RFC 8198).
    pub aggressive_nsec: bool,
    /// How many sockets may be open at once, if there is a limit.
    pub descriptors: Option<usize>,
}

impl Settings {
    /// Client questions that may wait at once. Each is sure of a socket, and of one for a lookup.
    pub(crate) fn max_waiting(&self) -> usize {
        const MOST: usize = 8192;
        self.descriptors.map_or(MOST, |descriptors| (descriptors / 4).clamp(1, MOST))
    }

    /// Past this many, queries that are overdue are closed. It also leaves the kernel a wide choice
    /// of ports.
    pub(crate) fn max_open_queries(&self) -> usize {
        self.max_waiting() * 3 / 2
    }

    /// Whether a delegation may send us to `address`.
    pub(crate) fn may_query(&self, address: IpAddr) -> bool {
        let is_usable = match address {
            IpAddr::V4(v4) => v4.octets()[0] != 0 && !v4.is_broadcast(),
            IpAddr::V6(v6) => {
                self.ipv6_upstream && v6.to_ipv4_mapped().is_none() && !v6.is_unicast_link_local()
            }
        };
        // The operator chose the hints, so those may be anywhere.
        let is_allowed =
            !address.is_loopback() || self.query_loopback || self.root_hints.contains(&address);
        is_usable && is_allowed && !address.is_multicast() && !address.is_unspecified()
    }
}

/// Names that no server is asked about, even at the end of an alias.
pub trait LocalZones: Send + Sync {
    fn answer(&self, question: &Question, trust: &Trust, now: Now) -> Option<Step>;

    /// Whether `question`, which has an answer here, is left to the route of `zone` even so.
    fn gives_way(&self, _question: &Question, _zone: &Name, _now: Now) -> bool {
        false
    }

    /// Whether `zone` lies in one that is set aside for private use, and has an insecure delegation
    /// for that purpose (RFC 6303 §7, RFC 8375 §7).
    fn is_insecurely_delegated(&self, _zone: &Name) -> bool {
        false
    }
}
