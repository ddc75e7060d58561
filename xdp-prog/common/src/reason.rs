//! Why a packet went the way it did. These names label the counters.

use crate::{Label, Verdict};

macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$variant_doc])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
            pub const COUNT: usize = Self::ALL.len();

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}
pub(crate) use named_enum;

named_enum! {
    /// Where a packet was counted.
    Stage {
        /// The XDP and tc programs on arriving packets.
        Ingress = "ingress",
        /// The tc program, on leaving packets.
        Egress = "egress",
        /// An AF_XDP worker.
        Worker = "worker",
        /// The hosted resolver's UDP sockets.
        Socket = "socket",
        /// The hosted resolver's TCP connections.
        Tcp = "tcp",
    }
}

named_enum! {
    /// Why a packet went the way it did.
    Reason {
        /// Not UDP on the DNS port. A TCP segment may count under other reasons as well.
        Other = "other",
        /// DNS, but the leftmost label is no sentinel.
        Ordinary = "ordinary",
        /// Neither to nor from an address of this host.
        Foreign = "foreign",
        Fragment = "fragment",
        Malformed = "malformed",
        /// Signed with TSIG or SIG(0), so any change would break it.
        Signed = "signed",
        /// A sentinel label, but a precondition is not met.
        NotApplicable = "not_applicable",
        /// The daemon's heartbeat has stopped.
        FailOpen = "fail_open",
        /// The query has AD or DO already.
        AdRequested = "ad_requested",
        AdSet = "ad_set",
        AdCleared = "ad_cleared",
        /// Handed to a worker.
        Diverted = "diverted",
        /// The worker's ring was full.
        RingFull = "ring_full",
        /// Beyond what the kernel program can rewrite.
        TooLarge = "too_large",
        /// Left to the socket, because no reply to this client has lately been seen to leave this way.
        NewRoute = "new_route",
        /// Left to the socket, because its checksum is wrong or its headers are unusual. In the
        /// filter: passed, because its TCP stream cannot be followed.
        Unusual = "unusual",
        /// Answered from a finished answer.
        CacheHit = "cache_hit",
        /// Answered from cached records and proofs.
        Assembled = "assembled",
        /// Answered after asking other servers.
        Resolved = "resolved",
        /// Answered with SERVFAIL, and not for the sentinel's sake.
        Failed = "failed",
        /// Answered with REFUSED, or over the rate limit.
        Refused = "refused",
        /// Dropped, because too many queries or connections were waiting. In the filter: passed,
        /// because there was no room to remember a TCP connection or query.
        Overloaded = "overloaded",
        IsTaOriginal = "is_ta_original",
        IsTaServFail = "is_ta_servfail",
        NotTaOriginal = "not_ta_original",
        NotTaServFail = "not_ta_servfail",
    }
}

impl Reason {
    #[inline(always)]
    pub const fn of_verdict(label: Label, verdict: Verdict) -> Self {
        match (verdict, label.is_ta) {
            (Verdict::NotApplicable, _) => Self::NotApplicable,
            (Verdict::Original, true) => Self::IsTaOriginal,
            (Verdict::Original, false) => Self::NotTaOriginal,
            (Verdict::ServFail, true) => Self::IsTaServFail,
            (Verdict::ServFail, false) => Self::NotTaServFail,
        }
    }

    /// The place of this reason's counter for `stage`, among `Stage::COUNT * Reason::COUNT`.
    #[inline(always)]
    pub const fn index(self, stage: Stage) -> usize {
        stage as usize * Self::COUNT + self as usize
    }
}
