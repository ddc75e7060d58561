//! The results, and the ratios that are drawn from them.

mod tables;

use std::fs;

use rootsentry_lab::Peer;
use serde::Serialize;

use crate::contender::Contender;
use crate::generator::{Load, Tally};
use crate::programs::Cost;
use crate::rough::Scores;
use crate::workload::Workload;

#[derive(Serialize)]
pub(crate) struct Report {
    version: u32,
    pub(crate) machine: String,
    /// Each with its version.
    peers: Vec<String>,
    pub(crate) programs: Vec<Cost>,
    series: Vec<Series>,
    pub(crate) rough: Option<Scores>,
    pub(crate) goals: Vec<Goal>,
}

/// One contender's runs of one workload, by round.
#[derive(Serialize)]
struct Series {
    contender: &'static str,
    workload: Workload,
    pace: Pace,
    samples: Vec<Sample>,
}

/// How hard a contender was pressed.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Pace {
    /// A closed loop.
    Peak,
    /// Half the fastest peer's peak, the same for all.
    Equal,
    /// Twice its own peak.
    Overload,
}

/// Which runs of a contender are meant.
pub(crate) type Trial = (Workload, Pace);

#[derive(Serialize)]
pub(crate) struct Sample {
    pub(crate) queries_a_second: f64,
    pub(crate) replies_a_second: f64,
    pub(crate) loss: f64,
    pub(crate) wrong: u64,
    pub(crate) p50_us: f64,
    pub(crate) p99_us: f64,
    /// All that the server's core was not idle.
    pub(crate) cpu_us_a_reply: f64,
    /// What the server's threads and the kernel's receive threads ran.
    pub(crate) task_us_a_reply: f64,
    /// The queries that reached the authority.
    pub(crate) fetches_a_reply: f64,
    pub(crate) memory_mib: f64,
}

