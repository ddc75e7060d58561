//! The comparisons: who runs against whom, and the ratios that are drawn from them.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use rootsentry_lab::{Peer, Zone};

use crate::contender::Contender::{self, *};
use crate::entrant::Entrant;
use crate::generator::Load;
use crate::report::{Goal, Pace, Report, Sample, latency, median};
use crate::workload::Workload;

pub(crate) struct Plan {
    pub(crate) rounds: u32,
    pub(crate) duration: Duration,
    pub(crate) warm_up: Duration,
    pub(crate) only: Vec<String>,
    pub(crate) baseline: Option<PathBuf>,
}

impl Plan {
    /// Those of `contenders` that `--only` leaves, each of ours followed by its baseline.
    pub(crate) fn admit(&self, contenders: &[Contender]) -> impl Iterator<Item = Contender> {
        let is_wanted = |contender: &&Contender| {
            self.only.is_empty() || self.only.iter().any(|part| contender.name().contains(part))
        };
        contenders
            .iter()
            .filter(is_wanted)
            .flat_map(|&each| [Some(each), each.baseline().filter(|_| self.baseline.is_some())])
            .flatten()
    }
}

pub(crate) fn filter(plan: &Plan, report: &mut Report) -> Result<()> {
    let bare = BarePowerDns;
    for (workload, least) in
        [(Workload::Ordinary, 0.97), (Workload::Sentinel, 0.85), (Workload::OrdinaryOverTcp, 0.95)]
    {
        let mut field =
            Field::enter(plan, &[bare, FilteredPowerDns, PowerDnsBehindEmptyXdp], workload)?;
        // The differences are small, so they need more rounds.
        (0..3).for_each(|_| field.race(report));
        let (name, ratio) = versus(report, FilteredPowerDns, &[bare], workload);
        report.goals.push(Goal::at_least(name, ratio, least));
        let (name, ratio) = versus(report, PowerDnsBehindEmptyXdp, &[bare], workload);
        report.goals.push(Goal::none(name, ratio));

        let filtered = field.entrants.iter().find(|entrant| entrant.contender == FilteredPowerDns);
        let Some(filtered) = filtered.filter(|_| workload == Workload::Sentinel) else { continue };
        let (daemon, idle) = (&filtered.running.processes[0], Duration::from_secs(5));
        let before = daemon.cpu_time();
        std::thread::sleep(idle);
        let share = (daemon.cpu_time() - before).div_duration_f64(idle) * 100.0;
        report.goals.push(Goal::below("the idle filter's share of a core, %", share, 1.0));
        report.goals.push(Goal::below(
            "the filter's memory, MiB",
            daemon.resident_bytes() as f64 / 1_048_576.0,
            32.0,
        ));
    }
    Ok(())
}

pub(crate) fn cached(plan: &Plan, report: &mut Report) -> Result<()> {
    let all = [&Contender::PEERS[..], &Contender::OURS, &[AfXdpReflector, XdpReflector]].concat();
    for workload in [Workload::Sentinel, Workload::Ordinary] {
        let mut field = Field::enter(plan, &all, workload)?;
        field.race(report);
        let peers = &Contender::PEERS[..];
        for (ours, rivals, least) in [
            (Sockets, peers, 1.0),
            (Workers, peers, 2.0),
            (KernelCache, peers, 5.0),
            (KernelCache, &[XdpReflector], 0.6),
        ] {
            let (name, ratio) = versus(report, ours, rivals, workload);
            report.goals.push(Goal::at_least(name, ratio, least));
        }
        if workload == Workload::Sentinel {
            field.compare_latency(report);
            field.overload(report, Pace::Overload);
            field.entrants.iter().for_each(|entrant| entrant.harness.renice_receive_thread(10));
            field.overload(report, Pace::NicedOverload);
        }
    }
    Ok(())
}

pub(crate) fn zipf(plan: &Plan, report: &mut Report) -> Result<()> {
    beside_peers(plan, report, Workload::Zipf, 3.0)?;
    let memory = |contender| {
        report.median(contender, (Workload::Zipf, Pace::Peak), |sample| sample.memory_mib)
    };
    let ratio = memory(KernelCache) / memory(Peer(Peer::Unbound));
    report.goals.push(Goal::below("memory for a million names / Unbound's", ratio, 1.0));
    Ok(())
}

pub(crate) fn all_new(plan: &Plan, report: &mut Report) -> Result<()> {
    beside_peers(plan, report, Workload::AllNew, 2.0)
}

fn beside_peers(plan: &Plan, report: &mut Report, workload: Workload, least: f64) -> Result<()> {
    Field::enter(plan, &[&Contender::PEERS[..], &[KernelCache]].concat(), workload)?.race(report);
    let (name, ratio) = versus(report, KernelCache, &Contender::PEERS, workload);
    report.goals.push(Goal::at_least(name, ratio, least));
    Ok(())
}

