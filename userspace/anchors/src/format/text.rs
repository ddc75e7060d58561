//! The one place where a user's file becomes text, however their editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub const MAX_FILE_LEN: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot read {path}: {cause}; check the path and its permissions")]
    Io { path: PathBuf, cause: io::Error },
    #[error("cannot use {0}: it is larger than 1 MiB; check that it is the right file")]
    TooLarge(PathBuf),
}

pub fn read(path: &Path) -> Result<String, ReadError> {
    let bytes = File::open(path)
        .and_then(|file| bytes_up_to(file, MAX_FILE_LEN))
        .map_err(|cause| ReadError::Io { path: path.into(), cause })?
        .ok_or_else(|| ReadError::TooLarge(path.into()))?;
    Ok(normalise(&decode(&bytes)))
}

/// `None` if the file is longer than `limit`.
pub(crate) fn bytes_up_to(file: File, limit: u64) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok((bytes.len() as u64 <= limit).then_some(bytes))
}

/// Decodes UTF-8 or UTF-16. What matters in our files is ASCII, so a legacy code page can only
/// spoil a comment, and UTF-16 without a byte-order mark shows by its zero bytes.
pub fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

/// Undoes what editors and web pages do to plain text, and keeps the line numbers.
pub fn normalise(text: &str) -> String {
    let plain = |character| match character {
        '\u{feff}' | '\u{200b}' | '\u{1a}' => None,
        '\r' => Some('\n'),
        '\u{a0}' | '\u{202f}' => Some(' '),
        '“' | '”' => Some('"'),
        '‘' | '’' => Some('\''),
        other => Some(other),
    };
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").chars().filter_map(plain).collect()
}

/// The start of `text`, fit for an error message.
pub fn excerpt(text: &str) -> String {
    let mut shown: String = text.chars().take(40).flat_map(char::escape_debug).collect();
    if text.chars().nth(40).is_some() {
        shown.push('…');
    }
    format!("`{shown}`")
}
