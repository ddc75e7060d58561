//! `rootsentry signals`: which sets of keys the validators in captures hold.

use std::fs::File;
use std::io::stdin;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use rootsentry_sentinel::signal::{KeySet, Report};
use rootsentry_survey::capture::Counter;

use crate::output::{self, list, print, print_json};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Files in pcap or pcapng form, plain or gzip, or - for standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The port that the queries go to
    #[arg(long, default_value_t = 53)]
    port: u16,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let mut counter = Counter::new(args.port);
    for file in &args.files {
        let mut read = || match file.as_os_str() == "-" {
            true => counter.add(stdin()),
            false => counter.add(File::open(file)?),
        };
        let extent = read().with_context(|| format!("cannot read {}", file.display()))?;
        if let Some(problem) = &extent.cut_short {
            eprintln!(
                "rootsentry: warning: {}: the capture is cut or damaged after {} packets, \
                 which are counted: {problem}",
                file.display(),
                extent.packets
            );
        }
    }
    let report = counter.report();
    if args.json { print_json(&report) } else { print(table(&report)) }?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn table(report: &Report) -> String {
    if report.sets.is_empty() {
        return "no key tag signals".into();
    }
    let row = |set: &KeySet| {
        let share = format!("{:.1}%", 100.0 * set.sources as f64 / report.sources as f64);
        [
            set.zone.clone(),
            list(&set.key_tags),
            set.sources.to_string(),
            share,
            set.queries.to_string(),
        ]
    };
    let table = output::table(
        ["ZONE", "KEY TAGS", "SOURCES", "SHARE", "QUERIES"],
        report.sets.iter().map(row),
    );
    match report.forgotten {
        0 => table,
        forgotten => format!("{table}\n\n{forgotten} older entries were dropped to bound memory."),
    }
}
