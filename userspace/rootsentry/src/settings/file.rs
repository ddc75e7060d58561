//! Reads the TOML file, and lays the flags over it.

use std::path::Path;

use anyhow::{Result, anyhow};
use rootsentry_anchors::format::text;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use toml::{Table, Value};

use super::Settings;

pub(super) fn read(path: &Path, flags: &Settings) -> Result<Settings> {
    let text = text::read(path)?;
    let from_file: Settings = toml::from_str(&text)
        .map_err(|error| anyhow!("cannot use {}: {}", path.display(), explain(&text, &error)))?;
    let was_given = |(_, value): &(String, Value)| match value {
        Value::Boolean(set) => *set,
        Value::Array(items) => !items.is_empty(),
        _ => true,
    };
    let mut merged = Table::try_from(from_file)?;
    merged.extend(Table::try_from(flags)?.into_iter().filter(was_given));
    Ok(merged.try_into()?)
}

/// One line: where the mistake is and, for an unknown key, the nearest known one.
fn explain(text: &str, error: &toml::de::Error) -> String {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let line = before.matches('\n').count() + 1;
    let message = error.message().trim().replace('\n', "; ");
    // serde quotes the unknown key, and then every known one.
    let mut quoted = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field")
        && let Some(key) = quoted.next()
        && let Some(nearest) = quoted.min_by_key(|known| strsim::damerau_levenshtein(key, known))
    {
        return format!("line {line}: unknown key `{key}`; did you mean `{nearest}`?");
    }
    if message.starts_with("duplicate key") {
        return format!(
            "line {line}: {message}; give it once, and several values as [\"a\", \"b\"]"
        );
    }
    format!("line {line}: {message}")
}

/// Lets a list with one item be written without brackets.
pub(super) fn one_or_many<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let items = match Value::deserialize(deserializer)? {
        Value::Array(items) => items,
        one => vec![one],
    };
    let read = |item: Value| item.try_into().map_err(|error| D::Error::custom(error.message()));
    items.into_iter().map(read).collect()
}
