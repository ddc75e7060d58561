//! The daemon: wires the anchors, the resolver, the data path and the control socket together.

pub(crate) mod background;
mod certificate;
mod clock;
mod commands;
mod export;
mod files;
mod filter_cache;
mod hosted;
mod negative;
mod privileges;
mod refresh;
mod reload;
mod service;
mod trust;
mod verify;
mod warnings;
mod watch;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use rootsentry_anchors::{AnchorSet, LiveAnchors};
use rootsentry_datapath::{Datapath, Policy};
use rootsentry_resolver::Resolver;

use self::certificate::ServerCertificate;
pub(crate) use self::certificate::doubt_about_dates;
use self::hosted::Hosted;
use self::negative::NegativeAnchors;
pub(crate) use self::privileges::find_user;
use self::refresh::Refreshes;
pub(crate) use self::service::run;
use self::trust::Trust;
use crate::addresses::MissingAddresses;
use crate::control::{Warning, server::Server};
use crate::metrics::Exporter;
use crate::output::list;
use crate::settings::{Role, Settings};

/// At once. It leaves most of the control socket's seats to other commands.
const MAX_TRACES: usize = 4;

pub(crate) struct Daemon {
    role: Role,
    /// As given on the command line. A reload lays them over the file again.
    flags: Settings,
    started_with: Settings,
    started: Instant,
    anchors: LiveAnchors,
    /// The hosted resolver, or else a small one that only the tracker uses.
    fetcher: Arc<Resolver>,
    /// Held across a refresh, an export and a reload, so that no two of a kind overlap.
    refreshing: tokio::sync::Mutex<()>,
    exporting: tokio::sync::Mutex<()>,
    reloading: tokio::sync::Mutex<()>,
    traces: tokio::sync::Semaphore,
    state: Mutex<State>,
}

/// What commands change.
struct State {
    // The data path detaches first, so that the resolver is there for as long as it is needed.
    datapath: Option<Datapath>,
    hosted: Option<Hosted>,
    exporter: Option<Exporter>,
    settings: Settings,
    resolver_config: rootsentry_resolver::Config,
    resolver_options: rootsentry_resolver::Options,
    certificate: ServerCertificate,
    trust: Trust,
    negative: NegativeAnchors,
    refreshes: Refreshes,
    delivery: export::Delivery,
    verification: verify::Verification,
    /// How often the filter's cache has been emptied for the validator's sake.
    flushes: u32,
    /// Why there is no data path, though `serve` was given an interface.
    datapath_failure: Option<String>,
    datapath_warnings: Vec<Warning>,
    missing_addresses: MissingAddresses,
    reload_failure: Option<String>,
    restart_needed: Option<String>,
    /// As last logged.
    warnings: Vec<Warning>,
}

impl State {
    /// Reads every file. Nothing runs yet.
    fn load(settings: &Settings) -> Result<Self> {
        Ok(Self {
            datapath: None,
            hosted: None,
            exporter: None,
            settings: settings.clone(),
            trust: Trust::load(settings)?,
            resolver_config: settings.resolver_config()?,
            resolver_options: settings.resolver_options()?,
            certificate: ServerCertificate::read(settings)?,
            negative: NegativeAnchors::default(),
            refreshes: Refreshes::default(),
            delivery: export::Delivery::default(),
            verification: verify::Verification::default(),
            flushes: 0,
            datapath_failure: None,
            datapath_warnings: Vec::new(),
            missing_addresses: MissingAddresses::among(settings),
            reload_failure: None,
            restart_needed: None,
            warnings: Vec::new(),
        })
    }

    fn resolver_trust(&self, anchors: Arc<AnchorSet>) -> rootsentry_resolver::Trust {
        let insecure = self.negative.list(&self.settings.insecure).into_iter();
        rootsentry_resolver::Trust {
            anchors,
            insecure: insecure.map(|anchor| anchor.domain.0).collect(),
        }
    }

