//! Each path of `serve`, offered twice its peak.

use anyhow::Result;

use crate::contender::Contender::{self, *};
use crate::field::{Field, Plan};
use crate::report::Report;
use crate::workload::Workload;

pub(crate) const PATHS: [Contender; 4] = [Sockets, SocketsBehindXdp, Workers, KernelCache];

pub(crate) fn measure(plan: &Plan, report: &mut Report) -> Result<()> {
    let mut field = Field::enter(plan, &PATHS, Workload::Sentinel)?;
    field.race(report);
    field.overload(report);
    Ok(())
}
