//! Puts one question to the servers of one zone, until one says something of use.
//!
//! Earlier tries stay open while later ones go out, and the first useful reply wins. `pacing` says
//! when to send and when to stop. This file waits, and reads what comes.

use std::future::poll_fn;
use std::net::IpAddr;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use hickory_proto::op::ResponseCode;
use rootsentry_dnssec::{ExtendedError, InfoCode, Now, Question, Step, names};

use super::Iteration;
use super::candidates::{Candidates, Lane};
use super::lookups::Lookups;
use super::pacing::Pacing;
use super::scrub::{Asked, Meaning, Response, Scrubber};
use super::tries::Try;
use crate::failure::{Failure, FailureKind, Result};
use crate::name_key::NameKey;
use crate::statistics::count;
use crate::upstream::{Exchange, Reply, Seat, TransportError};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    Full,
    /// For a question that we can do without, such as a minimised one. An error is taken to be the
    /// question's fault, and silence is not waited out.
    Tentative,
    /// For the root's servers, which come as a referral to the root itself.
    Priming,
}

pub(super) struct Inquiry<'a, 'b> {
    pub(super) iteration: &'b Iteration<'a>,
    pub(super) candidates: &'b mut Candidates,
    pub(super) question: &'b Question,
    pub(super) effort: Effort,
    pub(super) pacing: Pacing,
    pub(super) tries: Vec<Try>,
    pub(super) lookups: Option<Lookups<'a>>,
    /// A failure of our own, which is reported if nothing else comes.
    pub(super) own_failure: Option<Failure>,
    doubtful: Option<Box<Step>>,
    last_problem: Option<String>,
    /// It outranks other problems, since it is most often one that the operator can mend.
    tls_problem: Option<String>,
    has_unreachable: bool,
}

enum Event {
    Replied(Try, Exchange),
    LookedUp(Result<Vec<IpAddr>>),
    Evicted,
    Alarm,
}

impl Iteration<'_> {
    pub(super) async fn ask_zone(
        &self,
        candidates: &mut Candidates,
        question: &Question,
        effort: Effort,
    ) -> Result<Response> {
        let upstream = &self.context.upstream;
        // Behind a forwarder no zone is known, and a flood is of names with one parent.
        let zone = if candidates.delegation.is_forwarded() {
            NameKey::of(&names::parent(&question.name))
        } else {
            candidates.delegation.key.clone()
        };
        let now = upstream.now();
        let mut inquiry = Inquiry {
            pacing: Pacing::new(self.context, candidates, question, now),
            iteration: self,
            candidates,
            question,
            effort,
            tries: Vec::new(),
            lookups: None,
            own_failure: None,
            doubtful: None,
            last_problem: None,
            tls_problem: None,
            has_unreachable: false,
        };
        let Some(seat) = upstream.seats.take(zone, self.context.settings.max_waiting()) else {
            return Err(inquiry.overloaded());
        };
        let result = inquiry.run(&seat, now).await;
        inquiry.set_hopeless(&seat, false);
        result
    }
}

impl Inquiry<'_, '_> {
    async fn run(&mut self, seat: &Seat<'_>, mut now: Duration) -> Result<Response> {
        if self.candidates.has_answered {
            self.seek_second_opinion();
        }
        while let Some(wait) = self.advance(now) {
            self.set_hopeless(seat, self.is_hopeless());
            match self.next_event(wait, seat).await {
                Event::Replied(attempt, Ok((reply, received))) => {
                    if let Some(result) = self.read(attempt.place, &reply, received) {
                        return result;
                    }
                }
                Event::Replied(attempt, Err(error)) => self.note_error(attempt.place, &error),
                Event::LookedUp(Ok(addresses)) => {
                    let known = self.candidates.servers.len();
                    self.candidates.add(addresses, self.iteration.context);
                    if self.candidates.servers.len() > known {
                        self.pacing.note_address(self.iteration.context.upstream.now());
                    }
                }
                Event::LookedUp(Err(failure)) => self.own_failure = Some(failure),
                Event::Evicted => return Err(self.overloaded()),
                Event::Alarm => {}
            }
            now = self.iteration.context.upstream.now();
        }
        match self.doubtful.take() {
            Some(step) => Ok(Response::Answer(vec![*step])),
            None => Err(self.failure()),
        }
    }

    fn set_hopeless(&self, seat: &Seat<'_>, is_hopeless: bool) {
        seat.set_hopeless(is_hopeless);
        // A lookup on the side says nothing of the whole resolution's chances.
        if self.iteration.sought.is_empty() {
            self.iteration.progress.set_hopeless(is_hopeless);
        }
    }

    async fn next_event(&mut self, wait: Duration, seat: &Seat<'_>) -> Event {
        let mut alarm = self.iteration.context.upstream.clock.sleep(wait);
        poll_fn(|task| {
            for place in 0..self.tries.len() {
                if let Poll::Ready(exchange) = self.tries[place].flight.reply.poll_unpin(task) {
                    return Poll::Ready(Event::Replied(self.tries.remove(place), exchange));
                }
            }
            if let Some(Poll::Ready(found)) =
                self.lookups.as_mut().map(|lookups| lookups.poll(task))
            {
                return Poll::Ready(Event::LookedUp(found));
            }
            if seat.is_evicted(task.waker()) {
                return Poll::Ready(Event::Evicted);
            }
            alarm.poll_unpin(task).map(|()| Event::Alarm)
        })
        .await
    }