/// Sets each of ours beside the same in the build of `--baseline`, wherever both have run.
pub(crate) fn beside_baseline(report: &mut Report) {
    use Workload::{AllNew, Ordinary, Sentinel, Zipf};
    for workload in [Sentinel, Ordinary, Zipf, AllNew] {
        for ours in Contender::OURS.into_iter().chain([FilteredPowerDns]) {
            let has_run =
                |each: &Contender| !report.samples(*each, (workload, Pace::Peak)).is_empty();
            if let Some(baseline) = ours.baseline().filter(has_run) {
                let (name, ratio) = versus(report, ours, &[baseline], workload);
                report.goals.push(Goal::at_least(name, ratio, 0.95));
            }
        }
    }
}

/// The ratio to the fastest of `rivals`, and its name.
fn versus(
    report: &Report,
    ours: Contender,
    rivals: &[Contender],
    workload: Workload,
) -> (String, f64) {
    let (rival, trial) = (report.fastest(rivals, workload), (workload, Pace::Peak));
    (
        format!("{}: {} / {}", workload.title(), ours.name(), rival.name()),
        report.rate_ratio((ours, trial), (rival, trial)),
    )
}

/// Contenders that are all up at once, each in a harness of its own. They take short turns, round
/// after round, so that the machine's drift hits all alike.
pub(crate) struct Field<'a> {
    plan: &'a Plan,
    workload: Workload,
    entrants: Vec<Entrant>,
}

impl<'a> Field<'a> {
    fn enter(plan: &'a Plan, contenders: &[Contender], workload: Workload) -> Result<Self> {
        Self::enter_with(plan, contenders, workload, &[])
    }

    /// Each entrant gets an authority for the `hosted` zones.
    pub(crate) fn enter_with(
        plan: &'a Plan,
        contenders: &[Contender],
        workload: Workload,
        hosted: &[Zone],
    ) -> Result<Self> {
        let entrants =
            plan.admit(contenders).map(|each| Entrant::warmed_up(each, workload, hosted, plan));
        Ok(Self { plan, workload, entrants: entrants.collect::<Result<_>>()? })
    }

    pub(crate) fn rounds(&mut self, what: &str, rounds: u32, mut turn: impl FnMut(&mut Entrant)) {
        eprintln!("{}: {what}, {rounds} rounds", self.workload.title());
        let progress = ProgressBar::new(rounds.into());
        progress.wrap_iter(0..rounds).for_each(|_| self.entrants.iter_mut().for_each(&mut turn));
        progress.finish_and_clear();
    }

    fn race(&mut self, report: &mut Report) {
        // Some peers take longer than a short turn over one window of new names.
        let (duration, rounds) = match self.workload {
            Workload::AllNew => (10 * self.plan.duration, self.plan.rounds.div_ceil(3)),
            _ => (self.plan.duration, self.plan.rounds),
        };
        let (trial, load) = ((self.workload, Pace::Peak), Load::closed(duration));
        self.rounds("peak rates", rounds, |entrant| {
            report.add(entrant.contender.name(), trial, entrant.sample(load))
        });
    }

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
        }
    }

    /// Each overloaded turn follows a turn at peak, and is offered twice what that delivered, or as
    /// much as the generator can send. The turns are long, since nothing is dropped until the
    /// queues have filled.
    fn overload(&mut self, report: &mut Report, pace: Pace) {
        let (workload, closed) = (self.workload, Load::closed(5 * self.plan.duration));
        self.entrants.retain(|entrant| Contender::OURS.contains(&entrant.contender));
        let mut peaks: Vec<(Contender, f64)> = Vec::new();
        self.rounds("overload", self.plan.rounds.div_ceil(3), |entrant| {
            let peak = entrant.sample(closed).replies_a_second;
            let sample = entrant.sample(Load { rate: Some(2.0 * peak), ..closed });
            peaks.push((entrant.contender, peak));
            report.add(entrant.contender.name(), (workload, pace), sample);
        });
        let note = if pace == Pace::NicedOverload { ", receive thread niced" } else { "" };
        for ours in Contender::OURS {
            let over_peak = |rate: fn(&Sample) -> f64| {
                let own = peaks.iter().filter(|(contender, _)| *contender == ours);
                let turns = report.samples(ours, (workload, pace)).iter().zip(own);
                median(turns.map(|(sample, (_, peak))| rate(sample) / peak))
            };
            let offered = over_peak(|sample| sample.queries_a_second);
            let delivered = over_peak(|sample| sample.replies_a_second);
            let name =
                format!("offered {offered:.1} x peak, delivered / peak: {}{note}", ours.name());
            report.goals.push(Goal::at_least(name, delivered, 0.9));
        }
    }
}
