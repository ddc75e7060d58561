//! Tables and JSON on standard output.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};
use comfy_table::{Table, presets};
use rootsentry_anchors::{RevokedTags, Summary, WithTags};
use serde::Serialize;

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub(crate) fn print(text: impl Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).add_rows(rows);
    if header.iter().any(|title| !title.is_empty()) {
        table.set_header(header);
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// The items with commas between them, or `none`.
pub(crate) fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

/// A value as it is spelled in JSON, without quotes.
pub(crate) fn word(value: impl Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_default().trim_matches('"').into()
}

pub(crate) fn time(time: Option<jiff::Timestamp>) -> String {
    time.map_or("-".into(), |time| format!("{time:.0}"))
}

/// A key's tag, and its other one if it is revoked.
pub(crate) fn key_tags(key_tag: u16, tags: Option<RevokedTags>) -> String {
    match tags {
        None => key_tag.to_string(),
        Some(tags) if key_tag == tags.revoked_key_tag => {
            format!("{key_tag} (was {})", tags.original_key_tag)
        }
        Some(tags) => format!("{key_tag} (revoked as {})", tags.revoked_key_tag),
    }
}

pub(crate) fn anchor_table(anchors: &[WithTags<Summary>]) -> String {
    let row = |WithTags { entry: anchor, tags, .. }: &WithTags<Summary>| {
        [
            anchor.zone.clone(),
            key_tags(anchor.key_tag, *tags),
            anchor.algorithm.to_string(),
            anchor.state.to_string(),
            if anchor.trusted { "yes" } else { "no" }.into(),
            time(anchor.since),
            time(anchor.hold_down_until),
        ]
    };
    let header = ["ZONE", "TAG", "ALGORITHM", "STATE", "TRUSTED", "SINCE", "HOLD-DOWN ENDS"];
    table(header, anchors.iter().map(row))
}

/// As a shell would need it.
pub(crate) fn quoted(text: &str) -> String {
    shlex::try_quote(text).map_or(text.into(), Into::into)
}
