//! What PowerDNS Recursor's program file shows of its build. Releases and their backports differ, so
//! its texts say more than its version does.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use rootsentry_anchors::configuration::View;
use rootsentry_anchors::internal::RecursorBuild;
use rootsentry_anchors::{Anchor, format};

use super::process::Process;

const MAX_PROGRAM_LEN: u64 = 512 << 20;
/// The start of a process is known only to within a second.
const START_TIME_ERROR: Duration = Duration::from_secs(1);

const MAX_KNOWN: usize = 4;

/// A file's device, inode and time of change.
type Identity = (u64, u64, i64);

/// A program has megabytes, and while several Recursors could be the validator, each look reads
/// their configurations.
static KNOWN: Mutex<Vec<(Identity, RecursorBuild)>> = Mutex::new(Vec::new());

/// `None` if we cannot be sure which file it runs.
pub(super) fn of(process: &Process, view: &View) -> Option<RecursorBuild> {
    let program = File::open(process.entry().join("exe")).ok().or_else(|| {
        // Only root may follow that link. A package's upgrade puts another file under the name.
        let file = view.open(process.program.as_deref()?).ok()?;
        let changed_at = Duration::from_secs(file.metadata().ok()?.ctime().try_into().ok()?);
        (changed_at <= process.started_at()? + START_TIME_ERROR).then_some(file)
    })?;
    let identity = program.metadata().ok().map(|it| (it.dev(), it.ino(), it.ctime()))?;
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, build)) = known.iter().find(|(file, _)| *file == identity) {
        return Some(build.clone());
    }
    let build = read(program)?;
    known.truncate(MAX_KNOWN - 1);
    known.insert(0, (identity, build.clone()));
    Some(build)
}

fn read(program: File) -> Option<RecursorBuild> {
    let mut program = BufReader::with_capacity(1 << 16, program.take(MAX_PROGRAM_LEN));
    let (mut build, mut bytes) = (RecursorBuild::default(), Vec::new());
    while program.read_until(0, &mut bytes).ok()? > 0 {
        let text = bytes.strip_suffix(&[0]).unwrap_or(&bytes);
        if text.len() > 8
            && let Ok(text) = str::from_utf8(text)
        {
            take_in(&mut build, text);
        }
        bytes.clear();
    }
    // Anything else, such as a script that starts it, has no root key.
    (!build.root_keys.is_empty()).then_some(build)
}

fn take_in(build: &mut RecursorBuild, text: &str) {
    if (70..120).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b' ')
        && parse(text).is_some()
    {
        build.root_keys.push(text.into());
    }
    build.reads_yaml |= text.starts_with("Processing main YAML settings");
    build.reads_anchor_file_last |= text.starts_with("Reloaded dynamic part of YAML");
    build.directory =
        build.directory.or(RecursorBuild::DIRECTORIES.into_iter().find(|it| *it == text));
}

fn parse(ds: &str) -> Option<Anchor> {
    format::parse(&format!(". IN DS {ds}"), Timestamp::now()).ok()?.pop()
}

pub(super) fn root_keys(build: &RecursorBuild) -> Option<Vec<Anchor>> {
    build.root_keys.iter().map(|ds| parse(ds)).collect()
}
