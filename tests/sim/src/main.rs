//! Runs random scenarios until the time is up or one fails.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use rootsentry_sim::{Tally, check_seed};

/// Holds the resolver to its four laws, in random simulated internets.
#[derive(Parser)]
struct Options {
    /// How long to go on starting scenarios
    #[arg(long, default_value_t = 60)]
    seconds: u64,
    /// The first seed; the others count up from it [default: a fresh one]
    #[arg(long)]
    seed: Option<u64>,
    /// Stop after this many seeds, even if there is time left
    #[arg(long)]
    count: Option<u64>,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let first = options.seed.unwrap_or_else(|| fastrand::u64(..1 << 48));
    let started = Instant::now();
    let mut total = Tally::default();
    let mut passed = 0;
    while started.elapsed() < Duration::from_secs(options.seconds)
        && options.count.is_none_or(|count| passed < count)
    {
        match check_seed(first.wrapping_add(passed)) {
            Ok(tally) => total += tally,
            Err(report) => {
                println!("{report}\n\nfailed after {} seeds from {first}", passed + 1);
                return ExitCode::FAILURE;
            }
        }
        passed += 1;
    }
    println!("{passed} seeds from {first} passed: {total}");
    ExitCode::SUCCESS
}
