//! Runs other programs.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub(crate) trait Run {
    /// Runs to the end, and fails unless the command succeeded.
    fn run(&mut self) -> Result<()>;
    /// The same, returning what it printed.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot start {}", line(self)))?;
        ensure!(status.success(), "`{}` failed with {status}", line(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.output().with_context(|| format!("cannot start {}", line(self)))?;
        ensure!(output.status.success(), "`{}` failed with {}", line(self), output.status);
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }
}

fn line(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

pub(crate) fn workspace_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("")
}

pub(crate) fn target_dir() -> PathBuf {
    workspace_root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

pub(crate) fn command(program: impl AsRef<OsStr>, args: &str) -> Command {
    let mut command = Command::new(program);
    command.args(args.split_whitespace());
    // `cargo run` describes xtask in these. Build scripts that watch them would run again.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

pub(crate) fn cargo(args: &str) -> Command {
    command("cargo", args)
}

pub(crate) fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

pub(crate) fn may_sudo() -> bool {
    command("sudo", "-v").stderr(Stdio::null()).status().is_ok_and(|status| status.success())
}

fn require_sudo() -> Result<()> {
    ensure!(may_sudo(), "network namespaces and eBPF need root; run this as root or set up sudo");
    Ok(())
}

pub(crate) fn as_root(program: impl AsRef<OsStr>) -> Result<Command> {
    if is_root() {
        return Ok(command(program, ""));
    }
    require_sudo()?;
    let mut sudo = command("sudo", "");
    sudo.arg(program);
    Ok(sudo)
}

/// A cargo command that builds as the user, and runs what it built as root.
pub(crate) fn cargo_as_root(args: &str) -> Result<Command> {
    let mut cargo = cargo("");
    if !is_root() {
        require_sudo()?;
        cargo.args([
            "--config",
            "target.'cfg(all())'.runner = 'sudo --preserve-env=SOAK_SECONDS,RANDOM_HOSTS'",
        ]);
    }
    cargo.args(args.split_whitespace());
    Ok(cargo)
}