    fn policy(&self, generation: u32) -> Policy {
        let steered =
            self.settings.listen.iter().filter(|listen| listen.0.port() == self.settings.port());
        let (allow, listen) =
            (self.resolver_config.allow.clone(), steered.map(|listen| listen.0.ip()).collect());
        let generation = generation.wrapping_add(self.flushes);
        Policy { dialects: self.dialects(), generation, allow, listen }
    }

    /// Takes in what has changed by itself, and returns whether anything has.
    fn follow(&mut self, is_finished: impl Fn(&Path) -> bool) -> bool {
        let has_news = self.follow_datapath();
        let has_moved = self.missing_addresses.follow(&self.settings);
        self.trust.follow(is_finished)
            | self.negative.expire()
            | self.certificate.follow()
            | has_news
            | has_moved
    }
}

impl Daemon {
    /// Returns once DNS is being served. Commands wait for [`Self::serve`].
    fn start(role: Role, flags: Settings) -> Result<(Arc<Self>, Server)> {
        let settings = flags.resolve(role)?;
        let control = Server::bind(settings.control())?;
        let mut state = State::load(&settings)?;
        privileges::become_user(&settings)?;

        let anchors = state.trust.in_force().into_live();
        let (config, trust) =
            (state.resolver_config.clone(), state.resolver_trust(anchors.load_full()));
        let options = state.resolver_options.clone();
        let fetcher = if settings.listen.is_empty() {
            let config = rootsentry_resolver::Config { cache_size: 1 << 20, ..config };
            let fetcher = Resolver::new(config, trust, tokio::runtime::Handle::current());
            fetcher.set_options(options);
            fetcher
        } else {
            let hosted =
                Hosted::start(&settings, config, options, trust, state.certificate.shared())?;
            Arc::clone(&state.hosted.insert(hosted).resolver)
        };
        let daemon = Arc::new(Self {
            role,
            flags,
            started_with: settings,
            started: Instant::now(),
            anchors,
            fetcher,
            refreshing: tokio::sync::Mutex::default(),
            exporting: tokio::sync::Mutex::default(),
            reloading: tokio::sync::Mutex::default(),
            traces: tokio::sync::Semaphore::new(MAX_TRACES),
            state: Mutex::new(state),
        });
        let settings = &daemon.started_with;
        let exporter = settings.metrics.map(|address| Exporter::start(address, &daemon));
        daemon.state().exporter = exporter.transpose()?;
        daemon.state().attach(role, settings, &daemon.anchors)?;

        if !settings.listen.is_empty() {
            tracing::info!(
                "resolving on {}",
                list(settings.listening().map(|(address, _)| address))
            );
        } else if settings.anchors.is_empty() && settings.mirrors_validator() {
            tracing::warn!(
                "reporting the built-in root keys, which the validator may not share; \
                 give its anchor file with --anchors"
            );
        }
        tracing::info!("trusted root keys: {}", list(daemon.anchors.load().root_tags().iter()));
        daemon.look_first();
        daemon.change(|_| ());
        Ok((daemon, control))
    }

    /// Obeys commands and follows the anchors, for as long as it is polled.
    async fn serve(self: &Arc<Self>, control: &Server) {
        tokio::join!(
            control.serve(self),
            watch::anchor_files(self),
            self.keep_refreshing(),
            self.keep_exporting(),
            self.keep_verifying(),
            self.follow_restarts()
        );
    }

    fn is_stalled(&self) -> bool {
        self.state().datapath.as_ref().is_some_and(|datapath| datapath.health().is_stalled)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a change, and puts it in force on every path before returning.
    fn change<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = edit(&mut state);
        state.trust.save();
        let set = Arc::new(state.trust.in_force());
        if set.root_tags() != self.anchors.load().root_tags() {
            tracing::info!("trusted root keys: {}", list(set.root_tags().iter()));
        }
        self.anchors.store(Arc::clone(&set));
        self.fetcher.update_with_options(
            state.resolver_config.clone(),
            state.resolver_options.clone(),
            state.resolver_trust(set),
        );
        if let Some(datapath) = &state.datapath {
            datapath.publish(state.policy(self.fetcher.generation()));
        }
        state.follow_datapath();
        state.update_warnings();
        result
    }
}
