//! The settings and anchors in force, with the caches that were filled under them.

use std::sync::Arc;

use rootsentry_dnssec::Trust;
use rootsentry_recursor::{Clock, Network, Recursor};

use crate::config::Config;
use crate::local::SpecialUseNames;

/// A resolution keeps the view that it began with. When anchors change, what it learns goes into
/// caches that nobody reads any more, so nothing validated by an old anchor can come back.
#[derive(Clone)]
pub(crate) struct View {
    pub(crate) config: Config,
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
        let settings = config.recursor_settings();
        let recursor =
            Recursor::new(settings, trust.clone(), Arc::new(SpecialUseNames), network, clock);
        Self { config, trust, recursor, generation: 0 }
    }

    pub(crate) fn updated(&self, config: Config, trust: Trust) -> Self {
        let config = Config { cache_size: self.config.cache_size, ..config };
        let recursor = self.recursor.updated(config.recursor_settings(), trust.clone());
        let is_emptied = !recursor.shares_caches_with(&self.recursor);
        Self {
            config,
            trust,
            recursor,
            generation: self.generation.wrapping_add(is_emptied.into()),
        }
    }

    pub(crate) fn emptied(&self) -> Self {
        Self { recursor: self.recursor.with_empty_caches(), ..self.without_answers() }
    }

    pub(crate) fn without_answers(&self) -> Self {
        Self { generation: self.generation.wrapping_add(1), ..self.clone() }
    }
}
