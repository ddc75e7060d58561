//! Splits zone-file text (RFC 1035 §5.1) into records. It keeps comments, because Unbound and
//! Knot Resolver store a key's state in them, which is why a zone parser from a crate will not do.

use std::str::FromStr;

use hickory_proto::rr::{Name, RecordType};

use super::text::excerpt;
use super::{ParseError, fields};

#[derive(Debug)]
pub struct Record<'a> {
    pub line: usize,
    pub owner: Name,
    /// In upper case.
    pub record_type: String,
    pub rdata: Vec<&'a str>,
    pub comment: String,
}

/// One line, or several that parentheses join.
#[derive(Default)]
struct Entry<'a> {
    line: usize,
    indented: bool,
    words: Vec<&'a str>,
    comment: String,
}

pub fn records(text: &str) -> Result<Vec<Record<'_>>, ParseError> {
    let mut origin = Name::root();
    let mut records: Vec<Record<'_>> = Vec::new();
    for entry in entries(text)? {
        let at = ParseError::at(entry.line);
        match (entry.words.as_slice(), type_position(&entry), records.last_mut()) {
            ([directive, name], ..) if directive.eq_ignore_ascii_case("$ORIGIN") => {
                origin = fields::zone_name(name).map_err(at)?;
            }
            ([directive, ..], ..) if directive.eq_ignore_ascii_case("$TTL") => {}
            (words, Some(position), previous) => {
                let names_owner = position > 0 && !(entry.indented && is_ttl_or_class(words[0]));
                let owner = match previous {
                    _ if names_owner => absolute(words[0], &origin).map_err(at)?,
                    Some(previous) => previous.owner.clone(),
                    None => return Err(at("the record has no name; the root's is `.`".into())),
                };
                let record_type = words[position].to_ascii_uppercase();
                let rdata = words[position + 1..].to_vec();
                let Entry { line, comment, .. } = entry;
                records.push(Record { line, owner, record_type, rdata, comment });
            }
            // A mail program wrapped the line. The record's own checks catch anything else.
            ([rest], None, Some(previous)) if is_encoded(rest) && previous.comment.is_empty() => {
                previous.rdata.push(rest);
                previous.comment = entry.comment;
            }
            (words, None, _) => {
                let found = excerpt(&words.join(" "));
                return Err(at(format!("{found} is not a DNS record; correct or remove the line")));
            }
        }
    }
    Ok(records)
}

fn entries(text: &str) -> Result<Vec<Entry<'_>>, ParseError> {
    let (mut entries, mut entry, mut open) = (Vec::new(), Entry::default(), false);
    for (number, line) in (1..).zip(text.lines()) {
        if !open {
            let indented = line.starts_with(char::is_whitespace);
            entry = Entry { line: number, indented, ..Entry::default() };
        }
        // systemd's files, and people, also start comments with `#`.
        let (code, comment) = line.split_at(comment_start(line));
        entry.comment.push_str(comment);
        if let Some(last) = code.rfind(['(', ')']) {
            open = code[last..].starts_with('(');
        }
        let words = code.split(|c: char| c.is_whitespace() || matches!(c, '(' | ')' | '"'));
        entry.words.extend(words.filter(|word| !word.is_empty()));
        if !open && !entry.words.is_empty() {
            entries.push(std::mem::take(&mut entry));
        }
    }
    if open {
        return Err(ParseError::at(entry.line)(
            "`(` is never closed; is the file cut short?".into(),
        ));
    }
    Ok(entries)
}

/// `\#` is no comment: it starts data in the generic form of RFC 3597.
fn comment_start(line: &str) -> usize {
    let mut marks = line.match_indices([';', '#']).map(|(at, _)| at);
    marks.find(|&at| !line[..at].ends_with('\\')).unwrap_or(line.len())
}

/// The type follows an owner, a TTL and a class, each of which may be absent.
fn type_position(entry: &Entry<'_>) -> Option<usize> {
    let is_type = |word: &str| {
        let word = word.to_ascii_uppercase();
        word == "KEYDATA" || word == "TYPE65533" || RecordType::from_str(&word).is_ok()
    };
    if entry.indented && is_type(entry.words.first()?) {
        return Some(0);
    }
    let position = 1 + entry.words.iter().skip(1).position(|word| !is_ttl_or_class(word))?;
    (position <= 3 && is_type(entry.words[position])).then_some(position)
}

fn is_ttl_or_class(word: &str) -> bool {
    let is_ttl = word.starts_with(|c: char| c.is_ascii_digit())
        && word.chars().all(|c| c.is_ascii_digit() || "smhdwSMHDW".contains(c));
    is_ttl || word.eq_ignore_ascii_case("IN")
}

fn is_encoded(word: &str) -> bool {
    word.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '+' | '/' | '='))
}

fn absolute(name: &str, origin: &Name) -> Result<Name, String> {
    match name {
        "@" => Ok(origin.clone()),
        _ if name.ends_with('.') || origin.is_root() => fields::zone_name(name),
        _ => fields::zone_name(&format!("{name}.{}", origin.to_ascii())),
    }
}
