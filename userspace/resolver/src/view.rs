//! The settings and anchors in force, with the caches that were filled under them.

use std::sync::Arc;

use crate::cache::Caches;
use crate::{Config, Trust};

/// A resolution keeps the view that it began with. When anchors change, what it learns goes into
/// caches that nobody reads any more, so nothing validated by an old anchor can come back.
#[derive(Clone)]
pub(crate) struct View {
    pub(crate) config: Config,
    pub(crate) trust: Trust,
    pub(crate) caches: Arc<Caches>,
    /// Entries of the answer cache count only in the generation that made them.
    pub(crate) generation: u32,
}

impl View {
    pub(crate) fn new(config: Config, trust: Trust) -> Self {
        Self { caches: Arc::new(Caches::new(config.cache_size / 2)), config, trust, generation: 0 }
    }

    pub(crate) fn updated(&self, config: Config, trust: Trust) -> Self {
        let old = &self.config;
        let keeps_caches = self.trust.validates_like(&trust)
            && (old.validate, &old.forwarders, &old.root_hints)
                == (config.validate, &config.forwarders, &config.root_hints);
        let config = Config { cache_size: old.cache_size, ..config };
        Self { config, trust, ..if keeps_caches { self.clone() } else { self.emptied() } }
    }

    pub(crate) fn emptied(&self) -> Self {
        let caches = Arc::new(Caches::new(self.config.cache_size / 2));
        Self { caches, ..self.without_answers() }
    }

    pub(crate) fn without_answers(&self) -> Self {
        Self { generation: self.generation.wrapping_add(1), ..self.clone() }
    }
}
