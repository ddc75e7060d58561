//! What the filter costs the validator behind it, and what its cache gains.

use std::time::Duration;

use anyhow::Result;
use rootsentry_lab::{Peer, Process};

use crate::contender::Contender::*;
use crate::field::{Field, Plan};
use crate::report::{Goal, Report};
use crate::workload::Workload;

pub(crate) fn cost(plan: &Plan, report: &mut Report) -> Result<()> {
    let (workers, kernel) = (FilteredPowerDns, KernelFilteredPowerDns);
    for (workload, goals) in [
        (Workload::Ordinary, &[(workers, 0.97), (kernel, 0.98)][..]),
        (Workload::Sentinel, &[(workers, 0.85), (kernel, 0.93)]),
        (Workload::OrdinaryOverTcp, &[(workers, 0.95)]),
    ] {
        let mut contenders = vec![BarePowerDns];
        contenders.extend(goals.iter().map(|(contender, _)| contender));
        contenders.push(PowerDnsBehindEmptyXdp);
        let mut field = Field::enter(plan, &contenders, workload)?;
        // The differences are small, so they need more rounds.
        (0..3).for_each(|_| field.race(report));
        for &(ours, least) in goals {
            let (name, ratio) = report.versus(ours, &[BarePowerDns], workload);
            report.goals.push(Goal::at_least(name, ratio, least));
        }
        let (name, ratio) = report.versus(PowerDnsBehindEmptyXdp, &[BarePowerDns], workload);
        report.goals.push(Goal::none(name, ratio));

        let filtered = field.entrants.iter().find(|entrant| entrant.contender == workers);
        if let Some(filtered) = filtered.filter(|_| workload == Workload::Sentinel) {
            at_rest(&filtered.running.processes[0], report);
        }
    }
    Ok(())
}

fn at_rest(daemon: &Process, report: &mut Report) {
    let (before, idle) = (daemon.cpu_time(), Duration::from_secs(5));
    std::thread::sleep(idle);
    let share = (daemon.cpu_time() - before).div_duration_f64(idle) * 100.0;
    report.goals.push(Goal::below("the idle filter's share of a core, %", share, 1.0));
    let memory = daemon.resident_bytes() as f64 / 1_048_576.0;
    report.goals.push(Goal::below("the filter's memory, MiB", memory, 32.0));
}

pub(crate) fn cache(plan: &Plan, report: &mut Report) -> Result<()> {
    let pairs = [
        [BarePowerDns, CachedPowerDns],
        [Peer(Peer::Dnsmasq), CachedDnsmasq],
        [Peer(Peer::Unbound), CachedUnbound],
    ];
    for workload in [Workload::Popular, Workload::PopularBehindVrrp] {
        Field::enter(plan, pairs.as_flattened(), workload)?.race(report);
        for [alone, behind] in pairs {
            let (name, ratio) = report.versus(behind, &[alone], workload);
            report.goals.push(Goal::at_least(name, ratio, 5.0));
        }
    }
    Ok(())
}
