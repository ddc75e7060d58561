//! What every resolution works with.

use std::sync::Arc;

use rootsentry_dnssec::{Now, Question, Trust};

use crate::answer::Part;
use crate::cache::Caches;
use crate::settings::{LocalZones, Settings};
use crate::upstream::Upstream;

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) settings: Settings,
    /// As the operator gave it, whether or not validation is on.
    pub(crate) configured_trust: Trust,
    /// Empty if validation is off.
    pub(crate) trust: Trust,
    pub(crate) local_zones: Arc<dyn LocalZones>,
    pub(crate) caches: Arc<Caches>,
    pub(crate) upstream: Arc<Upstream>,
}

impl Context {
    pub(crate) fn now(&self) -> Now {
        self.upstream.clock.now()
    }

    pub(crate) fn local(&self, question: &Question, now: Now) -> Option<Part> {
        let step = self.local_zones.answer(question, &self.configured_trust, now)?;
        Some(Part::Local(step.into()))
    }
}
