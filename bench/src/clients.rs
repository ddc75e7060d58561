//! Cached names from 500,000 clients, on a host whose routes keep changing.

use std::io::Write;
use std::process::Stdio;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rootsentry_lab::{CLIENT_V4, Lab};

use crate::contender::Contender::{self, KernelCache, Vouched};
use crate::entrant::Entrant;
use crate::field::{Field, Plan};
use crate::generator::Load;
use crate::report::{Goal, Pace, Report, Trial};
use crate::workload::Workload;

const TRIAL: Trial = (Workload::ManyClients, Pace::Peak);
/// Each client must pass the firewall once in this time, whether the load pauses or not. So ours
/// run without a pause for just this long, and pay for every client once.
const PERIOD: Duration = Duration::from_secs(30);
const LEAD_IN: Duration = Duration::from_secs(5);

pub(crate) fn measure(plan: &Plan, report: &mut Report) -> Result<()> {
    let (workload, _) = TRIAL;
    let mut peers = Field::enter(plan, &Contender::PEERS, workload)?;
    let mut ours = Field::enter(plan, &[KernelCache, Vouched], workload)?;
    let entrants = peers.entrants.iter().chain(&ours.entrants);
    let churns: Result<Vec<_>> = entrants.map(|each| Churn::start(&each.harness.lab)).collect();
    let churns = churns?;

    // The peers' turns come before, between and after, against the machine's drift.
    let rounds = plan.rounds.div_ceil(ours.entrants.len() as u32 + 1);
    let mut race = |report: &mut Report| {
        peers.take_turns(report, rounds, Load::closed(plan.duration));
    };
    race(report);
    for entrant in &mut ours.entrants {
        run_for_a_period(entrant, report);
        race(report);
    }
    churns.into_iter().try_for_each(Churn::stop)?;

    // A long run includes the machine's stalls, so it is set beside a mean, which does too.
    let mean = |contender| {
        let samples = report.samples(contender, TRIAL);
        samples.iter().map(|sample| sample.replies_a_second).sum::<f64>() / samples.len() as f64
    };
    let rival = report.fastest(&Contender::PEERS, workload);
    let baseline = Contender::Baseline(&KernelCache);
    let goals = [(KernelCache, rival, 5.0), (Vouched, rival, 5.0), (KernelCache, baseline, 0.95)]
        .map(|(ours, rival, least)| {
            let name = format!("{}: {} / {}", workload.title(), ours.name(), rival.name());
            Goal::at_least(name, mean(ours) / mean(rival), least)
        });
    report.goals.extend(goals);
    Ok(())
}

fn run_for_a_period(entrant: &mut Entrant, report: &mut Report) {
    let name = entrant.contender.name();
    eprintln!("{}: {name}, for {:?}", TRIAL.0.title(), LEAD_IN + PERIOD);
    entrant.sample(Load::closed(LEAD_IN));
    report.add(name, TRIAL, entrant.sample(Load::closed(PERIOD)));
}

/// Adds or removes a route that no client uses, twice a second.
struct Churn {
    keep: Sender<()>,
    thread: JoinHandle<Result<()>>,
}

impl Churn {
    fn start(lab: &Lab) -> Result<Self> {
        // One process makes all the changes, since starting one each time would stall the generator.
        let mut ip =
            lab.server.command("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn()?;
        let mut input = ip.stdin.take().context("`ip` has no input")?;
        let (keep, kept) = mpsc::channel();
        let thread = thread::spawn(move || {
            for verb in ["add", "delete"].iter().cycle() {
                if kept.recv_timeout(Duration::from_millis(500)) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                writeln!(input, "route {verb} 10.99.0.0/24 via {CLIENT_V4}")?;
            }
            drop(input);
            ensure!(ip.wait()?.success(), "`ip` failed");
            Ok(())
        });
        Ok(Self { keep, thread })
    }

    fn stop(self) -> Result<()> {
        drop(self.keep);
        let outcome = self.thread.join().map_err(|_| anyhow!("a thread panicked"))?;
        outcome.context("the routes did not keep changing")
    }
}
