//! Sets rootsentry beside its peers, one core against one core. `docs/performance.md` gives the
//! method.

mod authority;
mod chart;
mod check;
mod clients;
mod cold;
mod contender;
mod crowd;
mod entrant;
mod external;
mod field;
mod filter;
mod generator;
mod harness;
mod http2;
mod lifelike;
mod overload;
mod programs;
mod report;
mod rough;
mod signer;
mod suites;
mod survey;
mod tcp;
mod workload;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use report::{Goal, Report};
use workload::Workload;

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Args {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// How many turns each contender gets; the medians are reported
    #[arg(long, default_value_t = 41, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one run, in milliseconds
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(100..=60_000))]
    millis: u64,
    /// Run only the contenders whose names contain this; repeat for several
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    /// Another build of rootsentry, to take turns beside this one
    #[arg(long, value_name = "BINARY")]
    baseline: Option<PathBuf>,
    /// Where to write the results
    #[arg(long, default_value = "target/bench.json")]
    json: PathBuf,
    /// Where to draw the chart
    #[arg(long, default_value = "target/bench.svg")]
    svg: PathBuf,
    /// The most seconds that one contender gets to fill its cache
    #[arg(long, default_value_t = 400, value_parser = clap::value_parser!(u64).range(1..=3600))]
    warm_up: u64,
    #[command(flatten)]
    external: external::Args,
    #[command(flatten)]
    rough: rough::Args,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Nanoseconds a packet in each eBPF program
    Programs,
    /// PowerDNS Recursor with and without the filter, over UDP and TCP
    Filter,
    /// PowerDNS Recursor, dnsmasq and Unbound with and without the filter's cache, directly and
    /// behind a VRRP gateway
    FilterCache,
    /// Many clients, types and zones, with one miss in ten
    Lifelike,
    /// Cached answers for 500,000 clients, while a route changes twice a second
    Clients,
    /// Cached answers over TCP
    Tcp,
    /// Cached answers over TLS
    Tls,
    /// Cached answers over HTTPS
    Https,
    /// Cached answers beside the peers and the reflectors, with latency and overload
    Cached,
    /// Only the overload of `cached`
    Overload,
    /// A Zipf mix over a million names, and the memory that they take
    Zipf,
    /// New names that can be made from a cached wildcard
    #[value(alias = "all-new")]
    Wildcard,
    /// Names that must each be fetched from an authority, unsigned and signed
    Cold,
    /// The first half of `cold`
    ColdUnsigned,
    /// The second half of `cold`
    ColdSigned,
    /// New names over a network with delay, loss, and dead servers and zones
    Rough,
    /// The probe, the measurement site and its report
    Survey,
}

fn locate(binary: &Path) -> Result<PathBuf> {
    binary.canonicalize().with_context(|| format!("cannot find the baseline {}", binary.display()))
}

fn main() -> Result<()> {
    let args = Args::parse();
    let mut parts = args.parts.clone();
    if parts.is_empty() {
        parts.extend(Part::value_variants());
        parts
            .retain(|part| !matches!(part, Part::ColdUnsigned | Part::ColdSigned | Part::Overload));
    }
    let plan = field::Plan {
        rounds: args.rounds,
        duration: Duration::from_millis(args.millis),
        only: args.only.clone(),
        baseline: args.baseline.as_deref().map(locate).transpose()?,
        warm_up: Duration::from_secs(args.warm_up),
    };
    let mut report = Report::new();
    let (start, stolen) = (Instant::now(), harness::stolen_time());
    let is_external = external::measure(&args.external, &plan, &mut report)?;
    for part in parts.iter().filter(|_| !is_external) {
        let began = Instant::now();
        match part {
            Part::Programs => report.programs = programs::measure()?,
            Part::Cached => suites::cached(&plan, &mut report)?,
            Part::Overload => overload::measure(&plan, &mut report)?,
            Part::Zipf => suites::zipf(&plan, &mut report)?,
            Part::Wildcard => suites::wildcard(&plan, &mut report)?,
            Part::Cold => {
                cold::measure(&plan, &mut report, Workload::ColdUnsigned)?;
                cold::measure(&plan, &mut report, Workload::ColdSigned)?;
            }
            Part::ColdUnsigned => cold::measure(&plan, &mut report, Workload::ColdUnsigned)?,
            Part::ColdSigned => cold::measure(&plan, &mut report, Workload::ColdSigned)?,
            Part::Rough => rough::measure(&args.rough, &plan, &mut report)?,
            Part::Survey => survey::measure(&mut report)?,
            Part::Filter => filter::cost(&plan, &mut report)?,
            Part::FilterCache => filter::cache(&plan, &mut report)?,
            Part::Lifelike => lifelike::measure(&plan, &mut report)?,
            Part::Clients => clients::measure(&plan, &mut report)?,
            Part::Tls => suites::encrypted(&plan, &mut report, Workload::OrdinaryOverTls)?,
            Part::Https => suites::encrypted(&plan, &mut report, Workload::OrdinaryOverHttps)?,
            Part::Tcp => suites::tcp(&plan, &mut report)?,
        }
        eprintln!("{part:?} took {:.0?}", began.elapsed());
    }
    suites::beside_baseline(&mut report);
    report.goals.push(Goal::at_most("wrong replies", report.wrong() as f64, 0.0));
    let share = (harness::stolen_time() - stolen).div_duration_f64(start.elapsed()) * 100.0;
    report.goals.push(Goal::none("time lost to the hypervisor, which blurs all else, %", share));
    println!("{report}");
    let files = [
        (&args.json, Some(serde_json::to_string_pretty(&report)?)),
        (&args.svg, chart::draw(&report)),
    ];
    for (path, text) in files.into_iter().filter_map(|(path, text)| Some((path, text?))) {
        std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        println!("wrote {}", path.display());
    }
    Ok(())
}
