//! Keeps the anchors' state on disk, through crashes and full disks.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Anchor;
use crate::tracker::Tracker;

const VERSION: u64 = 1;
const FILE: &str = "anchors.json";
const LAST_GOOD: &str = "anchors.json.last-good";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    #[serde(flatten)]
    pub tracker: Tracker,
    /// The anchors that the validator last loaded from an exported file.
    pub exported: Option<Vec<Anchor>>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another daemon is using {0}; stop it, or give this one its own --state-dir")]
    Locked(PathBuf),
    #[error("{path} has format version {version}, from a newer release; upgrade rootsentry")]
    TooNew { path: PathBuf, version: u64 },
    #[error(
        "cannot use {path}: {problem}, and there is no good copy; restore it from a backup, \
         or empty the directory to start again from the configured anchors"
    )]
    Damaged { path: PathBuf, problem: String },
    /// The directory `path` cannot be written, or there is no permission to read what it holds.
    #[error("cannot keep the anchors' state in {path}: {cause}; {}", remedy(cause))]
    Save { path: PathBuf, cause: io::Error },
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "give the directory and its files to the daemon's user",
        _ => "free some space or allow writing, and it will be saved",
    }
}

pub struct Store {
    directory: PathBuf,
    /// The directory itself is locked, which works even when it is read-only.
    lock: Option<File>,
}

pub struct Opened {
    pub store: Store,
    pub saved: Saved,
    /// What was wrong, if the last good copy had to stand in.
    pub recovery: Option<String>,
}

impl Store {
    /// A directory that cannot be made yet is no error: saving will report it, and try again.
    pub fn open(directory: &Path) -> Result<Opened, Error> {
        let mut store = Self { directory: directory.into(), lock: None };
        if let Err(error @ Error::Locked(_)) = store.lock() {
            return Err(error);
        }
        let (saved, recovery) = Self::read(directory)?;
        Ok(Opened { store, saved, recovery })
    }

    /// The directory and its files, or nothing if it holds any that are not the store's.
    pub fn own_paths(directory: &Path) -> Vec<PathBuf> {
        let entries: Vec<_> = fs::read_dir(directory).into_iter().flatten().flatten().collect();
        if entries.iter().any(|entry| !entry.file_name().to_string_lossy().contains(FILE)) {
            return Vec::new();
        }
        entries.iter().map(fs::DirEntry::path).chain([directory.into()]).collect()
    }

    /// The files that hold the state.
    pub fn files(directory: &Path) -> [PathBuf; 2] {
        [FILE, LAST_GOOD].map(|name| directory.join(name))
    }

    /// Reads the state without locking it.
    pub fn read(directory: &Path) -> Result<(Saved, Option<String>), Error> {
        let path = directory.join(FILE);
        let failure = match read(directory, FILE) {
            Ok(Some(saved)) => return Ok((saved, None)),
            Ok(None) => None,
            Err(error @ Error::TooNew { .. }) => return Err(error),
            Err(error) => Some(error),
        };
        match (read(directory, LAST_GOOD), failure) {
            (Ok(Some(saved)), failure) => {
                let problem = match failure {
                    Some(Error::Damaged { problem, .. }) => problem,
                    Some(_) => "there is no permission to read it".into(),
                    None => "it is gone".into(),
                };
                let path = path.display();
                Ok((
                    saved,
                    Some(format!("{path} was recovered from its last good copy: {problem}")),
                ))
            }
            // A copy that may not be read may well be good, so nobody must be told to discard it.
            (Err(denied @ Error::Save { .. }), _) => Err(denied),
            (_, Some(failure)) => Err(failure),
            (last_good, None) => Ok((last_good?.unwrap_or_default(), None)),
        }
    }

    fn failed(&self) -> impl Fn(io::Error) -> Error {
        |cause| Error::Save { path: self.directory.clone(), cause }
    }

    fn lock(&mut self) -> Result<(), Error> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o750)
            .create(&self.directory)
            .map_err(self.failed())?;
        if self.lock.is_none() {
            let directory = File::open(&self.directory).map_err(self.failed())?;
            if let Err(TryLockError::WouldBlock) = directory.try_lock() {
                return Err(Error::Locked(self.directory.clone()));
            }
            self.lock = Some(directory);
        }
        Ok(())
    }

    /// The copy is written after the file, with the same content, so recovery loses nothing.
    pub fn save(&mut self, saved: &Saved) -> Result<(), Error> {
        self.lock()?;
        let state = json!(saved);
        let text = format!(
            "{:#}\n",
            json!({ "version": VERSION, "sha256": checksum(&state), "state": state })
        );
        [FILE, LAST_GOOD]
            .iter()
            .try_for_each(|name| replace(&self.directory.join(name), &text))
            .map_err(self.failed())
    }
}

/// Damage that leaves valid JSON, such as one wrong digit in a date, must not end a hold-down.
fn checksum(state: &Value) -> String {
    HEXLOWER
        .encode(ring::digest::digest(&ring::digest::SHA256, state.to_string().as_bytes()).as_ref())
}

fn read(directory: &Path, name: &str) -> Result<Option<Saved>, Error> {
    let path = &directory.join(name);
    let damaged =
        |problem: &dyn ToString| Error::Damaged { path: path.into(), problem: problem.to_string() };
    let bytes = match fs::read(path) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            return Ok(None);
        }
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            return Err(Error::Save { path: directory.into(), cause });
        }
        result => result.map_err(|error| damaged(&error))?,
    };
    let file: Value = serde_json::from_slice(&bytes).map_err(|error| damaged(&error))?;
    match file["version"].as_u64() {
        Some(version) if version > VERSION => Err(Error::TooNew { path: path.into(), version }),
        Some(VERSION) if file["sha256"] == checksum(&file["state"]) => {
            Saved::deserialize(&file["state"]).map(Some).map_err(|error| damaged(&error))
        }
        _ => Err(damaged(&"its checksum does not match")),
    }
}

/// Replaces a file so that a reader, or a crash, finds either all of the old or all of the new.
/// Its owner and mode stay, and a symbolic link is written through.
pub fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    // The dot hides it from a validator that reads every file of a directory.
    let temporary =
        path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()));
    let write = || {
        let _ = fs::remove_file(&temporary);
        let mut file = File::options().write(true).create_new(true).mode(0o644).open(&temporary)?;
        if let Ok(old) = fs::metadata(&path) {
            // Only root may give a file away.
            let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
            file.set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temporary, &path)?;
        File::open(path.parent().unwrap_or(&path))?.sync_all()
    };
    write().inspect_err(|_| drop(fs::remove_file(&temporary)))
}
