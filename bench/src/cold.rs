//! Names that are never asked twice. Each has its own record at the authority, and its own
//! signature, so that nothing cached can answer for it.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use rootsentry_lab::{Ask, Zone};
use rootsentry_sentinel::dns::{HEADER_LEN, TYPE_A};

use crate::authority::Authority;
use crate::check::{Due, Expect};
use crate::contender::Contender::{self, KernelCache};
use crate::field::{Field, Plan};
use crate::generator::Load;
use crate::report::{Goal, Pace, Report};
use crate::signer::Draft;
use crate::workload::{Queries, Workload, spell};

/// A turn has this many names for each of `--millis`.
const NAMES_A_MILLISECOND: u64 = 20;

pub(crate) fn measure(plan: &Plan, report: &mut Report, workload: Workload) -> Result<()> {
    let rounds = plan.rounds.div_ceil(2);
    let most_queries = NAMES_A_MILLISECOND * plan.duration.as_millis() as u64;
    // The warm-up starts with two single queries.
    let names = 2 + workload.warm_up() + u64::from(rounds) * most_queries;
    let zone = ColdNames::new(workload).zone(names.try_into()?)?;
    let contenders = [&Contender::PEERS[..], &[KernelCache]].concat();
    let mut field = Field::enter_with(plan, &contenders, workload, &[zone])?;

    let trial = (workload, Pace::Peak);
    let limit = Duration::from_millis(5 * most_queries);
    let load = Load { most_queries, is_polite: true, ..Load::closed(limit) };
    let mut fewest_fetches = f64::NAN;
    field.rounds("CPU for each reply", rounds, |entrant| {
        let sample = entrant.sample(load);
        fewest_fetches = fewest_fetches.min(sample.fetches_a_reply);
        report.add(entrant.contender.name(), trial, sample);
    });

    for (rivals, least) in
        [(&Contender::PEERS[..], 1.5), (&[Contender::Baseline(&KernelCache)], 0.95)]
    {
        let (name, ratio) = report.cpu_versus(KernelCache, rivals, workload);
        report.goals.push(Goal::at_least(name, ratio, least));
    }
    let name = format!("{}: the fewest fetches for each reply in any turn", workload.title());
    report.goals.push(Goal::at_least(name, fewest_fetches, 1.0));
    Ok(())
}

pub(crate) struct ColdNames {
    is_signed: bool,
    template: Vec<u8>,
    picked: u32,
}

impl ColdNames {
    pub(crate) fn new(workload: Workload) -> Self {
        // The AD bit asks the resolver to say that it has validated (RFC 6840 §5.7).
        let template = Ask::new(format!("00000000.{}", apex())).ad().edns(1232).wire();
        Self { is_signed: workload == Workload::ColdSigned, template, picked: 0 }
    }

    fn zone(&self, names: u32) -> Result<Zone> {
        let (apex, mut label) = (apex(), [0; 8]);
        let mut draft = Draft::new(&apex);
        for number in 1..=names {
            spell(number, &mut label);
            let owner = format!("{}.{apex}", str::from_utf8(&label)?);
            draft.add(&owner, TYPE_A, address(number).octets().into());
        }
        draft.finish(self.is_signed)
    }
}

impl Queries for ColdNames {
    fn pick(&mut self) -> u32 {
        self.picked += 1;
        self.picked
    }

    fn write(&self, number: u32, out: &mut [u8]) -> usize {
        out[..self.template.len()].copy_from_slice(&self.template);
        spell(number, &mut out[HEADER_LEN + 1..]);
        self.template.len()
    }

    fn due(&self, number: u32, _: Expect) -> Due {
        let address = Some(address(number).into());
        Due { rcode: 0, answers: 1, is_authentic: self.is_signed, address }
    }
}

fn apex() -> String {
    format!("cold.{}", Authority::PARENT)
}

/// In 198.18.0.0/15, which is for benchmarks (RFC 2544).
pub(crate) fn address(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + number % (1 << 17))
}
