//! A mix that is meant to resemble the traffic of an ISP's resolver.

mod mix;
mod names;

use anyhow::Result;
pub(crate) use mix::Mix;

use crate::contender::Contender::{self, KernelCache};
use crate::field::{Field, Plan};
use crate::generator::Load;
use crate::report::{Goal, Pace, Report};
use crate::workload::Workload::Lifelike;

/// A turn ends early after this many queries for each of `--millis`, so that new names last.
const QUERIES_A_MILLISECOND: u64 = 600;
/// Turns that are not measured, in which the caches of whole replies fill.
const LEAD_IN: u32 = 2;

pub(crate) fn measure(plan: &Plan, report: &mut Report) -> Result<()> {
    let rounds = plan.rounds.div_ceil(2);
    let most_queries = QUERIES_A_MILLISECOND * plan.duration.as_millis() as u64;
    let zones = Mix::zones(u64::from(LEAD_IN + rounds) * most_queries)?;
    let contenders = [&Contender::PEERS[..], &[KernelCache]].concat();
    let mut field = Field::enter_with(plan, &contenders, Lifelike, &zones)?;

    let load = Load { most_queries, is_polite: true, ..Load::closed(5 * plan.duration) };
    field.rounds("lead-in", LEAD_IN, |entrant| _ = entrant.sample(load));
    field.take_turns(report, rounds, load);

    let (name, ratio) = report.versus(KernelCache, &Contender::PEERS, Lifelike);
    report.goals.push(Goal::at_least(name, ratio, 3.0));
    let (name, ratio) = report.cpu_versus(KernelCache, &Contender::PEERS, Lifelike);
    report.goals.push(Goal::none(name, ratio));
    let samples = report.samples(KernelCache, (Lifelike, Pace::Peak)).iter();
    let fewest = samples.map(|sample| sample.fetches_a_reply).fold(f64::NAN, f64::min);
    let name = format!("{}: our fewest fetches for each reply in any turn", Lifelike.title());
    report.goals.push(Goal::at_least(name, fewest, 0.099));
    Ok(())
}
