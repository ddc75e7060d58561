//! What a validator's flags and files say, as they were when it read them.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use rootsentry_anchors::configuration::{Configuration, Product, View};
use rootsentry_anchors::internal::{self, Details, RecursorBuild};
use rootsentry_anchors::{Anchor, AnchorSet};

use super::process::{HIDDEN_DIRECTORY, Process};
use super::{ExportUse, Keys, recursor_build};

/// How long after its start a validator may still be about to read its files. A container's start-up
/// script, and Pi-hole itself, write them first.
const START_UP: Duration = Duration::from_millis(1500);
const SLOW_START_UP: Duration = Duration::from_secs(30);

/// One reading of a validator's configuration.
#[derive(Clone)]
pub(crate) struct Reading {
    pub(crate) configuration: Configuration,
    pub(crate) details: Details,
    view: View,
    build: Option<RecursorBuild>,
}

/// The process's configuration as its files now are, or why it cannot be had.
pub(crate) fn read_configuration(process: &Process) -> Result<Reading, String> {
    let product = process.kind.product.ok_or("rootsentry does not read its configuration")?;
    const HIDDEN: &str =
        "its files have relative paths, and only root can see its working directory";
    let (views, mut problem) = (process.views(), None);
    let build = views.first().filter(|_| product == Product::PowerDns);
    let build = build.and_then(|view| recursor_build::of(process, view));
    for view in views {
        let now = Timestamp::now();
        match internal::of_process(product, build.as_ref(), &process.arguments, &view, now) {
            Ok((it, _)) if it.sources.iter().any(|path| path.starts_with(HIDDEN_DIRECTORY)) => {
                problem = Some(HIDDEN.into())
            }
            Err(error) if error.to_string().contains(HIDDEN_DIRECTORY) => {
                problem = Some(HIDDEN.into())
            }
            Ok((configuration, details)) => {
                return Ok(Reading { configuration, details, view, build });
            }
            Err(error) => problem = problem.or(Some(error.to_string())),
        }
    }
    Err(problem
        .unwrap_or("only root can read a container's files; run `rootsentry check` as root".into()))
}

/// The time, since 1970, by which the process had read its files.
pub(super) fn read_by(process: &Process) -> Option<Duration> {
    let is_slow = process.is_contained || process.kind.product == Some(Product::PiHole);
    let first = process.started_at()? + if is_slow { SLOW_START_UP } else { START_UP };
    first.max(process.threads_started_at().map_or(first, |again| again + START_UP)).into()
}

impl Reading {
    fn metadata(&self, path: &Path) -> Option<std::fs::Metadata> {
        self.view.open(path).and_then(|file| file.metadata()).ok()
    }

    /// Since 1970.
    fn changed_at(&self, path: &Path) -> Option<Duration> {
        let file = self.metadata(path)?;
        Some(Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec().try_into().ok()?))
    }

    pub(super) fn has_line(&self, wanted: &str) -> bool {
        let files = self.configuration.sources.iter().flat_map(|path| self.view.open(path));
        let mut texts = files.flat_map(std::io::read_to_string);
        texts.any(|text| {
            text.lines().any(|line| line.split('#').next().map(str::trim) == Some(wanted))
        })
    }

    /// Differs once any of the files has changed.
    pub(super) fn stamps(&self) -> Vec<Option<Duration>> {
        self.configuration.sources.iter().map(|path| self.changed_at(path)).collect()
    }

    /// The first of `files` that someone other than the validator has changed after `time`.
    pub(super) fn changed_after(
        &self,
        time: Option<Duration>,
        files: &[PathBuf],
    ) -> Option<PathBuf> {
        let mut files = files.iter().filter(|path| !self.details.state_files.contains(path));
        files.find(|path| time.is_some() && self.changed_at(path) > time).cloned()
    }

    /// The keys of a validator that started with this, and has since saved the state in `latest`.
    pub(super) fn keys(&self, latest: &Self) -> Keys {
        if let Some(why) = &latest.details.uncertainty {
            return Keys::Unknown(why.clone());
        }
        let fixed =
            self.configuration.anchors.iter().filter(|it| !self.details.tracked.contains(it));
        let mut anchors: Vec<Anchor> = fixed.chain(&latest.details.tracked).cloned().collect();
        if latest.configuration.keeps_built_in_keys {
            let Some(built_in) = self.build.as_ref().and_then(recursor_build::root_keys) else {
                return Keys::Unknown(
                    "it keeps its built-in keys, and its program cannot be read".into(),
                );
            };
            anchors.extend(built_in);
        }
        Keys::Configured(AnchorSet::from_iter(anchors))
    }

    pub(super) fn use_of(&self, export: &Path) -> ExportUse {
        let identity = |file: std::fs::Metadata| (file.dev(), file.ino());
        let exported = export.metadata().ok().map(identity);
        let is_export = |path: &PathBuf| match exported {
            Some(_) => self.metadata(path).map(identity) == exported,
            // Before the first export there is only the name to go by.
            None => std::path::absolute(export).is_ok_and(|it| it == *path),
        };
        let Details { sole_anchor_file, overridden, .. } = &self.details;
        if let Some(sole) = sole_anchor_file.as_ref().filter(|sole| !is_export(sole)) {
            ExportUse::ReplacedByRecords(sole.clone())
        } else if let Some((_, by)) = overridden.iter().find(|(file, _)| is_export(file)) {
            ExportUse::Overridden(by.clone())
        } else if self.configuration.sources.iter().any(is_export) {
            ExportUse::Read
        } else {
            ExportUse::Unread
        }
    }
}
