//! Plays a scenario against a new resolver, and has each reply judged.

use std::collections::{BTreeSet, HashMap};
use std::panic::catch_unwind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rootsentry_resolver::{Options, Resolver};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use crate::client::{Client, STUB_INTERVAL, STUB_TRIES};
use crate::dns::{Name, Question, Time};
use crate::failure::{Cause, Failure};
use crate::internet::{Internet, VirtualClock, VirtualNetwork};
use crate::laws::{Availability, Judge, MAX_UPSTREAM_QUERIES, Promise};
use crate::scenario::{Mode, Query, Scenario, Step};
use crate::setup;
use crate::tally::Tally;

/// For so long the resolver remembers that it could not reach a question's servers.
const UNREACHABLE_TTL: Duration = Duration::from_secs(1);

impl Scenario {
    /// Runs until the first failure. The same scenario always has the same result.
    pub fn run(&self) -> Result<Tally, Failure> {
        let play = || {
            let run = setup::runtime().block_on(Run::play(self, Options::default()))?;
            Ok(run.tally())
        };
        catch_unwind(play).unwrap_or_else(|_| Err(Failure::panicked()))
    }
}

pub(crate) struct Run {
    pub(crate) resolver: Arc<Resolver>,
    pub(crate) internet: Arc<Mutex<Internet>>,
    clock: VirtualClock,
    pub(crate) mode: Mode,
    exhausted_at: Option<Time>,
    /// The zones from which the last step fetched its answers.
    fresh_zones: BTreeSet<Name>,
    /// The end of the latest step in which each question got SERVFAIL.
    failed_at: HashMap<Question, Instant>,
    tally: Tally,
}

impl Run {
    pub(crate) async fn play(scenario: &Scenario, options: Options) -> Result<Self, Failure> {
        let (registry, steps) = setup::first_zones(&scenario.steps)?;
        let mut internet = Internet::new(registry);
        let config = setup::config(scenario.mode, &internet);
        let trust = setup::trust(&mut internet);
        let internet = Arc::new(Mutex::new(internet));
        let clock = VirtualClock::start();
        let network = Arc::new(VirtualNetwork::new(Arc::clone(&internet), clock));
        let resolver =
            Resolver::with_world(config, trust, Handle::current(), network, Arc::new(clock));
        resolver.set_options(options);

        let mut run = Self {
            resolver,
            internet,
            clock,
            mode: scenario.mode,
            exhausted_at: None,
            fresh_zones: BTreeSet::new(),
            failed_at: HashMap::new(),
            tally: Tally::default(),
        };
        run.take_all(steps).await?;
        Ok(run)
    }

    pub(crate) fn tally(&self) -> Tally {
        let internet = self.internet.lock();
        Tally {
            upstream_queries: internet.upstream_queries,
            unanswered_queries: internet.unanswered_queries,
            tampered_replies: internet.attacker.tampered_replies,
            ..self.tally
        }
    }

    pub(crate) async fn take_all(&mut self, steps: &[Step]) -> Result<(), Failure> {
        for step in steps {
            self.take(step).await?;
        }
        Ok(())
    }

    async fn take(&mut self, step: &Step) -> Result<(), Failure> {
        let outcome = match step {
            Step::Ask { queries, tamper } => {
                self.internet.lock().attacker.seed = *tamper;
                let verdict = self.ask(step, queries).await;
                self.internet.lock().attacker.seed = None;
                return verdict;
            }
            Step::Change(change) => self.internet.lock().apply(change, self.clock.time()),
            Step::Servers { target, condition } => {
                self.internet.lock().set_condition(target, *condition, self.clock.elapsed())
            }
            Step::Wait { seconds } => {
                sleep(Duration::from_secs((*seconds).into())).await;
                Ok(())
            }
        };
        self.fresh_zones.clear();
        self.internet.lock().toll.forget_silent_servers();
        outcome.map_err(|why| Failure::invalid(step, why))
    }

    async fn ask(&mut self, step: &Step, queries: &[Query]) -> Result<(), Failure> {
        let started = Instant::now();
        let asked_at = self.clock.time();
        let spent_before = self.internet.lock().upstream_queries;
        let is_troubled = self.internet.lock().links.are_troubled();
        // What background work has cost since the last step is no excuse for this one.
        self.internet.lock().toll.take();
        let tries = if is_troubled { STUB_TRIES } else { 1 };
        let client = Client::new(&self.resolver, 0);
        let outcomes = join_all(queries.iter().map(|query| client.keep_asking(query, tries))).await;

        let mut internet = self.internet.lock();
        internet.advance(self.clock.time());
        let spent = internet.upstream_queries - spent_before;
        if spent >= MAX_UPSTREAM_QUERIES {
            self.exhausted_at = Some(self.clock.time());
        }
        let toll = internet.toll.take();
        let judge = Judge { exhausted_at: self.exhausted_at, ..internet.judge(asked_at) };
        let availability = Availability {
            judge: &judge,
            links: &internet.links,
            is_forwarding: self.mode == Mode::Forwarding,
            asked_at: self.clock.elapsed() - started.elapsed(),
            toll,
            fresh_zones: &std::mem::take(&mut self.fresh_zones),
        };
        for (query, replies) in queries.iter().zip(outcomes) {
            let replies = replies.map_err(|why| Failure::at(step, Cause::NoReply, why))?;
            for reply in &replies {
                let verdict = judge.judge(query, &reply.message, self.clock.time_at(reply.at));
                verdict.map_err(|violation| Failure::broke(step, violation, &reply.message))?;
            }
            let answer = replies.iter().find(|reply| reply.is_answer());
            let outcome = &answer.unwrap_or(&replies[0]).message;
            self.tally.count(outcome);
            if !is_troubled {
                continue;
            }
            let answered_after = answer.map(|answer| answer.at - started);
            let failed_at = self.failed_at.get(&query.question);
            let has_just_failed = failed_at.is_some_and(|&at| started <= at + UNREACHABLE_TTL);
            let promise = availability.promise(&query.question, has_just_failed);
            if replies.iter().any(|reply| !reply.is_answer()) {
                self.failed_at.insert(query.question.clone(), Instant::now());
            }
            if let Some(promise) = promise {
                let verdict = promise.check(answered_after);
                verdict.map_err(|violation| Failure::broke(step, violation, outcome))?;
            }
            self.tally.promised += u64::from(promise.is_some());
            self.tally.promised_without_retry += u64::from(promise == Some(Promise::WithoutRetry));
            self.tally.not_promised += u64::from(promise.is_none());
            self.tally.retried += u64::from(answered_after >= Some(STUB_INTERVAL));
            // An answer from the cache has taught the resolver nothing about the servers.
            if answer.is_some_and(|answer| answer.at > started) {
                self.fresh_zones.extend(availability.zones(&query.question));
            }
        }
        Ok(())
    }
}
