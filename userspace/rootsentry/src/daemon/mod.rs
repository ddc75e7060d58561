//! The daemon: wires the anchors, the resolver, the data path and the control socket together.

pub(crate) mod background;
mod clock;
mod commands;
mod export;
mod files;
mod hosted;
mod negative;
mod refresh;
mod trust;
mod warnings;
mod watch;

use std::path::Path;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use rootsentry_anchors::{AnchorSet, LiveAnchors};
use rootsentry_datapath::{Datapath, Duty, Policy};
use rootsentry_resolver::Resolver;
use tokio::signal::unix::{SignalKind, signal};

use self::hosted::Hosted;
use self::negative::NegativeAnchors;
use self::refresh::Refreshes;
use self::trust::Trust;
use crate::control::{Warning, server::Server};
use crate::output::list;
use crate::settings::{PathChoice, Role, Settings};
use crate::{logging, metrics, process};

pub(crate) struct Daemon {
    role: Role,
    /// As given on the command line. A reload lays them over the file again.
    flags: Settings,
    started: Instant,
    anchors: LiveAnchors,
    // The data path detaches first, so that the resolver is there for as long as it is needed.
    datapath: Option<Datapath>,
    hosted: Option<Hosted>,
    /// The hosted resolver, or else a small one that only the tracker uses.
    fetcher: Arc<Resolver>,
    /// Held across a refresh, and across an export, so that no two overlap.
    refreshing: tokio::sync::Mutex<()>,
    exporting: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

/// What commands change.
struct State {
    settings: Settings,
    resolver_config: rootsentry_resolver::Config,
    trust: Trust,
    negative: NegativeAnchors,
    refreshes: Refreshes,
    delivery: export::Delivery,
    /// As last logged.
    warnings: Vec<Warning>,
}

impl State {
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
        Policy { dialects: self.settings.dialects(), generation, allow, listen }
    }

    /// Takes in what has changed by itself, and returns whether anything has.
    fn follow(&mut self, is_finished: impl Fn(&Path) -> bool) -> bool {
        self.trust.follow(is_finished) | self.negative.expire()
    }
}

/// Runs the daemon until a signal stops it.
pub(crate) fn run(role: Role, flags: Settings) -> Result<ExitCode> {
    logging::start(flags.resolve(role)?.log_level.unwrap_or_default());
    process::runtime()?.block_on(async {
        let stop = process::stop_signal()?;
        let mut hang_up = signal(SignalKind::hangup())?;
        let (daemon, control) = Daemon::start(role, flags)?;
        let reloads = async {
            while hang_up.recv().await.is_some() {
                if let Err(error) = daemon.reload() {
                    tracing::warn!("{error:#}");
                }
            }
        };
        tokio::select! {
            () = daemon.serve(&control) => {}
            () = reloads => {}
            () = stop => {}
        }
        tracing::info!("stopping");
        Ok(ExitCode::SUCCESS)
    })
}

impl Daemon {
    /// Returns once DNS is being served. Commands wait for [`Self::serve`].
    fn start(role: Role, flags: Settings) -> Result<(Arc<Self>, Server)> {
        let settings = flags.resolve(role)?;
        let control = Server::bind(settings.control())?;
        let state = State {
            trust: Trust::load(&settings)?,
            refreshes: Refreshes::default(),
            delivery: export::Delivery::default(),
            warnings: Vec::new(),
            resolver_config: settings.resolver_config()?,
            negative: NegativeAnchors::default(),
            settings,
        };
        let (settings, anchors) = (&state.settings, state.trust.in_force().into_live());
        let host = || {
            Hosted::start(
                role,
                settings,
                state.resolver_config.clone(),
                state.resolver_trust(anchors.load_full()),
            )
        };
        let hosted = (!settings.listen.is_empty()).then(host).transpose()?;
        let fetcher =
            hosted.as_ref().map(|hosted| Arc::clone(&hosted.resolver)).unwrap_or_else(|| {
                let config = rootsentry_resolver::Config {
                    cache_size: 1 << 20,
                    ..state.resolver_config.clone()
                };
                Resolver::new(
                    config,
                    state.resolver_trust(anchors.load_full()),
                    tokio::runtime::Handle::current(),
                )
            });
        let metrics = settings.metrics.map(metrics::bind).transpose()?;
        let datapath = attach(role, &state, hosted.as_ref(), &anchors)?;

        if hosted.is_some() {
            tracing::info!("resolving on {}", list(&settings.listen));
        } else if settings.anchors.is_empty() && settings.mirrors_validator() {
            tracing::warn!(
                "reporting the built-in root keys, which the validator may not share; \
                 give its anchor file with --anchors"
            );
        }
        if datapath.is_some() {
            tracing::info!("attached to {}, port {}", list(&settings.interface), settings.port());
        }
        tracing::info!("trusted root keys: {}", list(anchors.load().root_tags().iter()));
        let (started, state) = (Instant::now(), Mutex::new(state));
        let (refreshing, exporting) = Default::default();
        let daemon = Arc::new(Self {
            role,
            flags,
            started,
            anchors,
            datapath,
            hosted,
            fetcher,
            refreshing,
            exporting,
            state,
        });
        daemon.change(|_| ());
        if let Some(listener) = metrics {
            tokio::spawn(metrics::serve(listener, Arc::downgrade(&daemon)));
        }
        Ok((daemon, control))
    }

    /// Obeys commands and follows the anchors, for as long as it is polled.
    async fn serve(self: &Arc<Self>, control: &Server) {
        tokio::join!(
            control.serve(self),
            watch::anchor_files(self),
            self.keep_refreshing(),
            self.keep_exporting()
        );
    }

    fn reload(&self) -> Result<()> {
        let settings = self.flags.resolve(self.role)?;
        let resolver_config = settings.resolver_config()?;
        self.change(|state| {
            state.trust.reconfigure(&settings)?;
            (state.settings, state.resolver_config) = (settings, resolver_config);
            Ok(())
        })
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
        self.fetcher.update(state.resolver_config.clone(), state.resolver_trust(set));
        if let Some(datapath) = &self.datapath {
            datapath.publish(state.policy(self.fetcher.generation()));
        }
        state.update_warnings();
        result
    }
}

fn attach(
    role: Role,
    state: &State,
    hosted: Option<&Hosted>,
    anchors: &LiveAnchors,
) -> Result<Option<Datapath>> {
    let settings = &state.settings;
    if settings.interface.is_empty() || settings.datapath == Some(PathChoice::Socket) {
        return Ok(None);
    }
    let may_do_without = role == Role::Serve && settings.datapath != Some(PathChoice::Xdp);
    let duty = hosted
        .filter(|_| role == Role::Serve)
        .map_or(Duty::Filter, |hosted| Duty::Serve(hosted.bypass.clone()));
    match Datapath::start(settings.datapath_config(), duty, Arc::clone(anchors), state.policy(0)) {
        Err(error)
            if may_do_without && !matches!(error, rootsentry_datapath::Error::NoInterface(_)) =>
        {
            tracing::warn!("serving through sockets alone: {error}");
            Ok(None)
        }
        result => Ok(Some(result?)),
    }
}
