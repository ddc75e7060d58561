//! The file system as another process sees it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::dir::Dir;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, open, openat2};
use nix::sys::stat::Mode;

/// How a process sees the file system.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct View {
    /// `/`, or `/proc/PID/root`.
    pub root: PathBuf,
    /// A path inside `root`.
    pub working_directory: PathBuf,
}

impl View {
    pub fn new(root: impl Into<PathBuf>, working_directory: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), working_directory: working_directory.into() }
    }

    /// Opens a file or directory for reading. Neither `..` nor a symbolic link leads out of the
    /// root, and a FIFO does not block.
    pub fn open(&self, path: &Path) -> io::Result<File> {
        self.open_with(path, OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY)
    }

    /// Looks without opening, which for a device could have effects.
    pub(super) fn metadata(&self, path: &Path) -> io::Result<std::fs::Metadata> {
        self.open_with(path, OFlag::O_PATH)?.metadata()
    }

    fn open_with(&self, path: &Path, flags: OFlag) -> io::Result<File> {
        let (path, flags) = (self.absolute(path), flags | OFlag::O_CLOEXEC);
        // Our own root needs no confining, and so no openat2, which some sandboxes refuse.
        if self.root == Path::new("/") {
            return Ok(open(&path, flags, Mode::empty())?.into());
        }
        let root = open(&self.root, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?;
        let how = OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_IN_ROOT);
        Ok(openat2(&root, &path, how)?.into())
    }

    pub(super) fn absolute(&self, path: &Path) -> PathBuf {
        self.working_directory.join(path).components().collect()
    }

    /// The names in a directory, in order.
    pub(super) fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let directory = self.open_with(path, OFlag::O_RDONLY | OFlag::O_DIRECTORY)?;
        let mut names = Vec::new();
        for entry in Dir::from_fd(directory.into())? {
            names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
        }
        names.retain(|name| name != "." && name != "..");
        names.sort();
        Ok(names)
    }
}
