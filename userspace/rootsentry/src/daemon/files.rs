//! The configured anchor files, each with all that it includes and the last good anchors that it
//! gave.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;
use rootsentry_anchors::{Anchor, configuration};

#[derive(Default)]
pub(crate) struct AnchorFiles(Vec<AnchorFile>);

#[derive(Default)]
struct AnchorFile {
    path: PathBuf,
    /// The file itself, and the files and directories that it leads to.
    sources: Vec<PathBuf>,
    anchors: Vec<Anchor>,
    doubts: Vec<String>,
    /// Why the file as it now is cannot be used.
    problem: Option<String>,
    /// From just before the last reading. A source that it found is not among them, so one more
    /// reading follows, and no change can slip in between.
    read: Vec<Stamp>,
    /// At the previous look. A file that differs from this may be half written.
    glimpsed: Vec<Stamp>,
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
            let read = vec![stamp(path)];
            let mut file = AnchorFile {
                path: path.clone(),
                glimpsed: read.clone(),
                read,
                ..Default::default()
            };
            file.read_whole()?;
            Ok(file)
        };
        paths.iter().map(read).collect::<Result<_>>().map(Self)
    }

    /// Reads the files that have changed and then held still, or whose writer is known to have
    /// finished. Returns whether there were any.
    pub(super) fn follow(&mut self, is_finished: impl Fn(&Path) -> bool) -> bool {
        let mut any = false;
        for file in &mut self.0 {
            let now: Vec<Stamp> = file.sources.iter().map(|source| stamp(source)).collect();
            let held_still = std::mem::replace(&mut file.glimpsed, now.clone()) == now;
            if file.sources.iter().any(|source| is_finished(source))
                || now != file.read && held_still
            {
                file.read = now;
                file.problem = (file.read_whole().err())
                    .map(|error| format!("{error} (its last good anchors stay in force)"));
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

    /// What is questionable in files that can be used. Each names its file.
    pub(super) fn doubts(&self) -> impl Iterator<Item = String> {
        self.0.iter().flat_map(|file| file.doubts.clone())
    }
}

impl AnchorFile {
    fn read_whole(&mut self) -> Result<(), configuration::Error> {
        let attempt = configuration::of_file(&self.path, Timestamp::now());
        self.sources = attempt.sources;
        let configuration = attempt.outcome?;
        (self.anchors, self.doubts) = (configuration.anchors, configuration.warnings);
        Ok(())
    }
}