    /// No more is expected of this server, so its other tries are closed.
    fn spend(&mut self, place: usize) {
        self.candidates.servers[place].is_spent = true;
        self.tries.retain(|attempt| attempt.place != place);
    }

    fn note_problem(&mut self, place: usize, problem: impl std::fmt::Display) {
        self.last_problem =
            Some(format!("{}: {problem}", self.candidates.servers[place].server.ip()));
    }

    fn note_error(&mut self, place: usize, error: &TransportError) {
        if let TransportError::Local(cause) = error {
            let text = format!("this resolver cannot send queries: {cause}");
            self.own_failure = Some(Failure::new(FailureKind::Local, text));
            // The server's earlier tries stay open.
            self.candidates.servers[place].is_spent = true;
        } else {
            self.has_unreachable = true;
            self.note_problem(place, error);
            if self.tls_name_of(place).is_some() {
                let server = self.candidates.servers[place].server;
                self.tls_problem = Some(format!("cannot use tls://{server}: {error}"));
            }
            self.spend(place);
        }
    }

    /// Returns the result, if this reply settles it.
    fn read(&mut self, place: usize, reply: &Reply, now: Now) -> Option<Result<Response>> {
        self.spend(place);
        let context = self.iteration.context;
        let zone = &self.candidates.delegation.zone;
        let candidate = &mut self.candidates.servers[place];
        let scrubber =
            Scrubber::new(reply, zone, now).routed(self.candidates.delegation.route.is_some());
        let meaning = match self.effort {
            Effort::Priming => scrubber.priming(),
            _ => scrubber.meaning(self.question, candidate.asked_as),
        };
        context.trace(|tracer| {
            let (kind, text) = meaning.describe(reply.rcode, zone);
            tracer.reply(candidate.server, self.question, kind, text);
        });
        match meaning {
            Meaning::Useful(response) => return Some(Ok(response)),
            Meaning::Doubtful(step) if self.effort == Effort::Tentative => {
                return Some(Ok(Response::Answer(vec![*step])));
            }
            _ if self.effort == Effort::Tentative => return Some(Err(self.failure())),
            Meaning::Doubtful(step) => {
                if self.doubtful.replace(step).is_none() {
                    self.seek_second_opinion();
                }
            }
            Meaning::Error => self.note_problem(place, format!("it said {}", reply.rcode)),
            // A forwarder may refuse one name and serve the next.
            Meaning::Lame if candidate.asked_as == Asked::Forwarder => {
                let problem = match reply.rcode {
                    ResponseCode::NoError => {
                        "it gave a referral; if it is an authority, use --stub-zone"
                    }
                    _ => "it refused",
                };
                self.note_problem(place, problem)
            }
            Meaning::Lame => {
                context.upstream.servers.note_lame(candidate.server, zone, now.monotonic());
                self.note_problem(place, "it is lame");
            }
            Meaning::Recursive => {
                context.upstream.servers.note_lame(candidate.server, zone, now.monotonic());
                candidate.asked_as = Asked::Resolver;
                candidate.lane = Lane::LastResort;
                candidate.is_spent = false;
                candidate.tries = 0;
            }
        }
        None
    }

    fn overloaded(&self) -> Failure {
        count(&self.iteration.context.upstream.counters.shed_by_zone);
        let text = format!("too many queries are waiting for the servers of {}", self.question);
        Failure::new(FailureKind::Overloaded, text)
    }

    fn failure(&mut self) -> Failure {
        if let Some(failure) = self.own_failure.take() {
            return failure;
        }
        let context = self.iteration.context;
        let is_waiting = self.candidates.servers.iter().any(|each| !each.is_spent)
            || self.lookups.as_ref().is_some_and(|lookups| !lookups.is_idle());
        let (kind, cause) = if is_waiting && self.effort == Effort::Full && self.pacing.fails_fast()
        {
            count(&context.upstream.counters.failed_fast);
            (FailureKind::NoReachableAuthority, Some("they have all stopped answering".into()))
        } else if is_waiting {
            (FailureKind::TimedOut, Some("timed out".into()))
        } else if self.candidates.servers.is_empty() {
            (FailureKind::NoAddress, Some("none has an address that can be used".into()))
        } else if self.has_unreachable {
            (FailureKind::NoReachableAuthority, self.last_problem.take())
        } else {
            (FailureKind::ServerFailure, self.last_problem.take())
        };
        let delegation = &self.candidates.delegation;
        let servers = match (delegation.is_forwarded(), delegation.zone.to_ascii()) {
            (true, _) if delegation.zone.is_root() => "forwarder".into(),
            (true, zone) => format!("forwarder of {zone}"),
            (false, zone) => format!("server of {zone}"),
        };
        let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        let mut failure =
            Failure::new(kind, format!("no {servers} answered {}{cause}", self.question));
        // The question is left out, since a long name would crowd the reason out of the reply.
        if let Some(problem) = self.tls_problem.take() {
            failure.error = ExtendedError::new(InfoCode::NetworkError, problem);
        }
        failure
    }
}
