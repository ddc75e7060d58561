//! Sets rootsentry beside its peers, one core against one core. `docs/performance.md` gives the
//! method.

mod contender;
mod entrant;
mod generator;
mod harness;
mod programs;
mod report;
mod suites;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use report::Report;

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Args {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// How many times each contender runs; the medians are reported
    #[arg(long, default_value_t = 81, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one run, in milliseconds
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(100..=60_000))]
    millis: u64,
    /// Run only the contenders whose names contain this; repeat for several
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    /// Where to write the results
    #[arg(long, default_value = "target/bench.json")]
    json: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Nanoseconds a packet in each eBPF program
    Programs,
    /// PowerDNS Recursor with and without the filter
    Filter,
    /// Cached answers, beside Unbound, BIND, Knot Resolver and PowerDNS Recursor
    Cached,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let parts = if args.parts.is_empty() { Part::value_variants() } else { &args.parts };
    let plan = suites::Plan {
        rounds: args.rounds,
        duration: Duration::from_millis(args.millis),
        only: args.only.clone(),
    };
    let mut report = Report::new();
    for part in parts {
        match part {
            Part::Programs => report.programs = programs::measure()?,
            Part::Cached => suites::cached(&plan, &mut report)?,
            Part::Filter => suites::filter(&plan, &mut report)?,
        }
    }
    println!("{report}");
    std::fs::write(&args.json, serde_json::to_string_pretty(&report)?)
        .with_context(|| format!("cannot write {}", args.json.display()))?;
    println!("wrote {}", args.json.display());
    Ok(())
}
