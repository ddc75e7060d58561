//! Runs the fuzz targets through cargo-fuzz.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::packages;
use crate::shell::{Run, cargo, target_dir};

const SEEDS: &str = "fuzz/seeds";

/// With no `targets`, runs each in turn.
pub(crate) fn run(seconds: &str, targets: &[&str]) -> Result<()> {
    let seconds: u32 = seconds.parse().context("give the time for each target in seconds")?;
    packages::install(&["g++"])?;
    if cargo("fuzz --version").read().is_err() {
        cargo("install --locked cargo-fuzz").run()?;
    }
    let mut targets: Vec<String> = targets.iter().map(|&target| target.into()).collect();
    if targets.is_empty() {
        targets = fs::read_dir(SEEDS)?
            .flatten()
            .map(|seeds| seeds.file_name().display().to_string())
            .collect();
    }
    targets.iter().try_for_each(|target| fuzzer(target, seconds)?.run())
}

fn fuzzer(target: &str, seconds: u32) -> Result<Command> {
    let corpus = target_dir().join("fuzz/corpus").join(target);
    fs::create_dir_all(&corpus)?;
    // The parsers have no `unsafe`, so they need no sanitizer, and stable Rust will do.
    let mut fuzzer =
        cargo("fuzz run --sanitizer none --features libfuzzer --codegen-units 16 --target-dir");
    fuzzer.arg(target_dir().join("fuzz")).arg(target).arg(corpus).arg(format!("{SEEDS}/{target}"));
    fuzzer.args([
        "--",
        &format!("-max_total_time={seconds}"),
        "-timeout=10",
        "-print_final_stats=1",
    ]);
    Ok(fuzzer)
}
