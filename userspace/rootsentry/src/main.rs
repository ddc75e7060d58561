//! The `rootsentry` command.

mod anchors;
mod control;
mod ctl;
mod daemon;
mod demo;
mod logging;
mod metrics;
mod output;
mod settings;
mod signals;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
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
    /// Manage a running daemon
    Ctl(ctl::Args),
    /// Show or convert a trust anchor file
    #[command(subcommand)]
    Anchors(anchors::Action),
    /// Count the key tags that validators signal in a packet capture (RFC 8145)
    Signals(signals::Args),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => demo::run(&args),
        Command::Filter(flags) => daemon::run(Role::Filter, flags),
        Command::Serve(flags) => daemon::run(Role::Serve, flags),
        Command::Ctl(args) => ctl::run(args),
        Command::Anchors(action) => anchors::run(action),
        Command::Signals(args) => signals::run(&args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("rootsentry: {error:#}");
        ExitCode::FAILURE
    })
}
