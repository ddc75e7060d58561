//! The resolver's state, and what an operator can do to it.

use std::sync::Arc;

use arc_swap::ArcSwap;
use hickory_proto::rr::Name;
use parking_lot::Mutex;
use rootsentry_anchors::Anchor;
use rootsentry_anchors::tracker::Sighting;
use rootsentry_datapath::{Arrivals, Counters, SharedCounters};
use rootsentry_dnssec::Trust;
use rootsentry_recursor::{Clock, Network};
use rootsentry_sentinel::signal::{Report, Tally};
use tokio::runtime::Handle;

use crate::answer_cache::AnswerCache;
use crate::config::{Config, Options};
use crate::host::{Sockets, SystemClock, TlsForwarders};
use crate::limiter::Limiter;
use crate::statistics::{Statistics, Totals};
use crate::view::View;
use crate::waiting::Table;

/// Pairs of a client and a set of key tags that are remembered.
const MAX_SIGNALS: usize = 65_536;

pub struct Resolver {
    pub(crate) view: ArcSwap<View>,
    pub(crate) answers: AnswerCache,
    pub(crate) waiting: Mutex<Table>,
    pub(crate) totals: Totals,
    pub(crate) counters: SharedCounters,
    /// What clients have signalled of their own anchors.
    pub(crate) signals: Mutex<Tally>,
    pub(crate) arrivals: Arrivals,
    pub(crate) limiter: Limiter,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) runtime: Handle,
    /// `None` in a world that the caller has given.
    tls: Option<Arc<TlsForwarders>>,
}

impl Resolver {
    /// Resolutions run on `runtime`.
    pub fn new(config: Config, trust: Trust, runtime: Handle) -> Arc<Self> {
        let network = Arc::new(Sockets::new(runtime.clone()));
        let tls = Some(Arc::clone(&network.tls));
        Self { tls, ..Self::assemble(config, trust, runtime, network, Arc::new(SystemClock)) }
            .into()
    }

    /// A resolver that reaches servers only through `network`, and is told the time by `clock`.
    pub fn with_world(
        config: Config,
        trust: Trust,
        runtime: Handle,
        network: Arc<dyn Network>,
        clock: Arc<dyn Clock>,
    ) -> Arc<Self> {
        Self::assemble(config, trust, runtime, network, clock).into()
    }

    fn assemble(
        config: Config,
        trust: Trust,
        runtime: Handle,
        network: Arc<dyn Network>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        Self {
            answers: AnswerCache::new(config.cache_size / 2),
            view: ArcSwap::from_pointee(View::new(config, trust, network, Arc::clone(&clock))),
            waiting: Mutex::default(),
            totals: Totals::default(),
            counters: SharedCounters::default(),
            signals: Mutex::new(Tally::new(MAX_SIGNALS)),
            arrivals: Arrivals::default(),
            limiter: Limiter::default(),
            clock,
            runtime,
            tls: None,
        }
    }

    /// Puts new settings and anchors in force. No later reply rests on an anchor that has gone.
    /// Only one thread at a time may call this, [`Self::set_options`] and [`Self::flush`].
    pub fn update(&self, config: Config, trust: Trust) {
        let view = self.view.load_full();
        self.replace_view(view.updated(config, view.options.clone(), trust));
    }

    /// [`Self::update`] and [`Self::set_options`] in one step, so that no query meets half of it.
    pub fn update_with_options(&self, config: Config, options: Options, trust: Trust) {
        self.replace_view(self.view.load_full().updated(config, options, trust));
    }

    pub fn set_options(&self, options: Options) {
        let view = self.view.load_full();
        if options != view.options {
            self.replace_view(view.updated(view.config.clone(), options, view.trust.clone()));
        }
    }

    /// Has every answer rebuilt from the records, which checks it against the clocks again.
    pub fn forget_answers(&self) {
        self.replace_view(self.view.load().without_answers());
    }

    /// Forgets all that is cached at and below `name`.
    pub fn flush(&self, name: &Name) {
        if name.is_root() {
            self.view.load().recursor.forget_servers();
            self.replace_view(self.view.load().emptied());
        } else {
            self.view.load().recursor.flush(name);
            // Any answer may lead to the name through an alias. They are rebuilt from the records.
            self.forget_answers();
        }
    }

    fn replace_view(&self, view: View) {
        if let Some(tls) = &self.tls {
            tls.configure(&view.options);
        }
        let view = Arc::new(view);
        let old = self.view.swap(Arc::clone(&view));
        if !old.recursor.shares_caches_with(&view.recursor) {
            // Freed here, so that no thread with clients to serve is left to do it.
            // The runtime starts that thread itself, lest it be born with the caller's capabilities.
            let free = move || old.recursor.flush(&Name::root());
            self.runtime.spawn(async { tokio::task::spawn_blocking(free).await });
        }
    }

    /// Changes whenever cached answers stop counting.
    pub fn generation(&self) -> u32 {
        self.view.load().generation
    }

    /// What is wrong with each TLS forwarder that cannot be used. Each has been logged.
    pub fn forwarder_problems(&self) -> Vec<String> {
        self.tls.as_ref().map(|tls| tls.problems()).unwrap_or_default()
    }

    pub fn counters(&self) -> Counters {
        self.counters.snapshot()
    }

    pub fn statistics(&self) -> Statistics {
        let totals = self.totals.with(self.view.load().recursor.statistics());
        let table = self.waiting.lock();
        Statistics {
            waiting_questions: table.questions() as u64,
            waiting_queries: table.queries() as u64,
            ..totals
        }
    }

    pub fn signals(&self) -> Report {
        self.signals.lock().report()
    }

    /// What the caches hold, in bytes.
    pub fn cache_bytes(&self) -> usize {
        self.answers.bytes() + self.view.load().recursor.cache_bytes()
    }

    /// Asks the zone's servers, past every cache, until one gives a DNSKEY set that `anchors`
    /// validate. Returns each set that was seen, and what else went wrong, if anything did.
    pub async fn observe_dnskeys(
        &self,
        zone: &Name,
        anchors: &[Anchor],
    ) -> (Vec<Sighting>, Option<String>) {
        self.view.load_full().recursor.observe_dnskeys(zone, anchors).await
    }

    #[deprecated(note = "renamed to `observe_dnskeys`")]
    pub async fn sight_keys(
        &self,
        zone: &Name,
        anchors: &[Anchor],
    ) -> (Vec<Sighting>, Option<String>) {
        self.observe_dnskeys(zone, anchors).await
    }
}
