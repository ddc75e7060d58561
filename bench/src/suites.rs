//! The comparisons on names under a wildcard, from one client.

use anyhow::Result;
use rootsentry_lab::Peer;

use crate::contender::Contender::{self, *};
use crate::field::{Field, Plan};
use crate::generator::Load;
use crate::overload::PATHS;
use crate::report::{Goal, Pace, Report, Sample, latency, median};
use crate::workload::Workload;

pub(crate) fn cached(plan: &Plan, report: &mut Report) -> Result<()> {
    let all = [&Contender::PEERS[..], &PATHS, &[AfXdpReflector, XdpReflector]].concat();
    for workload in [Workload::Sentinel, Workload::Ordinary] {
        let mut field = Field::enter(plan, &all, workload)?;
        field.race(report);
        let peers = &Contender::PEERS[..];
        for (ours, rivals, least) in [
            (Sockets, peers, 1.0),
            (Workers, peers, 2.0),
            (KernelCache, peers, if workload == Workload::Ordinary { 8.0 } else { 5.0 }),
            (KernelCache, &[XdpReflector], 0.6),
        ] {
            let (name, ratio) = report.versus(ours, rivals, workload);
            report.goals.push(Goal::at_least(name, ratio, least));
        }
        if workload == Workload::Sentinel {
            field.compare_latency(report);
            field.overload(report);
        }
    }
    Ok(())
}

pub(crate) fn zipf(plan: &Plan, report: &mut Report) -> Result<()> {
    beside_peers(plan, report, Workload::Zipf, 3.0)?;
    let memory = |contender| {
        report.median(contender, (Workload::Zipf, Pace::Peak), |sample| sample.memory_mib)
    };
    let to_bind = memory(KernelCache) / memory(Peer(Peer::Bind));
    let ratio = memory(KernelCache) / memory(Peer(Peer::Unbound));
    report.goals.push(Goal::below("memory for a million names / Unbound's", ratio, 1.0));
    report.goals.push(Goal::at_most("memory for a million names / BIND's", to_bind, 1.0));
    Ok(())
}

pub(crate) fn tcp(plan: &Plan, report: &mut Report) -> Result<()> {
    let (workload, ours) = (Workload::OrdinaryOverTcp, [Sockets, KernelCache]);
    Field::enter(plan, &[&Contender::PEERS[..], &ours].concat(), workload)?.race(report);
    for ours in ours {
        let (name, ratio) = report.versus(ours, &Contender::PEERS, workload);
        report.goals.push(Goal::none(name, ratio));
    }
    Ok(())
}

pub(crate) fn encrypted(plan: &Plan, report: &mut Report, workload: Workload) -> Result<()> {
    let (peers, ours) = (Peer::ENCRYPTING.map(Peer), [Sockets, KernelCache]);
    Field::enter(plan, &[&peers[..], &ours].concat(), workload)?.race(report);
    for ours in ours {
        let (name, ratio) = report.versus(ours, &peers, workload);
        report.goals.push(Goal::at_least(name, ratio, 1.5));
        let (name, ratio) = report.cpu_versus(ours, &peers, workload);
        report.goals.push(Goal::none(name, ratio));
        // Well under 1, the generator was the limit.
        let busy = |sample: &Sample| sample.task_us_a_reply * sample.replies_a_second / 1e6;
        let name = format!("{}, share of its core used: {}", workload.title(), ours.name());
        report.goals.push(Goal::none(name, report.median(ours, (workload, Pace::Peak), busy)));
    }
    Ok(())
}

pub(crate) fn wildcard(plan: &Plan, report: &mut Report) -> Result<()> {
    beside_peers(plan, report, Workload::Wildcard, 2.0)
}

fn beside_peers(plan: &Plan, report: &mut Report, workload: Workload, least: f64) -> Result<()> {
    Field::enter(plan, &[&Contender::PEERS[..], &[KernelCache]].concat(), workload)?.race(report);
    let (name, ratio) = report.versus(KernelCache, &Contender::PEERS, workload);
    report.goals.push(Goal::at_least(name, ratio, least));
    Ok(())
}

