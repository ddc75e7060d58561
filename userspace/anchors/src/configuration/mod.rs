//! What a validator trusts, worked out from its flags and its whole configuration.

mod bind;
pub(crate) mod details;
mod detect;
mod dnsmasq;
mod lua;
mod power_dns;
mod reader;
mod unbound;
mod view;

use std::path::{Path, PathBuf};

use jiff::Timestamp;
pub use reader::{MAX_DEPTH, MAX_FILES};
pub use view::View;

use self::detect::Kind;
use self::reader::{Reader, refusal};
use crate::Anchor;
/// Names the file and the cause.
pub use crate::format::FileError as Error;
use crate::format::{self, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Product {
    Dnsmasq,
    PiHole,
    PowerDns,
    Unbound,
    Bind,
}

/// Whether a client that asks for nothing special is refused a bogus answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Validation {
    Always,
    Lacking { setting: String, remedy: String },
}

impl Validation {
    /// From the value of PowerDNS Recursor's `dnssec` setting.
    pub fn of_power_dns(mode: &str) -> Self {
        let effect = match mode {
            "validate" => return Self::Always,
            "process" => " (its default), which validates only on request",
            "log-fail" => ", which logs bogus answers and still passes them on",
            _ => ", which does not validate",
        };
        Self::lacking(format!("dnssec={mode}{effect}"), "set dnssec=validate")
    }

    fn lacking(setting: impl Into<String>, remedy: &str) -> Self {
        Self::Lacking { setting: setting.into(), remedy: remedy.into() }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Configuration {
    /// May be empty.
    pub anchors: Vec<Anchor>,
    /// The product's own root keys, which depend on its version, are trusted too.
    pub keeps_built_in_keys: bool,
    pub validation: Validation,
    /// Every file and directory that was read or looked for, as paths inside the view.
    pub sources: Vec<PathBuf>,
    /// The files that gave or cleared anchors.
    pub anchor_files: Vec<PathBuf>,
    /// Each names its file.
    pub warnings: Vec<String>,
}

/// From a running process's flags, without `argv[0]`, and the configuration that they lead to.
pub fn of_process(
    product: Product,
    arguments: &[String],
    view: &View,
    now: Timestamp,
) -> Result<Configuration, Error> {
    details::of_process(product, None, arguments, view, now).map(|(configuration, _)| configuration)
}

/// The outcome of reading a file that a user named.
#[derive(Debug)]
#[non_exhaustive]
pub struct Attempt {
    /// An error if there is no anchor.
    pub outcome: Result<Configuration, Error>,
    /// What was read or looked for, even on the way to an error.
    pub sources: Vec<PathBuf>,
}

/// Reads an anchor file, or a configuration with all that it includes.
pub fn of_file(path: &Path, now: Timestamp) -> Attempt {
    match text::read(path) {
        Ok(text) => of_text(&text, path, Path::new("/"), now),
        Err(error) => Attempt { outcome: Err(error.into()), sources: vec![path.into()] },
    }
}

/// The same for the `text` of the file at `path` under `root`. With no process to ask for its
/// working directory, relative paths start from the file's own.
pub fn of_text(text: &str, path: &Path, root: &Path, now: Timestamp) -> Attempt {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let mut reader = Reader::new(View::new(root, absolute.parent().unwrap_or(root)), now);
    reader.note_source(&absolute);
    let outcome = read_any(&mut reader, &text::normalise(text), &absolute)
        .or_else(|error| fall_back_on_own_anchors(&mut reader, text, &absolute, error));
    Attempt { sources: reader.found.sources.clone(), outcome: outcome.map(|()| reader.found) }
}

/// A file's own anchors still count if all that fails is Lua that would have to be run, or an
/// include that this user may not read.
fn fall_back_on_own_anchors(
    reader: &mut Reader,
    text: &str,
    path: &Path,
    error: Error,
) -> Result<(), Error> {
    let is_excused = match &error {
        Error::Parse { path: at, .. } => {
            at == path && matches!(detect::kind(&text::normalise(text)), Kind::PowerDnsLua)
        }
        Error::Read(text::ReadError::Io { cause, .. }) => {
            cause.kind() == std::io::ErrorKind::PermissionDenied
        }
        Error::Read(_) => false,
    };
    let Some(anchors) = format::parse(text, reader.now).ok().filter(|_| is_excused) else {
        return Err(error);
    };
    (reader.found.anchors, reader.found.anchor_files) = (anchors, vec![path.into()]);
    reader.found.warnings.push(format!(
        "only the keys written in {} count, and the validator's may differ: {error}",
        path.display()
    ));
    Ok(())
}

fn read_any(reader: &mut Reader, text: &str, path: &Path) -> Result<(), Error> {
    match detect::kind(text) {
        Kind::Dnsmasq => dnsmasq::of_text(reader, text, path),
        Kind::PowerDns => power_dns::of_text(reader, text, path),
        Kind::PowerDnsLua => power_dns::of_lua(reader, text, path),
        Kind::Unbound => unbound::of_text(reader, text, path),
        Kind::Bind => bind::of_text(reader, text, path),
        Kind::Other { format, instead } => {
            Err(refusal(path, format!("it is {format}, which rootsentry does not read; {instead}")))
        }
        Kind::Anchors => reader.add(path, format::parse(text, reader.now)),
    }?;
    if reader.found.anchors.is_empty() {
        let advice = reader.advice_if_keyless.clone();
        return Err(refusal(path, format!("it holds no trust anchor{advice}")));
    }
    Ok(())
}

/// The value of the last `-L VALUE` or `-LVALUE`, where `L` is `letter` and may follow any of the
/// `switches`, which take no value.
fn short_flag<'a>(arguments: &'a [String], letter: char, switches: &str) -> Option<&'a str> {
    arguments.iter().enumerate().rev().find_map(|(at, argument)| {
        let flags = argument.strip_prefix('-')?.trim_start_matches(|flag| switches.contains(flag));
        match flags.strip_prefix(letter)? {
            "" => arguments.get(at + 1).map(String::as_str),
            attached => Some(attached),
        }
    })
}
