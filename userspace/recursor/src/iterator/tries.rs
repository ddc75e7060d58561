//! The queries that an inquiry has open: sending one, and noting when it is overdue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::inquiry::Inquiry;
use super::scrub::Asked;
use crate::failure::Result;
use crate::upstream::{Assessment, Flight, Query};

/// A forwarder takes longer over a name that it lacks than its round trip shows.
const MIN_FORWARDER_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_OPEN_TRIES: usize = 12;

/// A query that is open.
pub(super) struct Try {
    pub(super) flight: Flight,
    /// Its server's place among the candidates.
    pub(super) place: usize,
    /// `None` once it is overdue.
    pub(super) due: Option<Duration>,
    has_extension: bool,
}

impl Inquiry<'_, '_> {
    /// Another inquiry may have heard from the server since this one began.
    pub(super) fn assess_anew(&self, place: usize, now: Duration) -> Assessment {
        let server = self.candidates.servers[place].server;
        let zone = &self.candidates.delegation.zone;
        self.iteration.context.upstream.servers.assess(server, zone, self.question.qtype, now)
    }

    pub(super) fn timeout_of(&self, place: usize, now: Duration) -> Duration {
        let candidate = &self.candidates.servers[place];
        let assessment =
            if candidate.tries == 0 { candidate.assessment } else { self.assess_anew(place, now) };
        match candidate.asked_as {
            Asked::Authority => assessment.timeout,
            Asked::Resolver | Asked::Forwarder => assessment.timeout.max(MIN_FORWARDER_TIMEOUT),
        }
    }

    pub(super) fn tls_name_of(&self, place: usize) -> Option<&Arc<str>> {
        self.candidates.delegation.tls_name_of(self.candidates.servers[place].server)
    }

    fn query_to(&self, place: usize) -> Query {
        let candidate = &self.candidates.servers[place];
        let is_resolver = candidate.asked_as != Asked::Authority;
        Query {
            tls_name: self.tls_name_of(place).cloned(),
            recursion_desired: is_resolver,
            checking_disabled: is_resolver && self.iteration.checking_disabled,
            ..Query::new(candidate.server, self.question.clone())
        }
    }

    /// Fails if the budget is used up.
    pub(super) fn open_try(
        &mut self,
        place: usize,
        timeout: Duration,
        now: Duration,
    ) -> Result<()> {
        let upstream = &self.iteration.context.upstream;
        let query = self.iteration.with_signals(self.query_to(place));
        let spend = || self.iteration.shared.lock().budget.spend_query();
        let flight = upstream.join_or_send(query, self.pacing.zone.clone(), timeout, now, spend)?;
        if !self.has_room() {
            self.tries.retain(|attempt| attempt.due.is_some());
        } else if self.tries.len() == MAX_OPEN_TRIES {
            // The first tries stay, since a slow server answers those first.
            self.tries.remove(MAX_OPEN_TRIES / 2);
        }
        self.tries.push(Try { due: Some(flight.due()), flight, place, has_extension: false });
        Ok(())
    }

    /// Sends the question, in the background, to a silent server that is due for a probe.
    pub(super) fn probe_the_silent(&mut self) {
        if std::mem::replace(&mut self.pacing.has_probed, true) {
            return;
        }
        let mut servers = self.candidates.servers.iter();
        let due = servers.position(|each| each.tries == 0 && each.assessment.is_probe_due);
        if let Some(place) = due.filter(|_| self.has_room()) {
            self.iteration.context.upstream.probe(self.query_to(place), self.pacing.zone.clone());
        }
    }

    pub(super) fn note_overdue(&mut self, now: Duration) {
        let has_room = self.has_room();
        for attempt in self.tries.iter_mut().filter(|each| each.due.is_some_and(|due| now >= due)) {
            if attempt.flight.is_falling_back() && !attempt.has_extension {
                // TCP takes two more round trips.
                attempt.due =
                    Some(now + 2 * self.candidates.servers[attempt.place].assessment.timeout);
                attempt.has_extension = true;
            } else {
                attempt.due = None;
                self.pacing.timeouts += 1;
                self.iteration.context.trace(|tracer| {
                    tracer.timeout(self.candidates.servers[attempt.place].server, self.question);
                });
                self.iteration.context.upstream.note_overdue(&attempt.flight, has_room);
            }
        }
    }

    /// Whether sockets are plentiful enough to be kept open for replies that are overdue.
    fn has_room(&self) -> bool {
        let context = self.iteration.context;
        context.upstream.counters.open_queries.load(Relaxed) < context.settings.max_open_queries()
    }
}
