//! Plays a scenario against a new resolver, and has each reply judged.

use std::net::{IpAddr, Ipv4Addr};
use std::panic::catch_unwind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rootsentry_resolver::Resolver;
use tokio::runtime::{Builder, Handle};
use tokio::time::{sleep, timeout};

use crate::dns::{Message, Time};
use crate::failure::{Cause, Failure};
use crate::internet::{Internet, VirtualClock, VirtualNetwork};
use crate::laws::{Judge, MAX_UPSTREAM_QUERIES, Violation};
use crate::scenario::{Query, Scenario, Step};
use crate::setup;
use crate::tally::Tally;

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Far longer than the resolver may take. This only ends a run that hangs.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);

impl Scenario {
    /// Runs until the first failure. The same scenario always has the same result.
    pub fn run(&self) -> Result<Tally, Failure> {
        let play = || {
            // The resolver draws on this thread's generator.
            fastrand::seed(0);
            let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
            runtime.expect("a runtime without I/O needs nothing").block_on(self.play())
        };
        catch_unwind(play).unwrap_or_else(|_| Err(Failure::panicked()))
    }

    async fn play(&self) -> Result<Tally, Failure> {
        let (registry, steps) = setup::first_zones(&self.steps)?;
        let mut internet = Internet::new(registry);
        let config = setup::config(self.mode, &internet);
        let trust = setup::trust(&mut internet);
        let internet = Arc::new(Mutex::new(internet));
        let clock = VirtualClock::start();
        let network = Arc::new(VirtualNetwork::new(Arc::clone(&internet), clock));
        let resolver =
            Resolver::with_world(config, trust, Handle::current(), network, Arc::new(clock));

        let mut run =
            Run { resolver, internet, clock, exhausted_at: None, tally: Tally::default() };
        for step in steps {
            run.take(step).await?;
        }
        let internet = run.internet.lock();
        Ok(Tally {
            upstream_queries: internet.upstream_queries,
            tampered_replies: internet.attacker.tampered_replies,
            ..run.tally
        })
    }
}

struct Run {
    resolver: Arc<Resolver>,
    internet: Arc<Mutex<Internet>>,
    clock: VirtualClock,
    exhausted_at: Option<Time>,
    tally: Tally,
}

impl Run {
    async fn take(&mut self, step: &Step) -> Result<(), Failure> {
        match step {
            Step::Change(change) => {
                let applied = self.internet.lock().apply(change, self.clock.time());
                applied.map_err(|why| Failure::invalid(step, why))
            }
            Step::Wait { seconds } => {
                sleep(Duration::from_secs((*seconds).into())).await;
                Ok(())
            }
            Step::Ask { queries, tamper } => {
                self.internet.lock().attacker.seed = *tamper;
                let verdict = self.ask(step, queries).await;
                self.internet.lock().attacker.seed = None;
                verdict
            }
        }
    }

    async fn ask(&mut self, step: &Step, queries: &[Query]) -> Result<(), Failure> {
        let asked_at = self.clock.time();
        let spent_before = self.internet.lock().upstream_queries;
        let replies = join_all(queries.iter().map(|query| self.reply_to(query))).await;

        let mut internet = self.internet.lock();
        internet.advance(self.clock.time());
        if internet.upstream_queries - spent_before >= MAX_UPSTREAM_QUERIES {
            self.exhausted_at = Some(self.clock.time());
        }
        let judge = Judge { exhausted_at: self.exhausted_at, ..internet.judge(asked_at) };
        for (query, reply) in queries.iter().zip(replies) {
            let reply = reply.map_err(|why| Failure::at(step, Cause::NoReply, why))?;
            judge.judge(query, &reply).map_err(|Violation { law, reason }| {
                Failure::at(step, Cause::Broke(law), format!("{reason}\ngot {reply}"))
            })?;
            self.tally.count(&reply);
        }
        Ok(())
    }

    async fn reply_to(&self, query: &Query) -> Result<Message, &'static str> {
        let message = Message {
            recursion_desired: true,
            // So that the reply has AD even without DO (RFC 6840 §5.7).
            authentic_data: true,
            checking_disabled: query.checking_disabled,
            dnssec_ok: query.dnssec_ok,
            ..Message::query(query.question.clone())
        };
        let reply = timeout(CLIENT_TIMEOUT, self.resolver.answer(&message.encode(), CLIENT)).await;
        let wire = reply.or(Err("the resolver hangs"))?.ok_or("the query was ignored")?;
        let reply = Message::decode(&wire).filter(|reply| reply.question == query.question);
        reply.ok_or("what came back is malformed")
    }
}
