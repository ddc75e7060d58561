//! What keeps queries from the fast paths. These counters follow those of stages and reasons.

use crate::reason::named_enum;
use crate::{Reason, Stage};

named_enum! {
    /// The first seven say why the filter left a UDP query to the validator, and each query has
    /// one. The rest follow the learning of routes, for the resolver too.
    Miss {
        NoCache = "no_cache",
        /// The daemon's heartbeat has stopped, or the link cannot deliver what XDP sends.
        CacheOff = "cache_off",
        /// It has an option, a signature, an odd flag or unusual headers.
        Unusual = "unusual",
        NotCached = "not_cached",
        NewRoute = "new_route",
        NoListener = "no_listener",
        /// Its frame had no room for the reply.
        NoRoom = "no_room",
        /// A query that might teach its client's route.
        Noted = "noted",
        /// The reply to one such has left by this interface.
        Answered = "answered",
        /// The reply has a VLAN tag that XDP was not shown on the query.
        StrippedTag = "stripped_tag",
        /// The client's route has a small MTU.
        NarrowRoute = "narrow_route",
        /// A virtual machine has left the query's checksum to a device, and native XDP cannot tell
        /// what will become of the reply's.
        UnfinishedChecksum = "unfinished_checksum",
        /// The table of [`ways`](super::ways) had no room.
        TooManyWays = "too_many_ways",
    }
}

impl Miss {
    pub const OF_QUERIES: &[Self] = Self::ALL.split_at(Self::Noted as usize).0;
    /// The length of the programs' array of counters.
    pub const COUNTERS: usize = Stage::COUNT * Reason::COUNT + Self::COUNT;

    #[inline(always)]
    pub const fn index(self) -> usize {
        Stage::COUNT * Reason::COUNT + self as usize
    }
}