/// Sets each of ours beside the same in the build of `--baseline`, wherever both have run.
pub(crate) fn beside_baseline(report: &mut Report) {
    use Workload::*;
    let over_udp = [Lifelike, Sentinel, Ordinary, Zipf, Wildcard, Popular, PopularBehindVrrp];
    let over_streams = [OrdinaryOverTcp, OrdinaryOverTls, OrdinaryOverHttps];
    for workload in over_udp.into_iter().chain(over_streams) {
        for &ours in Contender::WITH_BASELINES {
            let has_run =
                |each: &Contender| !report.samples(*each, (workload, Pace::Peak)).is_empty();
            if let Some(baseline) = ours.baseline().filter(has_run) {
                let (name, ratio) = report.versus(ours, &[baseline], workload);
                report.goals.push(Goal::at_least(name, ratio, 0.95));
            }
        }
    }
}

impl Field<'_> {
    fn compare_latency(&mut self, report: &mut Report) {
        let (trial, rival) =
            ((self.workload, Pace::Equal), report.fastest(&Contender::PEERS, self.workload));
        let load = Load {
            rate: Some(report.peak(rival, self.workload) / 2.0),
            ..Load::closed(self.plan.duration)
        };
        if load.rate.is_some_and(f64::is_nan) {
            return;
        }
        self.rounds("latency", self.plan.rounds.div_ceil(2), |entrant| {
            report.add(entrant.contender.name(), trial, entrant.sample(load))
        });
        for ours in Contender::OURS {
            let p99 = |contender| latency(report.samples(contender, trial), |sample| sample.p99_us);
            let ratio = p99(ours) / p99(rival);
            report.goals.push(Goal::below(
                format!("p99 at equal load: {} / {}", ours.name(), rival.name()),
                ratio,
                1.0,
            ));
            let p99 = |contender| report.median(contender, trial, |sample| sample.p99_us);
            let name = format!("median p99 at equal load: {} / {}", ours.name(), rival.name());
            let ratio = p99(ours) / p99(rival);
            report.goals.push(Goal::none(name, ratio));
        }
    }

    /// Each overloaded turn follows a turn at peak, and is offered twice what that delivered, or as
    /// much as the generator can send. The turns are long, since nothing is dropped until the
    /// queues have filled.
    pub(crate) fn overload(&mut self, report: &mut Report) {
        let (workload, closed) = (self.workload, Load::closed(5 * self.plan.duration));
        self.entrants.retain(|entrant| {
            PATHS.contains(&entrant.contender) || matches!(entrant.contender, Baseline(_))
        });
        let mut peaks: Vec<(Contender, f64)> = Vec::new();
        self.rounds("overload", self.plan.rounds.div_ceil(3), |entrant| {
            let peak = entrant.sample(closed).replies_a_second;
            let sample = entrant.sample(Load { rate: Some(2.0 * peak), ..closed });
            peaks.push((entrant.contender, peak));
            report.add(entrant.contender.name(), (workload, Pace::Overload), sample);
        });
        for ours in self.entrants.iter().map(|entrant| entrant.contender) {
            let over_peak = |rate: fn(&Sample) -> f64| {
                let own = peaks.iter().filter(|(contender, _)| *contender == ours);
                let turns = report.samples(ours, (workload, Pace::Overload)).iter().zip(own);
                median(turns.map(|(sample, (_, peak))| rate(sample) / peak))
            };
            let offered = over_peak(|sample| sample.queries_a_second);
            let delivered = over_peak(|sample| sample.replies_a_second);
            let name = format!("offered {offered:.1} x peak, delivered / peak: {}", ours.name());
            report.goals.push(Goal::at_least(name, delivered, 0.9));
        }
    }
}
