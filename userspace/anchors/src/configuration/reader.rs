//! Follows includes within limits, and gathers what they give.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use hickory_proto::rr::Name;
use jiff::Timestamp;

use super::details::Details;
use super::{Configuration, Error, Validation, View};
use crate::format::text::{self, ReadError};
use crate::format::{MAX_ANCHORS, ParseError, zone};
use crate::{Anchor, doubts};

/// How deeply includes may nest. Packaged configurations go three deep.
pub const MAX_DEPTH: usize = 16;
/// How many files and directories one configuration may read.
pub const MAX_FILES: usize = 1000;
/// A block list that is included beside the anchors can be this large.
const MAX_TOTAL_LEN: u64 = 256 << 20;

pub(super) struct Reader {
    pub(super) view: View,
    pub(super) now: Timestamp,
    pub(super) found: Configuration,
    pub(super) details: Details,
    /// The files that gave the root anchors which stand so far.
    root_key_files: Vec<PathBuf>,
    /// How the error goes on if no anchor is found.
    pub(super) advice_if_keyless: String,
    /// The files that are being read, outermost first.
    including: Vec<Identity>,
    reads: usize,
    total_len: u64,
}

/// A file's device and inode.
pub(super) type Identity = (u64, u64);

/// An error about the whole file.
pub(super) fn refusal(path: &Path, problem: impl Into<String>) -> Error {
    at_line(path, 0, problem)
}

pub(super) fn at_line(path: &Path, line: usize, problem: impl Into<String>) -> Error {
    in_file(path)(ParseError::Line { line, problem: problem.into() })
}

pub(super) fn in_file(path: &Path) -> impl Fn(ParseError) -> Error {
    move |problem| Error::Parse { path: path.into(), problem }
}

