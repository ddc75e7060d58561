//! The settings and anchors in force, with the caches that were filled under them.

use std::sync::Arc;

use rootsentry_dnssec::Trust;
use rootsentry_recursor::{Clock, Network, Recursor};

use crate::config::{Config, Options};
use crate::local::Local;

/// A resolution keeps the view that it began with. When anchors change, what it learns goes into
/// caches that nobody reads any more, so nothing validated by an old anchor can come back.
#[derive(Clone)]
pub(crate) struct View {
    pub(crate) config: Config,
    pub(crate) options: Options,
    pub(crate) trust: Trust,
    pub(crate) recursor: Recursor,
    /// Entries of the answer cache count only in the generation that made them.
    pub(crate) generation: u32,
}

impl View {
    pub(crate) fn new(
        config: Config,
        trust: Trust,
        network: Arc<dyn Network>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let options = Options::default();
        let settings = config.recursor_settings(&options);
        let recursor =
            Recursor::new(settings, trust.clone(), Arc::new(Local(None)), network, clock);
        Self { config, options, trust, recursor, generation: 0 }
    }

    pub(crate) fn updated(&self, config: Config, options: Options, trust: Trust) -> Self {
        let config = Config { cache_size: self.config.cache_size, ..config };
        let recursor = self.recursor.updated(config.recursor_settings(&options), trust.clone());
        let recursor = recursor.with_local_zones(Arc::new(Local(options.local_names.clone())));
        let view = Self { config, options, trust, recursor, generation: self.generation };
        if view.options.tls_roots != self.options.tls_roots {
            // Other servers can be used now, so neither their failures nor their answers stand.
            view.recursor.forget_servers();
            view.emptied()
        } else if view.options.no_aggressive_nsec && !self.options.no_aggressive_nsec {
            // What was inferred may be what the operator wants rid of.
            view.emptied()
        } else if view.recursor.shares_caches_with(&self.recursor)
            && view.options.answers_like(&self.options)
        {
            view
        } else {
            view.without_answers()
        }
    }

    pub(crate) fn emptied(&self) -> Self {
        Self { recursor: self.recursor.with_empty_caches(), ..self.without_answers() }
    }

    pub(crate) fn without_answers(&self) -> Self {
        Self { generation: self.generation.wrapping_add(1), ..self.clone() }
    }
}
