//! The `rootsentry` command.

mod control;
mod ctl;
mod daemon;
mod demo;
mod logging;
mod output;
mod settings;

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
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => demo::run(&args),
        Command::Filter(flags) => daemon::run(Role::Filter, flags),
        Command::Serve(flags) => daemon::run(Role::Serve, flags),
        Command::Ctl(args) => ctl::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("rootsentry: {error:#}");
        ExitCode::FAILURE
    })
}
