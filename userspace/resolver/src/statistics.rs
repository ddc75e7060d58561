//! What the resolver counts of its replies and its waiting.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rootsentry_recursor::{Histogram, SharedHistogram};

/// The rcodes that we give, by number. The others are never counted.
const RCODES: [(u16, &str); 9] = [
    (0, "noerror"),
    (1, "formerr"),
    (2, "servfail"),
    (3, "nxdomain"),
    (4, "notimp"),
    (5, "refused"),
    (6, "yxdomain"),
    (16, "badvers"),
    (23, "badcookie"),
];
const RCODE_SLOTS: usize = 24;
const EXTENDED_ERROR_SLOTS: usize = 32;

/// Totals since the start. Replies from the in-kernel cache are not among them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Statistics {
    /// A reply from a cache counts as taking no time.
    pub answer_time: Histogram,
    pub upstream_rtt: Histogram,
    /// By rcode, named in lower case.
    pub replies: Vec<(&'static str, u64)>,
    /// By INFO-CODE (RFC 8914), whether or not the client could take an EDNS option.
    pub extended_errors: Vec<(u16, u64)>,
    pub upstream_queries: u64,
    pub upstream_timeouts: u64,
    /// Upstream queries that this host could not send.
    pub local_faults: u64,
    pub waiting_questions: u64,
    /// More than the questions, if several clients ask the same.
    pub waiting_queries: u64,
    pub open_upstream_queries: u64,
    /// Work that was given up or turned away, by the limit that it met.
    pub shed: Vec<(&'static str, u64)>,
    /// Queries that came over the rate limit.
    pub rate_limited: u64,
}

/// A limit on waiting work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Limit {
    /// The table was full, and this was its oldest hopeless work.
    Hopeless,
    /// The table was full, and this client had the most in it.
    Client,
    /// The table was full, and nothing could make room.
    Table,
    Duplicates,
}

impl Limit {
    const ALL: [(Self, &str); 4] = [
        (Self::Hopeless, "hopeless"),
        (Self::Client, "client"),
        (Self::Table, "table"),
        (Self::Duplicates, "duplicates"),
    ];
}

/// One batch's replies, counted without an atomic operation for each.
#[derive(Default)]
pub(crate) struct Replies {
    by_rcode: [u32; RCODE_SLOTS],
    /// Those whose time has been observed already.
    pub(crate) timed: u32,
    pub(crate) rate_limited: u32,
}

impl Replies {
    #[inline]
    pub(crate) fn count(&mut self, rcode: u16) {
        if let Some(count) = self.by_rcode.get_mut(usize::from(rcode)) {
            *count += 1;
        }
    }
}

#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) answer_time: SharedHistogram,
    by_rcode: [AtomicU64; RCODE_SLOTS],
    extended_errors: [AtomicU64; EXTENDED_ERROR_SLOTS],
    shed: [AtomicU64; Limit::ALL.len()],
    rate_limited: AtomicU64,
}

impl Totals {
    pub(crate) fn add(&self, replies: &Replies) {
        let counts = self.by_rcode.iter().zip(replies.by_rcode);
        for (total, count) in counts.filter(|(_, count)| *count > 0) {
            total.fetch_add(count.into(), Relaxed);
        }
        if replies.rate_limited > 0 {
            self.rate_limited.fetch_add(replies.rate_limited.into(), Relaxed);
        }
        let immediate = replies.by_rcode.iter().sum::<u32>() - replies.timed;
        if immediate > 0 {
            self.answer_time.observe(Duration::ZERO, immediate.into());
        }
    }

    pub(crate) fn count_extended_error(&self, code: u16) {
        if let Some(total) = self.extended_errors.get(usize::from(code)) {
            total.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn count_shed(&self, limit: Limit) {
        self.shed[limit as usize].fetch_add(1, Relaxed);
    }

    /// All but the waiting work.
    pub(crate) fn with(&self, upstream: rootsentry_recursor::Statistics) -> Statistics {
        let errors =
            (0..).zip(&self.extended_errors).map(|(code, total)| (code, total.load(Relaxed)));
        let shed = Limit::ALL.map(|(limit, name)| (name, self.shed[limit as usize].load(Relaxed)));
        let by_zone = [("zone", upstream.shed_by_zone), ("dead-zone", upstream.failed_fast)];
        Statistics {
            answer_time: self.answer_time.snapshot(),
            upstream_rtt: upstream.round_trip,
            replies: RCODES
                .map(|(rcode, name)| (name, self.by_rcode[usize::from(rcode)].load(Relaxed)))
                .into(),
            extended_errors: errors.filter(|(_, total)| *total > 0).collect(),
            upstream_queries: upstream.queries,
            upstream_timeouts: upstream.timeouts,
            local_faults: upstream.local_faults,
            open_upstream_queries: upstream.open_queries,
            shed: shed.into_iter().chain(by_zone).collect(),
            rate_limited: self.rate_limited.load(Relaxed),
            ..Statistics::default()
        }
    }
}
