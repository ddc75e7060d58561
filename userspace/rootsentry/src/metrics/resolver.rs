//! The metrics of the hosted resolver: how it answers, and how its upstream servers do.

use rootsentry_resolver::Statistics;
use rootsentry_sentinel::{Reason, Stage};

use super::family::{Family, Sample};
use crate::control::Status;

pub(super) fn families(statistics: Statistics, status: &Status) -> Vec<Family> {
    // XDP refuses a query for no other reason.
    let in_kernel = status.counters.get(Stage::Ingress.name());
    let limited_in_kernel = in_kernel.and_then(|counts| counts.get(Reason::Refused.name()));
    let rate_limited = statistics.rate_limited + limited_in_kernel.unwrap_or(&0);
    vec![
        Family::histogram(
            "answer_duration_seconds",
            "Time from a query to its reply",
            statistics.answer_time,
        ),
        Family::counter("replies", "Replies by rcode", by("rcode", statistics.replies)),
        Family::counter(
            "extended_errors",
            "Replies by Extended DNS Error",
            by("code", statistics.extended_errors),
        ),
        Family::histogram(
            "upstream_rtt_seconds",
            "Round trips to upstream servers",
            statistics.upstream_rtt,
        ),
        Family::counter(
            "upstream_queries",
            "Queries sent to upstream servers",
            only(statistics.upstream_queries),
        ),
        Family::counter(
            "upstream_timeouts",
            "Upstream queries that were not answered in time",
            only(statistics.upstream_timeouts),
        ),
        Family::counter(
            "local_faults",
            "Upstream queries that a fault of this host prevented",
            only(statistics.local_faults),
        ),
        Family::gauge(
            "waiting_questions",
            "Distinct questions being resolved",
            only(statistics.waiting_questions),
        ),
        Family::gauge(
            "waiting_queries",
            "Client queries that wait for an answer",
            only(statistics.waiting_queries),
        ),
        Family::gauge(
            "open_upstream_queries",
            "Upstream queries that wait for a reply",
            only(statistics.open_upstream_queries),
        ),
        Family::counter(
            "shed",
            "Work refused, by the limit that was reached",
            by("limit", statistics.shed),
        ),
        Family::counter("rate_limited", "Queries over the rate limit", only(rate_limited)),
    ]
}

fn only(value: u64) -> [Sample; 1] {
    [(Vec::new(), value)]
}

fn by(label: &'static str, counts: Vec<(impl ToString, u64)>) -> impl Iterator<Item = Sample> {
    counts.into_iter().map(move |(key, count)| (vec![(label, key.to_string())], count))
}
