//! A run that a test steers, for what the laws do not judge: exact times, upstream queries, many
//! clients, stale data, and servers that lie.

use std::net::Ipv4Addr;
use std::time::Duration;

use rootsentry_resolver::Options;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::client::{self, Client, Received};
use crate::dns::Rcode;
use crate::internet::{FORWARDER, Sent};
use crate::run::Run;
use crate::scenario::{Query, Scenario};
use crate::setup;

/// Time passes only within its methods. They panic on text that cannot be read, on a broken law,
/// and on a query that gets no reply.
///
/// ```
/// let mut sim = rootsentry_sim::Simulation::new("set a. 60 A 192.0.2.1\nask a. MX");
/// sim.play("servers . delay=200");
/// assert!(sim.ask("a. A").took.as_millis() >= 200);
/// ```
pub struct Simulation {
    run: Run,
    runtime: Runtime,
}

/// A query that is under way.
pub struct Pending(JoinHandle<client::Result<Reply>>);

#[derive(Clone, Debug)]
pub struct Reply {
    pub rcode: Rcode,
    /// It has AD.
    pub is_secure: bool,
    /// Of the A records in the answer section.
    pub addresses: Vec<Ipv4Addr>,
    /// The longest in any section.
    pub ttl: Option<u32>,
    /// The INFO-CODE (RFC 8914 §2).
    pub extended_error: Option<u16>,
    /// Its EXTRA-TEXT.
    pub reason: String,
    pub took: Duration,
}

impl Simulation {
    /// Plays `scenario` as [`crate::check`] does, and stays ready for more.
    #[track_caller]
    pub fn new(scenario: &str) -> Self {
        Self::with_options(scenario, Options::default())
    }

    #[track_caller]
    pub fn with_options(scenario: &str, options: Options) -> Self {
        let runtime = setup::runtime();
        let run = runtime.block_on(Run::play(&parse(scenario), options));
        Self { run: run.unwrap_or_else(|failure| panic!("{failure}")), runtime }
    }

    /// Plays more steps, under the laws.
    #[track_caller]
    pub fn play(&mut self, steps: &str) {
        if let Err(failure) = self.runtime.block_on(self.run.take_all(&parse(steps).steps)) {
            panic!("{failure}");
        }
    }

    pub fn upstream_queries(&self) -> u64 {
        self.run.tally().upstream_queries
    }

    /// The queries that the resolver has sent since the last call.
    pub fn take_sent(&self) -> Vec<Sent> {
        std::mem::take(&mut self.run.internet.lock().sent)
    }

    /// The address of a zone's first server, or else of the `forwarder`.
    #[track_caller]
    pub fn server(&self, apex: &str) -> Ipv4Addr {
        if apex == "forwarder" {
            return FORWARDER;
        }
        let apex = apex.parse().expect("a name");
        let internet = self.run.internet.lock();
        let zone = internet.history.registry.zones().find(|zone| zone.spec.apex == apex);
        zone.expect("a zone").servers[0]
    }

    /// Puts new options and negative anchors in force, as a reload does.
    #[track_caller]
    pub fn reload(&self, options: Options, insecure: &[&str]) {
        let mut internet = self.run.internet.lock();
        let mut trust = setup::trust(&mut internet);
        trust.insecure = insecure.iter().map(|zone| zone.parse().expect("a name")).collect();
        let config = setup::config(self.run.mode, &internet);
        self.run.resolver.update_with_options(config, options, trust);
    }

    pub fn wait(&self, duration: Duration) {
        self.runtime.block_on(async { sleep(duration).await });
    }

    /// Asks once, as client 0, and waits for the reply. No law judges it.
    #[track_caller]
    pub fn ask(&self, query: &str) -> Reply {
        self.receive(self.send(0, query))
    }

    /// `query` is written as on an `ask` line. Each `client` has an address of its own.
    #[track_caller]
    pub fn send(&self, client: u8, query: &str) -> Pending {
        let query: Query = query.parse().unwrap_or_else(|why| panic!("`{query}`: {why}"));
        let client = Client::new(&self.run.resolver, client);
        Pending(self.runtime.spawn(async move {
            let sent_at = Instant::now();
            Ok(Reply::new(&client.ask(&query).await?, sent_at))
        }))
    }

    #[track_caller]
    pub fn receive(&self, pending: Pending) -> Reply {
        let reply = self.runtime.block_on(pending.0).expect("the resolver does not panic");
        reply.unwrap_or_else(|why| panic!("no reply: {why}"))
    }
}

impl Reply {
    fn new(Received { message, at }: &Received, sent_at: Instant) -> Self {
        Self {
            rcode: message.rcode,
            is_secure: message.authentic_data,
            addresses: message.answer.iter().filter_map(|record| record.address()).collect(),
            ttl: message.records().map(|record| record.ttl).max(),
            extended_error: message.extended_error.as_ref().map(|(code, _)| *code),
            reason: message.extended_error.clone().unwrap_or_default().1,
            took: *at - sent_at,
        }
    }
}

#[track_caller]
fn parse(text: &str) -> Scenario {
    text.parse().unwrap_or_else(|problem| panic!("cannot read the scenario: {problem}"))
}
