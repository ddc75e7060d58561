//! The configured anchor files, each with the last good anchors that it gave.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;
use rootsentry_anchors::{Anchor, format};

#[derive(Default)]
pub(crate) struct AnchorFiles(Vec<AnchorFile>);

struct AnchorFile {
    path: PathBuf,
    anchors: Vec<Anchor>,
    /// Why the file as it now is cannot be used.
    problem: Option<String>,
    read: Stamp,
    /// At the previous look. A file that differs from this may be half written.
    glimpsed: Stamp,
}

/// Changes whenever a file is written, replaced or made readable; and each hour, because a file
/// can hold dates that pass.
type Stamp = Option<(u64, u64, i64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    let file = path.metadata().ok()?;
    Some((
        file.ino(),
        file.len(),
        file.ctime(),
        file.ctime_nsec(),
        Timestamp::now().as_second() / 3600,
    ))
}

impl AnchorFiles {
    pub(super) fn read(paths: &[PathBuf]) -> Result<Self> {
        let read = |path: &PathBuf| {
            let (read, anchors) = (stamp(path), format::read(path, Timestamp::now())?);
            Ok(AnchorFile { path: path.clone(), anchors, problem: None, read, glimpsed: read })
        };
        paths.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// Reads the files that have changed and then held still, or whose writer is known to have
    /// finished. Returns whether there were any.
    pub(super) fn follow(&mut self, is_finished: impl Fn(&Path) -> bool) -> bool {
        let mut any = false;
        for file in &mut self.0 {
            let now = stamp(&file.path);
            let held_still = std::mem::replace(&mut file.glimpsed, now) == now;
            if is_finished(&file.path) || now != file.read && held_still {
                file.read = now;
                file.read_again();
                any = true;
            }
        }
        any
    }

    pub(super) fn anchors(&self) -> Vec<Anchor> {
        if self.0.is_empty() {
            return rootsentry_anchors::built_in();
        }
        self.0.iter().flat_map(|file| file.anchors.clone()).collect()
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(|file| file.problem.clone())
    }
}

impl AnchorFile {
    fn read_again(&mut self) {
        match format::read(&self.path, Timestamp::now()) {
            Ok(anchors) => (self.anchors, self.problem) = (anchors, None),
            Err(error) => {
                self.problem = Some(format!("{error} (its last good anchors stay in force)"))
            }
        }
    }
}
