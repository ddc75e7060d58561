//! PowerDNS Recursor's Lua configuration. It is read, never run, so the calls need plain strings.

use super::tokens::{Syntax, Token};
use super::{ParseError, fields};
use crate::Anchor;

const SYNTAX: Syntax = Syntax {
    comments: &[("--[[", "]]"), ("--", "\n")],
    quotes: &[("\"", "\""), ("'", "'"), ("[[", "]]")],
    punctuation: "(),;",
};

#[derive(Clone, Copy)]
enum Call {
    Add,
    Clear,
    Include,
}

fn call(tokens: &[Token<'_>]) -> Option<Call> {
    let [name, bracket, ..] = tokens else { return None };
    let calls = [
        ("addTA", Call::Add),
        ("addDS", Call::Add),
        ("clearTA", Call::Clear),
        ("clearDS", Call::Clear),
        ("readTrustAnchorsFromFile", Call::Include),
    ];
    calls.into_iter().find(|(known, _)| name.is(known) && bracket.is("(")).map(|(_, call)| call)
}

pub(crate) fn detect(text: &str) -> bool {
    SYNTAX.scan(text).0.windows(2).any(|tokens| call(tokens).is_some())
}

pub(crate) fn parse(text: &str) -> Result<Vec<Anchor>, ParseError> {
    let (tokens, outcome) = SYNTAX.scan(text);
    outcome?;
    let mut anchors = Vec::new();
    for (start, token) in tokens.iter().enumerate() {
        if let Some(call) = call(&tokens[start..]) {
            apply(call, &tokens[start + 2..], &mut anchors).map_err(ParseError::at(token.line))?;
        }
        if anchors.len() > super::MAX_ANCHORS {
            return Err(ParseError::TooMany);
        }
    }
    Ok(anchors)
}

fn apply(call: Call, arguments: &[Token<'_>], anchors: &mut Vec<Anchor>) -> Result<(), String> {
    match (call, arguments) {
        (Call::Add, [zone, comma, ds, end, ..])
            if zone.quoted && comma.is(",") && ds.quoted && end.is(")") =>
        {
            let material = fields::ds(&ds.text.split_whitespace().collect::<Vec<_>>())?;
            anchors.push(Anchor::new(fields::zone_name(zone.text)?, material));
        }
        (Call::Clear, [end, ..]) if end.is(")") => anchors.clear(),
        (Call::Clear, [zone, end, ..]) if zone.quoted && end.is(")") => {
            let zone = fields::zone_name(zone.text)?;
            anchors.retain(|anchor| anchor.zone != zone);
        }
        (Call::Include, _) => {
            return Err("the anchors are in the file that this line names; give that one".into());
        }
        _ => {
            return Err("the call needs quoted strings, as in addTA('.', '20326 8 2 E06D…')".into());
        }
    }
    Ok(())
}
