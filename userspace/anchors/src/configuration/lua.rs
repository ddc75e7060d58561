//! Plays the anchor calls of PowerDNS Recursor's Lua configuration in order. The file is read,
//! never run, so a call whose effect depends on running it is an error.

use std::path::{Path, PathBuf};

use super::Error;
use super::details::RecursorBuild;
use super::reader::{Reader, at_line, in_file};
use crate::Anchor;
use crate::format::tokens::{Syntax, Token};
use crate::format::{ParseError, fields};

pub(super) const SYNTAX: Syntax = Syntax {
    comments: &[("--[[", "]]"), ("--[=[", "]=]"), ("--[==[", "]==]"), ("--", "\n")],
    quotes: &[("\"", "\""), ("'", "'"), ("[[", "]]"), ("[=[", "]=]"), ("[==[", "]==]")],
    punctuation: "(),;={}[]-",
};
pub(super) const CALLS: [&str; 6] =
    ["addTA", "addDS", "clearTA", "clearDS", "dofile", "readTrustAnchorsFromFile"];
/// These run code that may make any call.
const LOADERS: [&str; 4] = ["require", "load", "loadfile", "loadstring"];

#[derive(Default)]
pub(super) struct Script {
    /// The file of the last `readTrustAnchorsFromFile`, and whether the Recursor reads it again.
    anchor_file: Option<(PathBuf, bool)>,
    /// Whether a call has changed the root's anchors since.
    has_later_call: bool,
}

impl Script {
    /// Settles what becomes of the calls that follow `readTrustAnchorsFromFile`.
    pub(super) fn conclude(
        self,
        reader: &mut Reader,
        build: Option<&RecursorBuild>,
    ) -> Result<(), Error> {
        let Some((file, is_read_again)) = self.anchor_file else { return Ok(()) };
        if build.is_some_and(|build| build.reads_anchor_file_last) {
            return reader.replace_by_records(&file);
        }
        if build.is_some() && !is_read_again {
            reader.details.sole_anchor_file = None;
        } else if self.has_later_call {
            reader.details.uncertainty = Some(format!(
                "its Lua changes them after readTrustAnchorsFromFile, which holds only until it \
                 next reads {}; make the change in that file",
                file.display()
            ));
        }
        Ok(())
    }

    pub(super) fn include(&mut self, reader: &mut Reader, path: &Path) -> Result<(), Error> {
        reader.include(path, |reader, text, path| self.play(reader, text, path))
    }

    pub(super) fn play(
        &mut self,
        reader: &mut Reader,
        text: &str,
        path: &Path,
    ) -> Result<(), Error> {
        let (tokens, outcome) = SYNTAX.scan(text);
        outcome.map_err(in_file(path))?;
        // For each open block, whether it is within a function.
        let (mut blocks, mut may_have_left) = (Vec::new(), false);
        for (at, token) in tokens.iter().enumerate().filter(|(_, token)| !token.quoted) {
            let rest = &tokens[at + 1..];
            let is_in_function = blocks.last() == Some(&true);
            match token.text {
                "function" => blocks.push(true),
                "if" | "do" | "repeat" => blocks.push(is_in_function),
                "end" | "until" => _ = blocks.pop(),
                "return" | "goto" => may_have_left |= !is_in_function && !blocks.is_empty(),
                name if LOADERS.contains(&name)
                    && rest.first().is_some_and(|next| next.quoted || next.is("(")) =>
                {
                    let problem = format!("what `{name}` runs is not followed; use dofile('FILE')");
                    return Err(at_line(path, token.line, problem));
                }
                _ => {
                    let Some(call) = CALLS.into_iter().find(|call| token.is(call)) else {
                        continue;
                    };
                    let is_operand = tokens[..at].last().is_some_and(|t| t.is("and") || t.is("or"));
                    if !blocks.is_empty() || may_have_left || is_operand {
                        let problem = format!(
                            "whether this {call} runs depends on Lua code, which is not run; \
                             move it out of any condition, loop or function"
                        );
                        return Err(at_line(path, token.line, problem));
                    }
                    self.call(reader, call, rest, path, token.line)?;
                }
            }
        }
        Ok(())
    }

    fn call(
        &mut self,
        reader: &mut Reader,
        call: &str,
        rest: &[Token<'_>],
        path: &Path,
        line: usize,
    ) -> Result<(), Error> {
        let zone_name = |zone| fields::zone_name(zone).map_err(ParseError::at(line));
        let arguments = arguments(rest);
        match (call, arguments.as_deref()) {
            ("dofile", Some([file])) => return self.include(reader, file.as_ref()),
            ("readTrustAnchorsFromFile", Some([file, hours @ ..])) if hours.len() <= 1 => {
                (self.anchor_file, self.has_later_call) =
                    (Some((file.into(), hours != ["0"])), false);
                reader.clear(path, None);
                return reader.replace_by_records(file.as_ref());
            }
            ("addTA" | "addDS", Some([zone, ds])) => {
                let ds = fields::ds(&ds.split_whitespace().collect::<Vec<_>>());
                let ds = ds.map_err(|problem| at_line(path, line, problem))?;
                reader.add(path, zone_name(zone).map(|zone| vec![Anchor::new(zone, ds)]))?;
            }
            ("clearTA" | "clearDS", Some([])) => reader.clear(path, None),
            ("clearTA" | "clearDS", Some([zone])) => {
                reader.clear(path, Some(&zone_name(zone).map_err(in_file(path))?));
            }
            _ => {
                let problem = format!(
                    "{call} needs quoted strings, as in addTA('.', '20326 8 2 E06D…'), \
                     since the Lua is read and not run"
                );
                return Err(at_line(path, line, problem));
            }
        }
        if self.anchor_file.is_some() {
            self.has_later_call |= arguments.iter().flatten().next().is_none_or(|it| *it == ".");
            let warning = format!(
                "{call} follows readTrustAnchorsFromFile, so it is undone when PowerDNS Recursor \
                 next reads that file, which version 5.2 does at once; make the change in that file"
            );
            reader.warn(path, warning);
        }
        Ok(())
    }
}

/// The arguments that start `tokens`, if each is a literal.
fn arguments<'a>(tokens: &[Token<'a>]) -> Option<Vec<&'a str>> {
    let mut rest = match tokens {
        [only, ..] if only.quoted => return Some(vec![only.text]),
        [open, close, ..] if open.is("(") && close.is(")") => return Some(Vec::new()),
        [open, rest @ ..] if open.is("(") => rest,
        _ => return None,
    };
    let mut values = Vec::new();
    loop {
        let (value, after) = match rest {
            [name, open, value, close, after @ ..]
                if name.is("newDN") && open.is("(") && value.quoted && close.is(")") =>
            {
                (value, after)
            }
            [value, after @ ..] if value.quoted || value.text.parse::<u32>().is_ok() => {
                (value, after)
            }
            _ => return None,
        };
        values.push(value.text);
        match after {
            [close, ..] if close.is(")") => return Some(values),
            [comma, more @ ..] if comma.is(",") => rest = more,
            _ => return None,
        }
    }
}
