//! Resolves new names from a cold cache, over a network with delay, loss and dead servers.
//!
//! The load is light, so all contenders run at once, each in namespaces of its own.

mod authority;
mod link;
mod relay;
mod schedule;
mod score;
mod stub;
mod trace;
mod tree;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{ScopedJoinHandle, scope};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fastrand::Rng;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rootsentry_lab::{Daemon, Internet, Lab, Peer, Process, Wiring};
use tokio::sync::oneshot;

use self::authority::Authority;
use self::link::{Exchange, Link};
use self::relay::Relay;
use self::schedule::Query;
pub(crate) use self::score::Scores;
use self::stub::Reply;
use self::tree::Tree;
use crate::contender::Contender;
use crate::field::Plan;
use crate::harness;
use crate::report::Report;

const CONTENDERS: [Contender; 4] = [
    Contender::Sockets,
    Contender::Peer(Peer::Unbound),
    Contender::Peer(Peer::Bind),
    Contender::Peer(Peer::PowerDns),
];
/// Lets the last resolver to start finish starting, as the first has.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[group(id = "rough-network")]
#[command(next_help_heading = "The rough network")]
pub(crate) struct Args {
    /// Chooses the zones, the servers, the queries and the losses
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write every query, from the client and upstream, to this file as lines of JSON
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
}

/// One contender's namespaces, and its way to the servers.
struct Lane {
    contender: Contender,
    lab: Lab,
    link: Arc<Link>,
}

/// What one contender did.
struct Run {
    contender: Contender,
    /// In the order of the schedule.
    replies: Vec<Option<Reply>>,
    exchanges: Vec<Exchange>,
}

pub(crate) fn measure(args: &Args, plan: &Plan, report: &mut Report) -> Result<()> {
    harness::unpin()?;
    // The relays take two descriptors for each server and contender.
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;

    let mut rng = Rng::with_seed(args.seed);
    let tree = Tree::draw(&mut rng);
    let schedule = schedule::draw(&tree, &mut rng);
    eprintln!("Rough network: signing the zones of {} servers", tree.servers().count());
    let authority = Authority::start(&tree, &schedule);
    let lanes: Vec<Lane> =
        plan.admit(&CONTENDERS).map(|each| Lane::new(each, plan, args.seed)).collect();
    let mut relays = Vec::new();
    for lane in &lanes {
        relays.extend(Relay::open_all(&lane.lab, &tree, &lane.link).context("cannot open relays")?);
    }

    let (start, runs) = scope(|scope| {
        // Dropping the sender stops the relays, after a panic too.
        let (keep, stop) = oneshot::channel::<()>();
        let network = scope.spawn(|| authority.lab.server.enter(|| relay::run(relays, stop)));
        let raced = race(&lanes, &authority.internet, &schedule);
        drop(keep);
        join(network).context("a relay failed")?;
        raced
    })?;

    if let Some(path) = &args.trace {
        fs::write(path, trace::lines(&schedule, &runs, start))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let scores = Scores::of(args.seed, &schedule, &runs);
    report.goals.extend(scores.goals());
    report.rough = Some(scores);
    Ok(())
}

/// Starts the resolvers and asks them all at once. Also returns when the schedule began.
fn race(
    lanes: &[Lane],
    internet: &Internet,
    schedule: &[Query<'_>],
) -> Result<(Instant, Vec<Run>)> {
    let _resolvers: Vec<Process> =
        lanes.iter().map(|lane| lane.start_resolver(internet)).collect::<Result<_>>()?;
    eprintln!("Rough network: {} queries for each", schedule.len());
    let start = Instant::now() + SETTLING;
    let runs: Result<Vec<Run>> = scope(|scope| {
        let threads: Vec<_> =
            lanes.iter().map(|lane| scope.spawn(move || lane.run(schedule, start))).collect();
        threads.into_iter().map(join).collect()
    });
    Ok((start, runs?))
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Lane {
    fn new(contender: Contender, plan: &Plan, seed: u64) -> Self {
        let mut lab = Lab::new(Wiring::default());
        if let Contender::Baseline(_) = contender {
            lab.other_build = plan.baseline.clone();
        }
        Self { contender, lab, link: Arc::new(Link::new(seed)) }
    }

    fn start_resolver(&self, internet: &Internet) -> Result<Process> {
        eprintln!("Rough network: starting {}", self.contender.name());
        let Contender::Peer(peer) = self.contender else {
            fs::copy(&internet.hints, self.lab.path("root.hints"))?;
            fs::copy(&internet.anchors, self.lab.path("root.ds"))?;
            return Ok(Daemon::serve(&self.lab, "--workers 1").process);
        };
        // The lab turns this off. It is Unbound's default, and saves it upstream queries.
        let defaults = if peer == Peer::Unbound { "aggressive-nsec: yes" } else { "" };
        Ok(peer.setup(&self.lab, internet).with(defaults).start().process)
    }

    fn run(&self, schedule: &[Query<'_>], start: Instant) -> Result<Run> {
        let replies = stub::ask(&self.lab, schedule, start)
            .with_context(|| format!("cannot ask {}", self.contender.name()))?;
        Ok(Run { contender: self.contender, replies, exchanges: self.link.take_exchanges() })
    }
}