impl Sample {
    /// What the generator alone can tell.
    pub(crate) fn of(tally: &Tally, load: Load) -> Self {
        Self {
            queries_a_second: tally.sent as f64 / load.duration.as_secs_f64(),
            replies_a_second: tally.rate,
            loss: tally.loss(),
            wrong: tally.wrong,
            p50_us: tally.latency_us(0.5),
            p99_us: tally.latency_us(0.99),
            cpu_us_a_reply: f64::NAN,
            task_us_a_reply: f64::NAN,
            fetches_a_reply: f64::NAN,
            memory_mib: f64::NAN,
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Goal {
    name: String,
    /// Not a number if a contender that it needs was left out.
    measured: f64,
    goal: String,
    met: bool,
}

impl Goal {
    pub(crate) fn at_least(name: impl Into<String>, measured: f64, least: f64) -> Self {
        Self { name: name.into(), measured, goal: format!(">= {least}"), met: measured >= least }
    }

    pub(crate) fn at_most(name: impl Into<String>, measured: f64, most: f64) -> Self {
        Self { name: name.into(), measured, goal: format!("<= {most}"), met: measured <= most }
    }

    /// A figure that is shown for comparison.
    pub(crate) fn none(name: impl Into<String>, measured: f64) -> Self {
        Self { name: name.into(), measured, goal: "none".into(), met: true }
    }

    pub(crate) fn below(name: impl Into<String>, measured: f64, limit: f64) -> Self {
        Self { name: name.into(), measured, goal: format!("< {limit}"), met: measured < limit }
    }
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = sorted(values);
    match values.len() {
        0 => f64::NAN,
        len => values[(len - 1) / 2].midpoint(values[len / 2]),
    }
}

/// The lower quartile over the turns. One stall of the machine sets the p99 of a whole turn, and
/// a virtual machine stalls in up to half of them, whatever runs there.
pub(crate) fn latency(samples: &[Sample], figure: fn(&Sample) -> f64) -> f64 {
    sorted(samples.iter().map(figure)).get(samples.len() / 4).copied().unwrap_or(f64::NAN)
}

impl Report {
    pub(crate) fn new() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        let model = cpus.lines().find(|line| line.starts_with("model name"));
        let model =
            model.and_then(|line| line.split_once(": ")).map_or("unknown CPU", |(_, name)| name);
        let machine = format!("{model}, Linux {}", read("/proc/sys/kernel/osrelease").trim());
        let peers = [Peer::Unbound, Peer::Bind, Peer::Knot, Peer::PowerDns, Peer::Dnsmasq];
        Self {
            version: 1,
            machine,
            peers: peers
                .map(|peer| format!("{} {}", Contender::Peer(peer).name(), peer.version()))
                .into(),
            programs: Vec::new(),
            series: Vec::new(),
            rough: None,
            goals: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, contender: &'static str, (workload, pace): Trial, sample: Sample) {
        match self.series.iter_mut().find(|series| series.is(contender, (workload, pace))) {
            Some(series) => series.samples.push(sample),
            None => self.series.push(Series { contender, workload, pace, samples: vec![sample] }),
        }
    }

    pub(crate) fn samples(&self, contender: Contender, trial: Trial) -> &[Sample] {
        let series = self.series.iter().find(|series| series.is(contender.name(), trial));
        series.map_or(&[], |series| &series.samples)
    }

    pub(crate) fn median(
        &self,
        contender: Contender,
        trial: Trial,
        figure: fn(&Sample) -> f64,
    ) -> f64 {
        median(self.samples(contender, trial).iter().map(figure))
    }

    pub(crate) fn peak(&self, contender: Contender, workload: Workload) -> f64 {
        self.median(contender, (workload, Pace::Peak), |sample| sample.replies_a_second)
    }

    pub(crate) fn fastest(&self, rivals: &[Contender], workload: Workload) -> Contender {
        rivals
            .iter()
            .copied()
            .max_by_key(|&rival| self.peak(rival, workload) as u64)
            .expect("a rival")
    }

    /// The one that needs the least CPU for each reply.
    fn cheapest(&self, rivals: &[Contender], workload: Workload) -> Contender {
        let cost = |rival| {
            let cost = self.median(rival, (workload, Pace::Peak), |sample| sample.task_us_a_reply);
            if cost.is_nan() { f64::INFINITY } else { cost }
        };
        rivals.iter().copied().min_by(|a, b| cost(*a).total_cmp(&cost(*b))).expect("a rival")
    }

    /// The wrong replies in all turns.
    pub(crate) fn wrong(&self) -> u64 {
        self.series.iter().flat_map(|series| &series.samples).map(|sample| sample.wrong).sum()
    }

    /// The ratio of our rate to that of the fastest of `rivals`, and its name.
    pub(crate) fn versus(
        &self,
        ours: Contender,
        rivals: &[Contender],
        workload: Workload,
    ) -> (String, f64) {
        let (rival, trial) = (self.fastest(rivals, workload), (workload, Pace::Peak));
        (
            format!("{}: {} / {}", workload.title(), ours.name(), rival.name()),
            self.ratio((ours, trial), (rival, trial), |sample| sample.replies_a_second),
        )
    }

    /// The ratio of the CPU that the cheapest of `rivals` needs to ours, and its name.
    pub(crate) fn cpu_versus(
        &self,
        ours: Contender,
        rivals: &[Contender],
        workload: Workload,
    ) -> (String, f64) {
        let (rival, trial) = (self.cheapest(rivals, workload), (workload, Pace::Peak));
        (
            format!("{}, CPU: {} / {}", workload.title(), rival.name(), ours.name()),
            self.ratio((rival, trial), (ours, trial), |sample| sample.task_us_a_reply),
        )
    }

    /// The median, over the latest rounds, of one figure against another from the same round.
    fn ratio(
        &self,
        ours: (Contender, Trial),
        theirs: (Contender, Trial),
        figure: fn(&Sample) -> f64,
    ) -> f64 {
        let [ours, theirs] =
            [ours, theirs].map(|(contender, trial)| self.samples(contender, trial).iter().rev());
        median(ours.zip(theirs).map(|(ours, theirs)| figure(ours) / figure(theirs)))
    }
}

impl Series {
    fn is(&self, contender: &str, trial: Trial) -> bool {
        self.contender == contender && (self.workload, self.pace) == trial
    }
}
