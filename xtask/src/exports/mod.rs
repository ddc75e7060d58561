//! Holds what the library crates export against each release, and against the committed list.
//!
//! A release's exports come from its own source, read by today's compiler. So no edit of the list
//! can hide a break, and a new compiler sees both sides alike.

mod docs;
mod names;
mod signature;
mod surface;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::{Context, Result, ensure};

pub(crate) use docs::Docs;
use surface::{Fact, Kind, Surface};

use crate::shell::workspace_root;

const LIST: &str = "xtask/exports.txt";
const HEADING: &str = "# What the library crates export. `cargo xtask list-exports` writes this; see docs/testing.md.";
/// The last version of rustdoc's format that the readers here were written against.
const KNOWN_FORMAT: u64 = 61;

pub(crate) fn write_list() -> Result<()> {
    Ok(fs::write(LIST, listing(&Docs::of_workspace(&workspace_root())?))?)
}

pub(crate) fn check_list(today: &Docs) -> Result<()> {
    let committed = fs::read_to_string(LIST).with_context(|| format!("cannot read {LIST}"))?;
    let names_only = today.format_version() > KNOWN_FORMAT;
    if names_only {
        eprintln!("xtask: rustdoc's format is a new one, so {LIST} was compared by names alone");
    }
    let differences = differences(&committed, &listing(today), names_only);
    ensure!(
        differences.is_empty(),
        "the exports differ from {LIST}:\n{}\nPut what only our own crates need in a module \
         `internal`. To offer it for good, run `cargo xtask list-exports` and commit the result.",
        differences.join("\n")
    );
    Ok(())
}

pub(crate) fn check_against(release: &Docs, today: &Docs) -> Result<()> {
    let breaks = breaks(release, today);
    ensure!(
        breaks.is_empty(),
        "\n{}\nKeep what was released, as a wrapper if need be. What only our own crates need \
         goes in a `#[doc(hidden)] pub mod internal`.",
        breaks.join("\n")
    );
    Ok(())
}

fn breaks(release: &Docs, today: &Docs) -> Vec<String> {
    let release = Surface::of(release, &BTreeSet::new());
    let today = Surface::of(today, &release.type_names);
    let mut breaks = Vec::new();
    for Fact { path, statement, kind } in release.facts.difference(&today.facts) {
        if matches!(kind, Kind::Promise | Kind::InferredPromise) {
            breaks.push(format!("  {path} has lost: {statement}"));
        }
    }
    for Fact { path, statement, kind } in today.facts.difference(&release.facts) {
        match kind {
            Kind::Demand if release.facts.iter().any(|fact| fact.path == *path) => {
                breaks.push(format!("  {path} now {statement}"));
            }
            Kind::Hidden => breaks.push(format!("  {path} is {statement} outside `internal`")),
            _ => {}
        }
    }
    breaks.extend(today.shown_internals.iter().map(|path| format!("  {path} is not hidden")));
    breaks
}

/// A line for each item.
fn listing(docs: &Docs) -> String {
    let mut items: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for Fact { path, statement, kind } in Surface::of(docs, &BTreeSet::new()).facts {
        if kind != Kind::InferredPromise {
            let is_alias = statement.starts_with("= rootsentry");
            let statement = if is_alias { statement } else { without_modules(&statement) };
            items.entry(path).or_default().push(statement);
        }
    }
    let mut listing = format!("{HEADING}\n");
    for (path, mut statements) in items {
        statements
            .sort_by_cached_key(|statement| (statement.starts_with("impl"), statement.clone()));
        listing += &format!("{path}: {}\n", statements.join("; "));
    }
    listing
}

/// Where the standard library and others define a type changes from one version to the next.
fn without_modules(statement: &str) -> String {
    let mut short = String::new();
    for piece in statement.split_inclusive("::") {
        let before = piece.strip_suffix("::").unwrap_or_default();
        let kept = before.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_');
        short += if kept.len() < before.len() { kept } else { piece };
    }
    short
}

fn differences(committed: &str, today: &str, names_only: bool) -> Vec<String> {
    let lines = |listing: &str| -> BTreeSet<String> {
        let name = |line: &str| line.split(": ").next().unwrap_or_default().into();
        listing.lines().map(|line| if names_only { name(line) } else { line.into() }).collect()
    };
    let (committed, today) = (lines(committed), lines(today));
    let gone = committed.difference(&today).map(|line| format!("- {line}"));
    gone.chain(today.difference(&committed).map(|line| format!("+ {line}"))).collect()
}
