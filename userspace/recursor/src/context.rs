//! What every resolution works with.

use std::iter::empty;
use std::sync::Arc;

use rootsentry_dnssec::{Denial, Now, Question, Step, Trust};

use crate::answer::Part;
use crate::cache::Caches;
use crate::routes::Routes;
use crate::settings::{LocalZones, Settings};
use crate::trace::Tracer;
use crate::upstream::Upstream;

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) settings: Settings,
    pub(crate) routes: Arc<Routes>,
    /// As the operator gave it, whether or not validation is on.
    pub(crate) configured_trust: Trust,
    /// Empty if validation is off.
    pub(crate) trust: Trust,
    pub(crate) local_zones: Arc<dyn LocalZones>,
    pub(crate) caches: Arc<Caches>,
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) tracer: Option<Arc<Tracer>>,
}

impl Context {
    pub(crate) fn now(&self) -> Now {
        self.upstream.clock.now()
    }

    #[inline]
    pub(crate) fn trace(&self, note: impl FnOnce(&Tracer)) {
        if let Some(tracer) = &self.tracer {
            note(tracer);
        }
    }

    pub(crate) fn local(&self, question: &Question, now: Now) -> Option<Part> {
        let mut step = self.local_zones.answer(question, &self.configured_trust, now)?;
        let route = self.routes.taken_by(question);
        if route.is_some_and(|route| self.local_zones.gives_way(question, &route.zone, now)) {
            return None;
        }
        // NXDOMAIN would deny the routed zone as well (RFC 8020).
        if step.is_nxdomain() && self.routes.has_any_below(&question.name) {
            let soa = step.authority().first();
            step = Step::from_denial(question, Denial::NoData, soa, empty(), now);
        }
        self.trace(|tracer| tracer.local(&step));
        Some(Part::Local(step.into()))
    }
}
