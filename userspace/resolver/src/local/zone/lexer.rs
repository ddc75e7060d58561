//! Splits a zone file into entries, and those into words (RFC 1035 §5.1). Hickory's lexer gives no
//! line numbers, and the anchors' knows nothing of quoted strings.

use crate::local::source::{Place, Text};

/// As it was written, with its escapes but without the quotes around it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Word<'a> {
    pub(super) text: &'a str,
    pub(super) is_quoted: bool,
}

/// One line, or several that parentheses join. It has at least one word.
pub(super) struct Entry<'a> {
    pub(super) place: Place,
    /// If so, it has the owner of the entry before.
    pub(super) is_indented: bool,
    pub(super) words: Vec<Word<'a>>,
}

pub(super) fn entries(text: &Text) -> impl Iterator<Item = Result<Entry<'_>, (Place, String)>> {
    let mut lines = text.lines();
    std::iter::from_fn(move || {
        loop {
            let (place, line) = lines.next()?;
            let is_indented = line.starts_with(char::is_whitespace);
            let mut entry = Entry { place, is_indented, words: Vec::new() };
            match entry.fill(line, &mut lines) {
                Ok(()) if entry.words.is_empty() => {}
                outcome => return Some(outcome.map(|()| entry)),
            }
        }
    })
}

impl<'a> Entry<'a> {
    fn fill(
        &mut self,
        mut line: &'a str,
        lines: &mut impl Iterator<Item = (Place, &'a str)>,
    ) -> Result<(), (Place, String)> {
        let mut place = self.place;
        let mut depth = 0;
        loop {
            self.add_words(line, &mut depth).map_err(|problem| (place, problem.into()))?;
            if depth == 0 {
                return Ok(());
            }
            let unclosed = || (self.place, "`(` is never closed; is the file cut short?".into());
            (place, line) = lines.next().ok_or_else(unclosed)?;
        }
    }

    fn add_words(&mut self, line: &'a str, depth: &mut usize) -> Result<(), &'static str> {
        let mut rest = line.trim_start();
        // People also start comments with `#`. Further along a line that may be data.
        if rest.starts_with('#') {
            return Ok(());
        }
        while let Some(first) = rest.chars().next() {
            let after = &rest[first.len_utf8()..];
            rest = match first {
                ';' => break,
                '(' => {
                    *depth += 1;
                    after
                }
                ')' => {
                    *depth = depth.checked_sub(1).ok_or("`)` has no `(` before it")?;
                    after
                }
                // Word processors and web pages curl quotes.
                '"' | '“' | '”' => {
                    let (text, after) = quoted(after, first != '"')?;
                    self.words.push(Word { text, is_quoted: true });
                    after
                }
                _ => {
                    let (text, after) = rest.split_at(bare_len(rest)?);
                    self.words.push(Word { text, is_quoted: false });
                    after
                }
            }
            .trim_start();
        }
        Ok(())
    }
}

/// The first character that `ends` the text and is not escaped, with where it is.
fn find(text: &str, ends: impl Fn(char) -> bool) -> Option<(usize, char)> {
    let mut characters = text.char_indices();
    loop {
        match characters.next()? {
            (_, '\\') => _ = characters.next(),
            (at, character) if ends(character) => return Some((at, character)),
            _ => {}
        }
    }
}

/// What comes before the closing quote, and what comes after it.
fn quoted(text: &str, is_curled: bool) -> Result<(&str, &str), &'static str> {
    let (at, quote) = find(text, |character| character == '"' || is_curled && character == '”')
        .ok_or("a quote is not closed on its line; split a long text as ( \"one\" \"two\" )")?;
    Ok((&text[..at], &text[at + quote.len_utf8()..]))
}

fn bare_len(text: &str) -> Result<usize, &'static str> {
    match find(text, |character| character.is_whitespace() || "();\"".contains(character)) {
        // As in `alpn="h2,h3"` (RFC 9460 §2.1).
        Some((at, '"')) if text[..at].ends_with('=') => {
            Ok(text.len() - quoted(&text[at + 1..], false)?.1.len())
        }
        Some((at, _)) => Ok(at),
        None => Ok(text.len()),
    }
}
