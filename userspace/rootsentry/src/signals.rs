//! `rootsentry signals`: which sets of keys the validators in a capture hold.

use std::fs::File;
use std::io::{Read, stdin};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use rootsentry_sentinel::signal::{KeySet, Report};
use rootsentry_survey::capture;

use crate::output::{self, list, print, print_json};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A pcap or pcapng file, or - for standard input
    file: PathBuf,
    /// The port that the queries go to
    #[arg(long, default_value_t = 53)]
    port: u16,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let read = || {
        let input: Box<dyn Read> = if args.file.as_os_str() == "-" {
            Box::new(stdin())
        } else {
            Box::new(File::open(&args.file)?)
        };
        capture::read(input, args.port)
    };
    let capture = read().with_context(|| format!("cannot read {}", args.file.display()))?;
    if let Some(problem) = &capture.cut_short {
        eprintln!(
            "rootsentry: warning: the capture is cut or damaged after {} packets: {problem}",
            capture.packets
        );
    }
    if args.json { print_json(&capture.report) } else { print(table(&capture.report)) }?;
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
