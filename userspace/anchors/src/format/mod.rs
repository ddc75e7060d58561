//! Reads and writes trust anchor files. The content decides the format, never the name.

pub(crate) mod bind;
pub(crate) mod dnsmasq;
pub(crate) mod fields;
pub(crate) mod iana;
pub(crate) mod lua;
mod states;
pub mod text;
pub(crate) mod tokens;
mod write;
pub(crate) mod yaml;
pub(crate) mod zone;
pub mod zone_lexer;

use std::path::{Path, PathBuf};

pub(crate) use fields::material;
pub use fields::zone_name;
use jiff::Timestamp;
pub use write::Format;

use crate::Anchor;
use crate::configuration::{self, Configuration};

/// A real file holds a handful. The limit keeps a wrong file from costing time.
pub const MAX_ANCHORS: usize = 1000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    /// Line 0 stands for the whole file.
    #[error("{}{problem}", if *line == 0 { String::new() } else { format!("line {line}: ") })]
    Line { line: usize, problem: String },
    #[error("it holds no trust anchor; give a file with DS or DNSKEY records, such as root.key")]
    Empty,
    #[error("it holds more than {MAX_ANCHORS} keys; give a file with only the trust anchors")]
    TooMany,
}

impl ParseError {
    /// Attaches a line number to a problem.
    pub fn at(line: usize) -> impl Fn(String) -> Self {
        move |problem| Self::Line { line, problem }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(transparent)]
    Read(#[from] text::ReadError),
    #[error("cannot use {path}: {problem}")]
    Parse { path: PathBuf, problem: ParseError },
}

/// Reads every anchor in `text`. One bad line fails the whole, since a guess could trust a key
/// that the file's owner does not.
pub fn parse(text: &str, now: Timestamp) -> Result<Vec<Anchor>, ParseError> {
    let text = text::normalise(text);
    let anchors = match text.as_str() {
        text if iana::detect(text) => iana::parse(text, now),
        text if dnsmasq::detect(text) => dnsmasq::parse(text),
        text if bind::detect(text) => bind::parse(text),
        text if lua::detect(text) => lua::parse(text),
        text if yaml::detect(text) => yaml::parse(text),
        text => zone::parse(text, now),
    }?;
    match anchors.len() {
        0 => Err(ParseError::Empty),
        1..=MAX_ANCHORS => Ok(anchors),
        _ => Err(ParseError::TooMany),
    }
}

/// The anchors of a file, or of a validator's configuration with all that it includes.
pub fn read(path: &Path, now: Timestamp) -> Result<Vec<Anchor>, FileError> {
    read_whole(path, now).map(|configuration| configuration.anchors)
}

/// The same, with what else was learnt on the way. It is an error if there is no anchor.
pub fn read_whole(path: &Path, now: Timestamp) -> Result<Configuration, FileError> {
    configuration::of_file(path, now).outcome
}
