//! The daemon: wires the anchors, the data path and the control socket together.

mod files;
mod trust;
mod watch;

use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Result;
use rootsentry_anchors::LiveAnchors;
use rootsentry_datapath::{Datapath, Mode};
use rootsentry_sentinel::{Reason, Stage};
use serde_json::{Value, to_value};
use tokio::signal::unix::{SignalKind, signal};
use trust::Trust;

use crate::control::{Command, Status, server::Server};
use crate::logging;
use crate::output::list;
use crate::settings::{Role, Settings};

pub(crate) struct Daemon {
    role: Role,
    /// As given on the command line. A reload lays them over the file again.
    flags: Settings,
    started: Instant,
    anchors: LiveAnchors,
    datapath: Datapath,
    state: Mutex<State>,
}

/// What commands change.
struct State {
    settings: Settings,
    trust: Trust,
}

pub(crate) fn run(role: Role, flags: Settings) -> Result<ExitCode> {
    let settings = flags.resolve(role)?;
    logging::start(settings.log_level.unwrap_or_default());
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hang_up = signal(SignalKind::hangup())?;
        let control = Server::bind(settings.control())?;
        let daemon = Arc::new(Daemon::start(role, flags, settings)?);
        let reloads = async {
            while hang_up.recv().await.is_some() {
                if let Err(error) = daemon.reload() {
                    tracing::warn!("{error:#}");
                }
            }
        };
        tokio::select! {
            () = control.serve(&daemon) => {}
            () = watch::anchor_files(&daemon) => {}
            () = reloads => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
        Ok(ExitCode::SUCCESS)
    })
}

impl Daemon {
    fn start(role: Role, flags: Settings, settings: Settings) -> Result<Self> {
        let trust = Trust::load(&settings.anchors)?;
        let anchors = trust.anchor_set().into_live();
        let config = settings.datapath_config();
        let datapath = Datapath::start(&config, Arc::clone(&anchors), settings.dialects())?;
        if settings.anchors.is_empty() {
            tracing::warn!(
                "reporting the built-in root keys, which the validator may not share; \
                 give its anchor file with --anchors"
            );
        }
        tracing::info!(
            "filtering port {} on {}; trusted root keys: {}",
            config.port,
            list(&config.interfaces),
            list(anchors.load().root_tags().iter())
        );
        let state = Mutex::new(State { settings, trust });
        Ok(Self { role, flags, started: Instant::now(), anchors, datapath, state })
    }

    pub(crate) async fn handle(&self, command: Command) -> Result<Value> {
        match command {
            Command::Status => return Ok(to_value(self.status())?),
            Command::Reload => {
                self.reload()?;
                return Ok(to_value(self.status())?);
            }
            Command::AnchorsList => {}
            Command::AnchorsAdd { text } => self.change(|state| state.trust.add(&text))?,
            Command::AnchorsRemove { key_tag, zone, force } => {
                self.change(|state| state.trust.remove(key_tag, zone.as_deref(), force))?;
            }
        }
        Ok(to_value(self.anchors.load().summaries())?)
    }

    fn reload(&self) -> Result<()> {
        let settings = self.flags.resolve(self.role)?;
        self.change(|state| {
            state.trust.files.replace(&settings.anchors)?;
            state.settings = settings;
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
        let set = state.trust.anchor_set();
        if set.root_tags() != self.anchors.load().root_tags() {
            tracing::info!("trusted root keys are now: {}", list(set.root_tags().iter()));
        }
        self.anchors.store(Arc::new(set));
        self.datapath.publish(state.settings.dialects());
        result
    }

    fn status(&self) -> Status {
        let (state, datapath) = (self.state(), self.datapath.status());
        let counters = Stage::ALL.iter().map(|&stage| {
            let count =
                |&reason: &Reason| (reason.name().into(), datapath.counters.get(stage, reason));
            (stage.name().into(), Reason::ALL.iter().map(count).collect())
        });
        Status {
            release: env!("CARGO_PKG_VERSION").into(),
            role: self.role,
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            datapath: datapath.interfaces.iter().map(|i| i.datapath).max().unwrap_or(Mode::Socket),
            counters: counters.collect(),
            interfaces: datapath.interfaces,
            workers: datapath.workers,
            dialects: state.settings.dialect_names().to_vec(),
            trusted_tags: self.anchors.load().root_tags().iter().collect(),
            warnings: state.trust.files.warnings().collect(),
        }
    }
}
