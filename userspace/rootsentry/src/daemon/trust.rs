//! Decides which anchors are in force: the configured ones, with the operator's edits.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use hickory_proto::rr::Name;
use rootsentry_anchors::format::{self, MAX_ANCHORS};
use rootsentry_anchors::{Anchor, AnchorSet, Edits};

use super::files::AnchorFiles;

pub(super) struct Trust {
    pub(super) files: AnchorFiles,
    edits: Edits,
}

impl Trust {
    pub(super) fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut files = AnchorFiles::default();
        files.replace(paths)?;
        Ok(Self { files, edits: Edits::default() })
    }

    pub(super) fn anchor_set(&self) -> AnchorSet {
        self.edits.apply(&self.files.anchors()).collect()
    }

    pub(super) fn add(&mut self, text: &str) -> Result<()> {
        let anchors = format::parse(text)?;
        ensure!(
            self.edits.added.len() + anchors.len() <= MAX_ANCHORS,
            "that would make more than {MAX_ANCHORS} added anchors; remove some first"
        );
        anchors.into_iter().for_each(|anchor| self.edits.add(anchor));
        Ok(())
    }

    pub(super) fn remove(&mut self, key_tag: u16, zone: &Name, force: bool) -> Result<()> {
        let set = self.anchor_set();
        let (doomed, others): (Vec<&Anchor>, Vec<&Anchor>) = (set.anchors().iter())
            .filter(|anchor| anchor.zone == *zone)
            .partition(|anchor| anchor.key_tag() == key_tag);
        ensure!(
            !doomed.is_empty(),
            "zone {zone} has no anchor with tag {key_tag}; `ctl anchors list` shows them"
        );
        let any_trusted = |anchors: &[&Anchor]| anchors.iter().any(|anchor| anchor.is_trusted());
        ensure!(
            force || !zone.is_root() || any_trusted(&others) || !any_trusted(&doomed),
            "{key_tag} is the last trusted root key; add another first, or use --force"
        );
        doomed.into_iter().for_each(|anchor| self.edits.remove(anchor.clone()));
        Ok(())
    }
}
