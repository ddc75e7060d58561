//! The `rootsentry` command. It is a library only so that the fuzzers can reach into it.

mod addresses;
mod anchors;
mod check;
mod control;
mod ctl;
mod daemon;
mod demo;
mod logging;
mod manual;
mod measure;
mod metrics;
mod output;
mod permissions;
mod probe;
mod process;
mod settings;
mod signals;
mod state_dir;
mod validator;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use settings::{Role, Settings};

/// Tells the world which DNS root keys a resolver trusts (RFC 8509).
#[derive(Parser)]
#[command(version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the sentinel at work, on a private root that needs no network
    Demo(demo::Args),
    /// Make the validator on this host answer sentinel queries
    Filter(Settings),
    /// Run a validating resolver that answers sentinel queries
    Serve(Settings),
    /// Run `filter` or `serve`, as the settings say
    Run(Settings),
    /// Check the configuration and this host, and say what to do next
    Check(check::Args),
    /// Manage a running daemon
    Ctl(ctl::Args),
    /// Show or convert a trust anchor file
    #[command(subcommand)]
    Anchors(anchors::Action),
    /// Ask resolvers which root keys they trust
    Probe(probe::Args),
    /// Measure through browsers how many users a rollover would affect
    Measure(measure::Args),
    /// Count the key tags that validators signal in a packet capture (RFC 8145)
    Signals(signals::Args),
    /// Write the man pages and shell completions under a directory such as /usr/share
    #[command(hide = true)]
    Manual { share: PathBuf },
}

/// For fuzzing: whether the control socket would take `line` for a command.
#[doc(hidden)]
pub fn is_control_request(line: &[u8]) -> bool {
    control::server::parse(line).is_ok()
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    // The probe's codes 1 and 2 are findings, so its failures must not use them.
    let is_probe = std::env::args_os().nth(1).is_some_and(|command| command == "probe");
    let failure = if is_probe { probe::Readiness::NotTested.into() } else { ExitCode::FAILURE };
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        Err(error) if is_probe && error.use_stderr() => {
            return error.print().map_or(failure, |()| failure);
        }
        Err(error) => error.exit(),
    };
    let result = match command {
        Command::Demo(args) => demo::run(&args),
        Command::Filter(flags) => daemon::run(Some(Role::Filter), flags),
        Command::Serve(flags) => daemon::run(Some(Role::Serve), flags),
        Command::Run(flags) => daemon::run(None, flags),
        Command::Check(args) => check::run(args),
        Command::Manual { share } => manual::write(Cli::command(), &share),
        Command::Ctl(args) => ctl::run(args),
        Command::Anchors(action) => anchors::run(action),
        Command::Probe(args) => probe::run(&args),
        Command::Measure(args) => measure::run(args),
        Command::Signals(args) => signals::run(&args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("rootsentry: {error:#}");
        failure
    })
}
