//! dnsmasq's `trust-anchor=ZONE,[CLASS,]TAG,ALGORITHM,DIGEST-TYPE,DIGEST`, among other options.

use super::{ParseError, fields};
use crate::Anchor;

/// The value, if the line is a `trust-anchor` option.
fn value(line: &str) -> Option<&str> {
    let (option, value) = uncommented(line).split_once('=')?;
    option.trim().trim_start_matches("--").eq_ignore_ascii_case("trust-anchor").then_some(value)
}

fn uncommented(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim()
}

pub(crate) fn detect(text: &str) -> bool {
    text.lines().any(|line| value(line).is_some())
}

pub(crate) fn parse(text: &str) -> Result<Vec<Anchor>, ParseError> {
    let is_wrapped_digest = |(_, line): &(usize, &str)| {
        let line = uncommented(line);
        !line.is_empty() && line.chars().all(|digit| digit.is_ascii_hexdigit())
    };
    let mut anchors = Vec::new();
    let mut lines = (1..).zip(text.lines()).peekable();
    while let Some((number, line)) = lines.next() {
        let Some(value) = value(line) else { continue };
        let mut fields: Vec<&str> = value.split(',').map(|f| f.trim().trim_matches('"')).collect();
        while let Some((_, rest)) = lines.next_if(is_wrapped_digest) {
            fields.push(uncommented(rest));
        }
        anchors.extend(anchor(&fields).map_err(ParseError::at(number))?);
    }
    Ok(anchors)
}

fn anchor(fields: &[&str]) -> Result<Option<Anchor>, String> {
    let (zone, ds) = match fields {
        [zone, class, ds @ ..] if class.eq_ignore_ascii_case("IN") => (zone, ds),
        [zone, ds @ ..] => (zone, ds),
        [] => return Ok(None),
    };
    let zone = fields::zone_name(zone)?;
    // A bare zone is a negative anchor, and trusts no key.
    if ds.is_empty() && !zone.is_root() {
        return Ok(None);
    }
    Ok(Some(Anchor::new(zone, fields::ds(ds)?)))
}
