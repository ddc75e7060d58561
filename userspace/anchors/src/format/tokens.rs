//! Splits the configuration languages of BIND and Lua into words, strings and punctuation.

use super::ParseError;

pub(crate) struct Syntax {
    /// Each comment's opening and closing. A longer opening comes before its own prefix.
    pub(crate) comments: &'static [(&'static str, &'static str)],
    pub(crate) quotes: &'static [(&'static str, &'static str)],
    pub(crate) punctuation: &'static str,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub(crate) line: usize,
    pub(crate) text: &'a str,
    pub(crate) quoted: bool,
}

impl Token<'_> {
    pub(crate) fn is(&self, word: &str) -> bool {
        !self.quoted && self.text.eq_ignore_ascii_case(word)
    }
}

impl Syntax {
    /// The tokens up to the first fault, and then the fault.
    pub(crate) fn scan<'a>(&self, mut rest: &'a str) -> (Vec<Token<'a>>, Result<(), ParseError>) {
        let (mut tokens, mut line) = (Vec::new(), 1);
        while let Some(first) = rest.chars().next() {
            let comment = self.comments.iter().find(|(open, _)| rest.starts_with(open));
            let len = if let Some((open, close)) =
                comment.or(self.quotes.iter().find(|(open, _)| rest.starts_with(open)))
            {
                let inside = &rest[open.len()..];
                let Some(end) = inside.find(close).or((*close == "\n").then_some(inside.len()))
                else {
                    let problem = format!("`{open}` is never closed; is the file cut short?");
                    return (tokens, Err(ParseError::Line { line, problem }));
                };
                tokens.extend(comment.is_none().then_some(Token {
                    line,
                    text: &inside[..end],
                    quoted: true,
                }));
                (open.len() + end + close.len()).min(rest.len())
            } else if first.is_whitespace() {
                first.len_utf8()
            } else {
                let ends_word = |c: char| {
                    c.is_whitespace() || self.punctuation.contains(c) || "\"'".contains(c)
                };
                let len = rest.find(ends_word).unwrap_or(rest.len()).max(first.len_utf8());
                tokens.push(Token { line, text: &rest[..len], quoted: false });
                len
            };
            line += rest[..len].matches('\n').count();
            rest = &rest[len..];
        }
        (tokens, Ok(()))
    }
}
