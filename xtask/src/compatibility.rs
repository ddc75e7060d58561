//! Checks that programs written against a release still compile: by comparing the exports, and by
//! compiling the release's own daemon, which also relies on what rustdoc does not show.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::exports::{self, Docs};
use crate::shell::{Run, cargo, command, target_dir, workspace_root};

/// The commit of each release.
const RELEASES: &[&str] = &["a30affb", "96154ed"];

pub(crate) fn check() -> Result<()> {
    let today = Docs::of_workspace(&workspace_root())?;
    // The second release has every export of the first.
    for release in &RELEASES[1..] {
        let docs = Docs::of_workspace(&unpack(release, "source", |line| line.into())?)?;
        exports::check_against(&docs, &today)
            .with_context(|| format!("the exports break with release {release}"))?;
    }
    exports::check_list(&today)?;
    RELEASES.iter().try_for_each(|release| {
        check_daemon(release)
            .with_context(|| format!("cannot build the daemon of release {release}"))
    })
}

fn check_daemon(release: &str) -> Result<()> {
    let workspace = unpack(release, "daemon", with_todays_libraries)?;
    cargo("check --quiet --target-dir").arg(target_dir()).current_dir(workspace).run()
}

/// Makes the daemon the workspace's only member.
fn with_todays_libraries(line: &str) -> String {
    match line.split_once(" = ") {
        Some(("members", _)) => "members = [\"userspace/rootsentry\"]".into(),
        _ => line.replace("path = \"", &format!("path = \"{}/", workspace_root().display())),
    }
}

/// Unpacks a release under the target directory, with `edit` applied to each line of its manifest.
fn unpack(release: &str, purpose: &str, edit: fn(&str) -> String) -> Result<PathBuf> {
    let manifest = (command("git", "show").arg(format!("{release}:Cargo.toml")).read())
        .context("this needs the project's history; run `git fetch --unshallow`")?;
    let workspace = target_dir().join("released").join(format!("{release}-{purpose}"));
    let archive = workspace.join("source.tar");
    fs::create_dir_all(&workspace)?;
    command("git", "archive --output").arg(&archive).arg(release).run()?;
    command("tar", "-xf").arg(&archive).arg("-C").arg(&workspace).run()?;

    // Cargo tells workspaces' members apart by name, version and relative path. With today's
    // version, it would take what it has built of one tree for the other's.
    let version = format!("version = \"0.0.0-{purpose}.g{release}\"");
    let lines: Vec<String> = (manifest.lines())
        .map(|line| if line.starts_with("version = ") { version.clone() } else { edit(line) })
        .collect();
    ensure!(lines.contains(&version), "release {release} has no version for its workspace");
    fs::write(workspace.join("Cargo.toml"), lines.join("\n"))?;
    // With today's versions, the dependencies have been checked already.
    fs::copy("Cargo.lock", workspace.join("Cargo.lock"))?;
    Ok(workspace)
}