fn unreadable(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| ReadError::Io { path: path.into(), cause }.into()
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

impl Reader {
    pub(super) fn new(view: View, now: Timestamp) -> Self {
        let found = Configuration {
            anchors: Vec::new(),
            keeps_built_in_keys: false,
            validation: Validation::Always,
            sources: Vec::new(),
            anchor_files: Vec::new(),
            warnings: Vec::new(),
        };
        Self {
            view,
            now,
            found,
            details: Details::default(),
            root_key_files: Vec::new(),
            advice_if_keyless: String::new(),
            including: Vec::new(),
            reads: 0,
            total_len: 0,
        }
    }

    /// Returns the path as it is noted, which is absolute.
    pub(super) fn note_source(&mut self, path: &Path) -> PathBuf {
        let path = self.view.absolute(path);
        if !self.found.sources.contains(&path) {
            self.found.sources.push(path.clone());
        }
        path
    }

    fn count_read(&mut self, path: &Path) -> Result<PathBuf, Error> {
        self.reads += 1;
        if self.reads > MAX_FILES {
            let problem = format!(
                "the configuration has more than {MAX_FILES} files; give the one with the anchors"
            );
            return Err(refusal(path, problem));
        }
        Ok(self.note_source(path))
    }

    pub(super) fn exists(&mut self, path: &Path) -> Result<bool, Error> {
        let path = self.count_read(path)?;
        match self.view.metadata(&path) {
            Ok(_) => Ok(true),
            Err(error) if is_absent(&error) => Ok(false),
            Err(error) => Err(unreadable(&path)(error)),
        }
    }

    pub(super) fn identity(&mut self, path: &Path) -> Result<Identity, Error> {
        let path = self.note_source(path);
        let file = self.view.metadata(&path).map_err(unreadable(&path))?;
        Ok((file.dev(), file.ino()))
    }

    pub(super) fn is_file(&mut self, path: &Path) -> Result<bool, Error> {
        let path = self.note_source(path);
        Ok(self.view.metadata(&path).map_err(unreadable(&path))?.is_file())
    }

    /// Gives the text and the absolute path of a file to `read`, which may include others.
    pub(super) fn include<T>(
        &mut self,
        path: &Path,
        read: impl FnOnce(&mut Self, &str, &Path) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let path = &self.count_read(path)?;
        if path == Path::new("/dev/null") {
            return read(self, "", path);
        }
        let identity = self.identity(path)?;
        if self.including.contains(&identity) {
            return Err(refusal(path, "it includes itself; remove the loop"));
        }
        if self.including.len() >= MAX_DEPTH {
            let problem = format!(
                "includes are nested more than {MAX_DEPTH} deep; give the file with the anchors"
            );
            return Err(refusal(path, problem));
        }
        if !self.is_file(path)? {
            return Err(refusal(path, "it is not a regular file; put the settings in one"));
        }
        let room = MAX_TOTAL_LEN - self.total_len;
        let file = self.view.open(path).map_err(unreadable(path))?;
        let Some(bytes) = text::bytes_up_to(file, room).map_err(unreadable(path))? else {
            let problem = "the configuration is over 256 MiB; give the file with the anchors";
            return Err(refusal(path, problem));
        };
        self.total_len += bytes.len() as u64;
        let text = text::normalise(&text::decode(&bytes));
        drop(bytes);
        self.including.push(identity);
        let outcome = read(self, &text, path);
        self.including.pop();
        outcome
    }

    /// The entries of a directory whose names are wanted, in order.
    pub(super) fn list(
        &mut self,
        directory: &Path,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Vec<PathBuf>, Error> {
        let directory = self.count_read(directory)?;
        let names = self.view.list(&directory).map_err(unreadable(&directory))?;
        let wanted = names.iter().filter(|name| is_wanted(&name.to_string_lossy()));
        Ok(wanted.map(|name| directory.join(name)).collect())
    }

    /// What a pattern matches, which may be nothing. A plain path stands for itself.
    pub(super) fn expand(&mut self, pattern: &Path) -> Result<Vec<PathBuf>, Error> {
        let start =
            if pattern.is_absolute() { "/".into() } else { self.view.absolute("".as_ref()) };
        let (mut paths, mut is_matched) = (vec![start], false);
        for part in pattern {
            let part_text = part.to_string_lossy();
            if part_text.contains(['{', '}']) {
                return Err(refusal(pattern, "braces are not expanded; include each file by name"));
            }
            if !part_text.contains(['*', '?', '[']) {
                paths.iter_mut().for_each(|path| path.push(part));
                continue;
            }
            let wildcard =
                Pattern::new(&part_text).map_err(|error| refusal(pattern, error.to_string()))?;
            let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
            for directory in std::mem::take(&mut paths) {
                if self.exists(&directory)? && !self.is_file(&directory)? {
                    paths.extend(
                        self.list(&directory, |name| wildcard.matches_with(name, options))?,
                    );
                }
            }
            is_matched = true;
        }
        let mut present = Vec::new();
        for path in paths {
            if !is_matched || self.exists(&path)? {
                present.push(path);
            }
        }
        Ok(present)
    }

    pub(super) fn add(
        &mut self,
        path: &Path,
        anchors: Result<Vec<Anchor>, ParseError>,
    ) -> Result<(), Error> {
        let anchors = anchors.map_err(in_file(path))?;
        if self.found.anchors.len() + anchors.len() > MAX_ANCHORS {
            return Err(in_file(path)(ParseError::TooMany));
        }
        if !anchors.is_empty() {
            self.note_anchor_file(path);
        }
        if anchors.iter().any(|anchor| anchor.zone.is_root()) {
            self.details.overridden.retain(|(file, _)| file != path);
            self.root_key_files.push(path.into());
        }
        for doubt in doubts::zone_signing_keys(&anchors) {
            self.warn(path, doubt);
        }
        self.found.anchors.extend(anchors);
        Ok(())
    }

    /// Adds the records of a zone file, for a validator that takes no state from the comments.
    pub(super) fn add_records(&mut self, path: &Path) -> Result<(), Error> {
        self.include(path, |reader, text, path| {
            reader.note_anchor_file(path);
            let lines: Vec<&str> = text.lines().flat_map(|line| line.split(';').next()).collect();
            reader.add(path, zone::parse(&lines.join("\n"), reader.now))
        })
    }

    /// Puts the records of PowerDNS Recursor's anchor file in place of all anchors.
    pub(super) fn replace_by_records(&mut self, path: &Path) -> Result<(), Error> {
        let path = self.view.absolute(path);
        self.clear(&path, None);
        self.add_records(&path)?;
        self.details.sole_anchor_file = Some(path);
        Ok(())
    }

    /// Drops the anchors of one zone, or of all, the built-in ones too.
    pub(super) fn clear(&mut self, path: &Path, zone: Option<&Name>) {
        self.note_anchor_file(path);
        self.found.anchors.retain(|anchor| zone.is_some_and(|zone| anchor.zone != *zone));
        if zone.is_none_or(Name::is_root) {
            self.found.keeps_built_in_keys = false;
            let dropped = self.root_key_files.drain(..).map(|file| (file, path.into()));
            self.details.overridden.extend(dropped);
        }
    }

    fn note_anchor_file(&mut self, path: &Path) {
        // Flags are no file.
        if path.is_absolute() && !self.found.anchor_files.iter().any(|known| known == path) {
            self.found.anchor_files.push(path.into());
        }
    }

    pub(super) fn warn(&mut self, path: &Path, warning: impl std::fmt::Display) {
        let warning = format!("{}: {warning}", path.display());
        if !self.found.warnings.contains(&warning) {
            self.found.warnings.push(warning);
        }
    }
}

/// A line of dnsmasq's or PowerDNS Recursor's, where `#` starts a comment only at the start of a word.
pub(super) fn uncommented(line: &str) -> &str {
    let mut marks = line.match_indices('#').map(|(at, _)| at);
    let comment = marks.find(|&at| at == 0 || line[..at].ends_with(char::is_whitespace));
    line[..comment.unwrap_or(line.len())].trim()
}

/// Splits `name=value` or a bare `name`.
pub(super) fn setting(line: &str) -> (String, &str) {
    let (name, value) = line.split_once('=').unwrap_or((line, ""));
    (name.trim().trim_start_matches("--").to_ascii_lowercase(), value.trim())
}
