//! BIND's bind.keys and named.conf, in each spelling that it has had.

use super::text::excerpt;
use super::tokens::{Syntax, Token};
use super::{ParseError, fields};
use crate::Anchor;

pub(crate) const SYNTAX: Syntax = Syntax {
    comments: &[("#", "\n"), ("//", "\n"), ("/*", "*/")],
    quotes: &[("\"", "\"")],
    punctuation: "{};",
};
const BLOCKS: [&str; 5] =
    ["trusted-keys", "managed-keys", "dnssec-keys", "trust-anchors", "builtin-trust-anchors"];

pub(crate) fn opens_block(tokens: &[Token<'_>]) -> bool {
    matches!(tokens, [keyword, brace, ..] if brace.is("{") && BLOCKS.iter().any(|block| keyword.is(block)))
}

pub(crate) fn detect(text: &str) -> bool {
    SYNTAX.scan(text).0.windows(2).any(opens_block)
}

pub(crate) fn parse(text: &str) -> Result<Vec<Anchor>, ParseError> {
    let (tokens, outcome) = SYNTAX.scan(text);
    outcome?;
    let (mut anchors, mut rest) = (Vec::new(), tokens.as_slice());
    while let Some(start) = rest.windows(2).position(opens_block) {
        let end = rest[start..].iter().position(|token| token.is("}")).map(|len| start + len);
        let unclosed = || {
            ParseError::at(rest[start].line)("`{` is never closed; is the file cut short?".into())
        };
        let end = end.ok_or_else(unclosed)?;
        for entry in
            rest[start + 2..end].split(|token| token.is(";")).filter(|entry| !entry.is_empty())
        {
            anchors.push(anchor(entry).map_err(ParseError::at(entry[0].line))?);
        }
        rest = &rest[end..];
    }
    Ok(anchors)
}

fn anchor(entry: &[Token<'_>]) -> Result<Anchor, String> {
    let words: Vec<&str> = entry.iter().map(|token| token.text).collect();
    let zone = fields::zone_name(words[0])?;
    let material =
        match (words.get(1).map(|kind| kind.to_ascii_lowercase()).as_deref(), words.len()) {
            (Some("initial-key" | "static-key"), 6) => fields::dnskey(&zone, &words[2..])?,
            (Some("initial-ds" | "static-ds"), 6) => fields::ds(&words[2..])?,
            // trusted-keys has no word for the kind.
            (_, 5) => fields::dnskey(&zone, &words[1..])?,
            _ => {
                return Err(format!(
                    "{} is not a key or a DS; is a `;` missing?",
                    excerpt(&words.join(" "))
                ));
            }
        };
    Ok(Anchor::new(zone, material))
}
