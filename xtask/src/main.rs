//! Developer commands, run as `cargo xtask COMMAND`.

mod aarch64;
mod archive;
mod compatibility;
mod ebpf;
mod exports;
mod fuzz;
mod kernels;
mod package;
mod packages;
mod peers;
mod shell;

use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail};
use shell::{Run, cargo, cargo_as_root};

const USAGE: &str = "usage: cargo xtask COMMAND

  test [FILTER]                install the peers, then run every test
  test-kernels [ARGS]          test the data path on Debian's kernels, in QEMU; see its `--help`
  test-aarch64 [ARGS]          the same for aarch64, with pages of 4 and 16 KiB
  bench [ARGS]                 run the benchmarks; `bench --help` lists the choices
  sim [ARGS]                   run the simulated internet on fresh seeds; see `sim --help`
  hosts [ARGS]                 try the data path on random hosts; see `hosts --help`
  soak [SECONDS]               check every answer through all kinds of trouble [default: 600]
  fuzz [SECONDS [TARGET]...]   fuzz each parser for that long [default: 600]
  check-released               hold the libraries' exports against each release, and against their list
  list-exports                 rewrite that list, xtask/exports.txt
  package                      build the Debian package
  build-aarch64                cross-compile the daemon for aarch64
  build-ebpf [--check]         rebuild the committed eBPF objects, or check that they are current
  lint                         run rustfmt, clippy, and the linters of the other languages";

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match dispatch(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(args: &[&str]) -> Result<()> {
    std::env::set_current_dir(shell::workspace_root())?;
    match args {
        ["test", filter @ ..] => test(filter),
        ["test-kernels", args @ ..] => kernels::test_x86_64(args),
        ["test-aarch64", args @ ..] => kernels::test_aarch64(args),
        ["build-aarch64"] => aarch64::build(),
        ["bench", args @ ..] => bench(args),
        ["sim", args @ ..] => sim(args),
        ["hosts", args @ ..] => hosts(args),
        ["soak"] => soak("600"),
        ["soak", seconds] => soak(seconds),
        ["fuzz"] => fuzz::run("600", &[]),
        ["fuzz", seconds, targets @ ..] => fuzz::run(seconds, targets),
        ["check-released"] => compatibility::check(),
        ["list-exports"] => exports::write_list(),
        ["package"] => package(),
        ["build-ebpf"] => ebpf::build(),
        ["build-ebpf", "--check"] => ebpf::check(),
        ["lint"] => lint(),
        _ => bail!(USAGE),
    }
}

/// Builds every target at once, so that all commands share one set of dependency features.
fn build_release() -> Result<()> {
    peers::install()?;
    cargo("build --release --locked --workspace --bins --tests").run()
}

fn test(filter: &[&str]) -> Result<()> {
    build_release()?;
    package::assemble()?;
    model("test --locked --").args(filter).run()?;
    cargo_as_root("test --release --locked --workspace --no-fail-fast --")?.args(filter).run()
}

/// A cargo command for the model checker's workspace.
fn model(args: &str) -> Command {
    let mut cargo = cargo(args);
    cargo.current_dir("xdp-prog/model").env("CARGO_TARGET_DIR", shell::target_dir().join("model"));
    cargo
}

fn sim(args: &[&str]) -> Result<()> {
    cargo("run --release --locked --package rootsentry-sim --").args(args).run()
}

fn hosts(args: &[&str]) -> Result<()> {
    build_release()?;
    let tests = "test --release --locked --workspace --bins --tests -- random_hosts:: --nocapture";
    cargo_as_root(tests)?.env("RANDOM_HOSTS", args.join(" ")).run()
}

fn soak(seconds: &str) -> Result<()> {
    seconds.parse::<u32>().context("give the soak's length in seconds")?;
    build_release()?;
    let mut tests =
        cargo_as_root("test --release --locked --workspace --bins --tests -- soak:: --nocapture")?;
    tests.env("SOAK_SECONDS", seconds).run()
}

fn package() -> Result<()> {
    cargo("build --release --locked").run()?;
    println!("{}", package::assemble()?.display());
    Ok(())
}

fn bench(args: &[&str]) -> Result<()> {
    build_release()?;
    if args.is_empty() {
        cargo("bench --locked --workspace --bench sentinel").run()?;
    }
    shell::as_root(shell::target_dir().join("release/rootsentry-bench"))?.args(args).run()
}

fn lint() -> Result<()> {
    packages::install(&["g++", "shellcheck"])?;
    cargo("fmt --all --check").run()?;
    cargo("clippy --locked --workspace --all-targets --all-features -- -D warnings").run()?;
    let scripts = ["postinst", "prerm", "postrm"].map(|name| format!("packaging/debian/{name}"));
    shell::command("shellcheck", ".ci/run tests/kernels/init.sh")
        .args(["xtask/rustdoc-json.sh", "xtask/unpack-debian.sh"])
        .args(scripts)
        .run()?;
    model("fmt --check").run()?;
    model("clippy --locked --all-targets -- -D warnings").run()?;
    lint_scripts()?;
    ebpf::lint()
}

/// ESLint, and TypeScript's check of the JSDoc types.
fn lint_scripts() -> Result<()> {
    if shell::command("npm", "--version").read().is_err() {
        packages::install(&["npm"])?;
    }
    let npm = |args| shell::command("npm", args).current_dir("userspace/survey/web").run();
    npm("ci --no-audit --no-fund")?;
    npm("run lint")
}
