//! A user's file as lines of text, however it was saved, and what is wrong or doubtful in it.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rootsentry_anchors::format::text;

use super::LocalNamesError;

/// Several times the largest published block list.
const MAX_FILE_LEN: u64 = 256 << 20;
/// Any more are only counted.
const MAX_DOUBTS: usize = 10;

/// A line of one of the [`Sources`]. Line 0 stands for the whole file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    file: u32,
    line: u32,
}

pub(super) struct Text {
    text: String,
    /// It is neither UTF-8 nor UTF-16, so what is not ASCII is a guess.
    pub(super) is_legacy: bool,
    pub(super) place: Place,
}

impl Text {
    fn decode(bytes: Vec<u8>, place: Place) -> Self {
        let is_utf16 = matches!(
            bytes[..],
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=0x7f, 0, ..] | [0, 1..=0x7f, ..]
        );
        let (mut text, is_legacy) = if is_utf16 {
            (text::decode(&bytes), false)
        } else {
            match String::from_utf8(bytes) {
                Ok(text) => (text, false),
                Err(error) => (from_windows_1252(error.as_bytes()), true),
            }
        };
        // Byte-order marks, also from files that were joined, and other marks that cannot be seen.
        if !text.is_ascii() || text.as_bytes().contains(&0x1a) {
            text.retain(|character| !matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}'));
        }
        if text.as_bytes().contains(&b'\r') {
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
        }
        Self { text, is_legacy, place }
    }

    pub(super) fn lines(&self) -> impl Iterator<Item = (Place, &str)> {
        (1..).zip(self.text.lines()).map(|(line, text)| (Place { line, ..self.place }, text))
    }
}

/// Keeps whatever is valid UTF-8, since one editor may have added to another's file.
fn from_windows_1252(bytes: &[u8]) -> String {
    let character = |&byte: &u8| match byte {
        0x93 => '“',
        0x94 => '”',
        0xa0.. => char::from(byte),
        _ => char::REPLACEMENT_CHARACTER,
    };
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(character));
    }
    text
}

/// The files that have been read.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Sources {
    paths: Vec<PathBuf>,
    doubts: Vec<String>,
    unlisted_doubts: usize,
}

impl Sources {
    pub(super) fn open(&mut self, path: &Path) -> Result<Text, LocalNamesError> {
        let bytes =
            read(path).map_err(|cause| LocalNamesError::Read { path: path.into(), cause })?;
        let place = Place { file: self.paths.len() as u32, line: 0 };
        self.paths.push(path.into());
        if bytes.len() as u64 > MAX_FILE_LEN {
            let problem = "it is larger than 256 MiB; check that it is the right file";
            return Err(self.error(place, problem));
        }
        Ok(Text::decode(bytes, place))
    }

    pub(super) fn path(&self, place: Place) -> &Path {
        &self.paths[place.file as usize]
    }

    pub(super) fn describe(&self, place: Place) -> String {
        match place.line {
            0 => self.path(place).display().to_string(),
            line => format!("{} line {line}", self.path(place).display()),
        }
    }

    pub(super) fn error(&self, place: Place, problem: impl Into<String>) -> LocalNamesError {
        let path = self.path(place).into();
        LocalNamesError::Parse { path, line: place.line as usize, problem: problem.into() }
    }

    pub(super) fn doubt(&mut self, place: Place, doubt: impl Display) {
        if self.doubts.len() < MAX_DOUBTS {
            self.doubts.push(format!("{}: {doubt}", self.describe(place)));
        } else {
            self.unlisted_doubts += 1;
        }
    }

    pub(super) fn doubt_encoding(&mut self, place: Place, word: &str) {
        let word = text::excerpt(word);
        self.doubt(place, format!("{word} was read as Latin-1; save the file as UTF-8"));
    }

    pub(super) fn doubts(&self) -> Vec<String> {
        let rest = (self.unlisted_doubts > 0)
            .then(|| format!("and {} more doubts about local names", self.unlisted_doubts));
        self.doubts.iter().cloned().chain(rest).collect()
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    // A pipe would hold up a reload for ever, and has nothing to give the second time.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
