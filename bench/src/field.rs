//! Who takes part in a comparison, and how they take turns.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use rootsentry_lab::Zone;

use crate::contender::Contender;
use crate::entrant::Entrant;
use crate::generator::Load;
use crate::report::{Pace, Report};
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

/// Contenders that are all up at once, each in a harness of its own. They take short turns, round
/// after round, so that the machine's drift hits all alike.
pub(crate) struct Field<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) workload: Workload,
    pub(crate) entrants: Vec<Entrant>,
}

impl<'a> Field<'a> {
    pub(crate) fn enter(
        plan: &'a Plan,
        contenders: &[Contender],
        workload: Workload,
    ) -> Result<Self> {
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

    pub(crate) fn race(&mut self, report: &mut Report) {
        // Some peers take longer than a short turn over one window of new names.
        let (duration, rounds) = match self.workload {
            Workload::Wildcard => (10 * self.plan.duration, self.plan.rounds.div_ceil(6)),
            _ => (self.plan.duration, self.plan.rounds),
        };
        self.take_turns(report, rounds, Load::closed(duration));
    }

    pub(crate) fn take_turns(&mut self, report: &mut Report, rounds: u32, load: Load) {
        let trial = (self.workload, Pace::Peak);
        self.rounds("peak rates", rounds, |entrant| {
            report.add(entrant.contender.name(), trial, entrant.sample(load))
        });
    }
}
