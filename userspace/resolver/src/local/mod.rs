//! Names that are answered here: the operator's own, and those of special use.

mod special_use;

use std::path::PathBuf;
use std::sync::Arc;

use rootsentry_dnssec::{Now, Question, Step, Trust};
use rootsentry_recursor::LocalZones;

/// The operator's own names. Two sets are equal if they give the same answers.
#[derive(Debug, PartialEq, Eq)]
pub struct LocalNames {}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {0}")]
pub struct LocalNamesError(PathBuf);

impl LocalNames {
    pub fn read(hosts: &[PathBuf], zones: &[PathBuf]) -> Result<Self, LocalNamesError> {
        hosts
            .iter()
            .chain(zones)
            .next()
            .map_or(Ok(Self {}), |path| Err(LocalNamesError(path.clone())))
    }

    /// What was read but may not be meant, a line for each.
    pub fn doubts(&self) -> &[String] {
        &[]
    }

    fn answer(&self, _question: &Question, _now: Now) -> Option<Step> {
        None
    }
}

pub(crate) struct Local(pub(crate) Option<Arc<LocalNames>>);

impl LocalZones for Local {
    fn answer(&self, question: &Question, trust: &Trust, now: Now) -> Option<Step> {
        let special =
            || special_use::answer(question, now).filter(|_| !trust.mentions(&question.name));
        self.0.as_ref().and_then(|names| names.answer(question, now)).or_else(special)
    }
}
