//! The address lookups that run beside one question to a zone. Several run at once, so that a dead
//! provider does not hold up a live one.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use rootsentry_dnssec::Question;

use super::Iteration;
use super::candidates::address_types;
use crate::delegation::Delegation;
use crate::failure::Result;

/// How many start together. One that is nested in another starts alone, or their number would
/// multiply at each level.
const BATCH: usize = 3;
/// The least time that a batch gets before the next one starts beside it.
const MIN_INTERVAL: Duration = Duration::from_millis(400);
/// The most that need a server, for one question to one zone (NXNSAttack, CVE-2020-12662).
const MAX_UNCACHED: usize = 12;

struct Wanted {
    question: Question,
    has_failed_before: bool,
}

pub(super) struct Lookups<'a> {
    /// The next is last.
    wanted: Vec<Wanted>,
    open: FuturesUnordered<BoxFuture<'a, Result<Vec<IpAddr>>>>,
    uncached: usize,
    batch: usize,
    /// How many may be open. It grows by a batch at `grows_at`.
    allowance: usize,
    grows_at: Duration,
}

impl<'a> Lookups<'a> {
    /// Hosts without glue come first, and IPv4 before IPv6, which more hosts lack. What has failed
    /// lately comes last.
    pub(super) fn new(iteration: &Iteration<'a>, delegation: &Delegation) -> Self {
        let context = iteration.context;
        let failures = &context.caches.unchecked.failed_lookups;
        let now = context.now();
        let mut wanted: Vec<Wanted> = address_types(context)
            .flat_map(|qtype| delegation.hosts.iter().map(move |host| Question::new(host, qtype)))
            .map(|question| Wanted {
                has_failed_before: failures.get(&question, now).is_some(),
                question,
            })
            .collect();
        wanted.sort_by_key(|each| {
            (each.has_failed_before, !delegation.glue_for(&each.question.name).is_empty())
        });
        wanted.reverse();
        let batch = if iteration.sought.is_empty() { BATCH } else { 1 };
        Self {
            wanted,
            open: FuturesUnordered::new(),
            uncached: 0,
            batch,
            allowance: 0,
            grows_at: Duration::ZERO,
        }
    }

    /// Starts those that are due, and returns when more will be.
    pub(super) fn advance(
        &mut self,
        iteration: &Iteration<'a>,
        delegation: &Arc<Delegation>,
    ) -> Option<Duration> {
        let context = iteration.context;
        let now = context.now();
        if now.monotonic() >= self.grows_at {
            self.allowance += self.batch;
            self.grows_at =
                now.monotonic() + MIN_INTERVAL.max(2 * context.upstream.servers.stranger_timeout());
        }
        // Those that failed before will most likely fail again, and may as well do so together.
        while let Some(Wanted { question, .. }) = self.wanted.pop_if(|next| {
            self.open.len() < self.allowance || next.has_failed_before && self.batch > 1
        }) {
            let is_free = iteration.is_answered_without_lookup(delegation, &question, now);
            if is_free || self.uncached < MAX_UNCACHED {
                self.uncached += usize::from(!is_free);
                self.open.push(iteration.seeking(delegation).server_addresses(question));
            }
        }
        (!self.wanted.is_empty()).then_some(self.grows_at)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn stop(&mut self) {
        self.wanted.clear();
    }

    pub(super) fn poll(&mut self, task: &mut task::Context<'_>) -> Poll<Result<Vec<IpAddr>>> {
        match self.open.poll_next_unpin(task) {
            Poll::Ready(Some(found)) => Poll::Ready(found),
            _ => Poll::Pending,
        }
    }
}
