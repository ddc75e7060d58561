//! The comparisons: who runs against whom, and the ratios that are drawn from them.

use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use rootsentry_lab::Peer;

use crate::contender::Contender;
use crate::entrant::Entrant;
use crate::report::{Goal, Report};
use crate::workload::Workload;

pub(crate) struct Plan {
    pub(crate) rounds: u32,
    pub(crate) duration: Duration,
    pub(crate) only: Vec<String>,
}

pub(crate) fn filter(plan: &Plan, report: &mut Report) -> Result<()> {
    let (bare, filtered) = (Contender::Peer(Peer::PowerDns), Contender::FilteredPowerDns);
    alternate(plan, &[bare, filtered], Workload::Ordinary, report)?;
    let entrants = alternate(plan, &[bare, filtered], Workload::Sentinel, report)?;
    for (workload, least) in [(Workload::Ordinary, 0.95), (Workload::Sentinel, 0.6)] {
        let name = format!("filtered / bare PowerDNS Recursor, {}", workload.title());
        report.goals.push(Goal::at_least(
            name,
            report.rate_ratio(filtered, &[bare], workload),
            least,
        ));
    }
    let memory = report.median(filtered, Workload::Sentinel, |sample| sample.memory_mib);
    report.goals.push(Goal::below("the filter's memory, MiB", memory, 32.0));

    let Some(entrant) = entrants.iter().find(|entrant| entrant.contender == filtered) else {
        return Ok(());
    };
    let (daemon, idle) = (&entrant.running.processes[0], Duration::from_secs(5));
    let before = daemon.cpu_time();
    std::thread::sleep(idle);
    let share = (daemon.cpu_time() - before).div_duration_f64(idle) * 100.0;
    report.goals.push(Goal::below("the idle filter's share of a core, %", share, 1.0));
    Ok(())
}

const PEERS: [Contender; 4] = [
    Contender::Peer(Peer::Unbound),
    Contender::Peer(Peer::Bind),
    Contender::Peer(Peer::Knot),
    Contender::Peer(Peer::PowerDns),
];

pub(crate) fn cached(plan: &Plan, report: &mut Report) -> Result<()> {
    for workload in [Workload::Sentinel, Workload::Ordinary] {
        alternate(plan, &[&PEERS[..], &[Contender::Sockets]].concat(), workload, report)?;
        let name = format!("sockets / fastest peer, {}", workload.title());
        report.goals.push(Goal::at_least(
            name,
            report.rate_ratio(Contender::Sockets, &PEERS, workload),
            1.0,
        ));
    }
    Ok(())
}

/// Gives each contender a harness of its own and runs them in short turns, round after round, so
/// that the machine's drift hits all alike.
fn alternate(
    plan: &Plan,
    contenders: &[Contender],
    workload: Workload,
    report: &mut Report,
) -> Result<Vec<Entrant>> {
    let is_wanted = |contender: &&Contender| {
        plan.only.is_empty() || plan.only.iter().any(|part| contender.name().contains(part))
    };
    let enter = |&contender: &Contender| Entrant::warmed_up(contender, workload);
    let mut entrants: Vec<Entrant> =
        contenders.iter().filter(is_wanted).map(enter).collect::<Result<_>>()?;
    let progress = ProgressBar::new(plan.rounds.into());
    eprintln!("{}: {} rounds", workload.title(), plan.rounds);
    for _ in progress.wrap_iter(0..plan.rounds) {
        for entrant in &mut entrants {
            report.add(entrant.contender, workload, entrant.sample(plan.duration));
        }
    }
    progress.finish_and_clear();
    Ok(entrants)
}
