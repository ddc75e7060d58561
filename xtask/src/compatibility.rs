//! Checks that programs written against a release still compile. Each release's own daemon stands
//! in for them, since it uses most of what the library crates export.

use std::fs;

use anyhow::{Context, Result};

use crate::shell::{Run, cargo, command, target_dir, workspace_root};

/// The commit of each release.
const RELEASES: &[&str] = &["a30affb"];

pub(crate) fn check() -> Result<()> {
    RELEASES.iter().try_for_each(|release| {
        check_one(release).with_context(|| format!("cannot build the daemon of release {release}"))
    })
}

fn check_one(release: &str) -> Result<()> {
    let manifest = (command("git", "show").arg(format!("{release}:Cargo.toml")).read())
        .context("this needs the project's history; run `git fetch --unshallow`")?;
    let workspace = target_dir().join("released").join(release);
    let archive = workspace.join("daemon.tar");
    fs::create_dir_all(workspace.join("daemon"))?;
    let daemon = format!("{release}:userspace/rootsentry");
    command("git", "archive --output").arg(&archive).arg(daemon).run()?;
    command("tar", "-xf").arg(&archive).arg("-C").arg(workspace.join("daemon")).run()?;

    fs::write(workspace.join("Cargo.toml"), with_todays_libraries(&manifest))?;
    fs::copy("Cargo.lock", workspace.join("Cargo.lock"))?;
    cargo("check --quiet --target-dir").arg(target_dir()).current_dir(workspace).run()
}

/// The release's workspace, with its daemon as the only member.
fn with_todays_libraries(manifest: &str) -> String {
    let here = format!("path = \"{}/", workspace_root().display());
    let lines = manifest.lines().map(|line| match line.split_once(" = ") {
        Some((key @ ("members" | "default-members"), _)) => format!("{key} = [\"daemon\"]\n"),
        _ => line.replace("path = \"", &here) + "\n",
    });
    lines.collect()
}
