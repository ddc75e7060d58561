//! A validating recursive resolver with the root key sentinel.
//!
//! A query passes through `front` (parsing, the answer cache, the verdict), then on a miss through
//! `lookup` (aliases and the record caches), `iterate` (finding a server that knows) and
//! `validate`. `docs/design.md` has the reasons.

mod budget;
mod cache;
mod clock;
mod config;
mod failure;
mod front;
pub mod hints;
mod iterate;
mod listen;
mod local;
mod lookup;
mod merge;
mod names;
mod rdata;
mod refresh;
mod rrset;
mod signalling;
mod step;
mod upstream;
mod validate;
mod view;

use std::sync::Arc;

use arc_swap::ArcSwap;
pub use config::{Config, Signalling, Trust};
use hickory_proto::rr::Name;
#[doc(hidden)]
pub use iterate::read_any_reply;
pub use listen::{Bypass, ListenError, ListenOptions, Listeners};
use parking_lot::Mutex;
use rootsentry_datapath::{Counters, SharedCounters};
use rootsentry_sentinel::signal::{Report, Tally};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::cache::answers::{AnswerCache, Packed};
use crate::merge::Merger;
use crate::upstream::Upstream;
use crate::view::View;

/// Client queries that may wait for upstream servers at once. More are dropped.
const MAX_WAITING: usize = 8192;

/// Pairs of a client and a set of key tags that are remembered.
const MAX_SIGNALS: usize = 65_536;

pub struct Resolver {
    view: ArcSwap<View>,
    answers: AnswerCache,
    upstream: Upstream,
    /// Identical client queries share one resolution.
    resolutions: Merger<Vec<u8>, Arc<Packed>>,
    waiting: Arc<Semaphore>,
    counters: SharedCounters,
    /// What clients have signalled of their own anchors.
    signals: Mutex<Tally>,
    runtime: Handle,
}

impl Resolver {
    /// Resolutions run on `runtime`.
    pub fn new(config: Config, trust: Trust, runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            answers: AnswerCache::new(config.cache_size / 2),
            upstream: Upstream::new(),
            view: ArcSwap::from_pointee(View::new(config, trust)),
            resolutions: Merger::default(),
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
            counters: SharedCounters::default(),
            signals: Mutex::new(Tally::new(MAX_SIGNALS)),
            runtime,
        })
    }

    /// Puts new settings and anchors in force. No later reply rests on an anchor that has gone.
    /// Only one thread at a time may call this and [`Self::flush`].
    pub fn update(&self, config: Config, trust: Trust) {
        self.replace_view(self.view.load().updated(config, trust));
    }

    /// Has every answer rebuilt from the records, which checks it against the clocks again.
    pub fn forget_answers(&self) {
        self.replace_view(self.view.load().without_answers());
    }

    /// Forgets all that is cached at and below `name`.
    pub fn flush(&self, name: &Name) {
        if name.is_root() {
            self.upstream.forget();
            self.replace_view(self.view.load().emptied());
        } else {
            self.view.load().caches.flush(name);
            // Any answer may lead to the name through an alias. They are rebuilt from the records.
            self.forget_answers();
        }
    }

    fn replace_view(&self, view: View) {
        let caches = Arc::clone(&view.caches);
        let old = self.view.swap(Arc::new(view));
        if !Arc::ptr_eq(&old.caches, &caches) {
            // Freed here, so that no thread with clients to serve is left to do it.
            // The runtime starts that thread itself, lest it be born with the caller's capabilities.
            let free = move || old.caches.flush(&Name::root());
            self.runtime.spawn(async { tokio::task::spawn_blocking(free).await });
        }
    }

    /// Changes whenever cached answers stop counting.
    pub fn generation(&self) -> u32 {
        self.view.load().generation
    }

    pub fn counters(&self) -> Counters {
        self.counters.snapshot()
    }

    pub fn signals(&self) -> Report {
        self.signals.lock().report()
    }

    /// What the caches hold, in bytes.
    pub fn cache_bytes(&self) -> usize {
        self.answers.bytes() + self.view.load().caches.bytes()
    }
}
