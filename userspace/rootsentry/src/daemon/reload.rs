//! Puts new settings in force. All that can fail comes first, so a bad file changes nothing.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rootsentry_anchors::LiveAnchors;
use rootsentry_datapath::{Datapath, Duty, Error, Unfit};
use rootsentry_resolver::Options;
use tokio::sync::oneshot;

use super::files::AnchorFiles;
use super::{Daemon, State};
use crate::metrics::Exporter;
use crate::settings::{Role, Settings};
use crate::{logging, output};

impl Daemon {
    pub(super) async fn reload(self: &Arc<Self>) -> Result<()> {
        let _one_at_a_time = self.reloading.lock().await;
        let read = self.read_settings().await;
        self.change(|state| {
            let outcome = read
                .and_then(|(settings, options)| self.reconfigure(state, settings, options))
                .context("the old configuration stays in force");
            state.reload_failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
            outcome
        })
    }

    /// Long lists of local names take seconds, in which this thread must go on following the
    /// anchors and feeding the watchdog.
    async fn read_settings(&self) -> Result<(Settings, Options)> {
        let settings = self.flags.resolve(self.role)?;
        let (sender, read) = oneshot::channel();
        let work = move || {
            let _ = sender.send(settings.resolver_options().map(|options| (settings, options)));
        };
        let reader = std::thread::Builder::new().name("read-settings".into()).spawn(work);
        reader.context("cannot start a thread to read the files; raise the limit on tasks")?;
        read.await.context("the files could not be read; see the daemon's log")?
    }

    fn reconfigure(
        self: &Arc<Self>,
        state: &mut State,
        settings: Settings,
        resolver_options: Options,
    ) -> Result<()> {
        ensure!(
            settings.listen.is_empty() == state.hosted.is_none(),
            "a running filter can neither start nor stop hosting a resolver; restart it"
        );
        let cache_size = state.resolver_config.cache_size;
        let resolver_config =
            rootsentry_resolver::Config { cache_size, ..settings.resolver_config()? };
        let files = AnchorFiles::read(&settings.anchors)?;
        let certificate = state.certificate.read_if_other(&settings)?;
        let shared =
            state.certificate.shared().or(certificate.as_ref().and_then(|new| new.shared()));
        let listeners =
            state.hosted.as_ref().map(|hosted| hosted.open(&settings, shared)).transpose()?;
        let moves_metrics = settings.metrics != state.settings.metrics;
        let metrics = settings.metrics.filter(|_| moves_metrics);
        let exporter = metrics.map(|address| Exporter::start(address, self)).transpose()?;
        state.attach(self.role, &settings, &self.anchors)?;

        if let Some((hosted, listeners)) = state.hosted.as_mut().zip(listeners) {
            hosted.switch(&settings, listeners);
        }
        if let Some(certificate) = certificate {
            state.certificate.switch(certificate);
        }
        if moves_metrics {
            state.exporter = exporter;
        }
        logging::set_level(settings.log_level.unwrap_or_default());
        state.trust.reconfigure(&settings, files);
        state.missing_addresses.follow(&settings);
        state.restart_needed = restart_needed(&self.started_with, &settings);
        (state.settings, state.resolver_config) = (settings, resolver_config);
        state.resolver_options = resolver_options;
        tracing::info!("reloaded");
        Ok(())
    }
}

impl State {
    /// Starts the data path or changes it, as `settings` ask.
    pub(super) fn attach(
        &mut self,
        role: Role,
        settings: &Settings,
        anchors: &LiveAnchors,
    ) -> Result<()> {
        let config = settings.datapath_config();
        self.datapath_failure = None;
        let options = settings.datapath_options(role);
        let may_do_without = options.unfit == Unfit::LeaveToSockets;
        if let Some(datapath) = &self.datapath {
            return Ok(datapath.reconfigure_with_options(config, options)?);
        }
        if config.interfaces.is_empty() {
            return Ok(());
        }
        let duty = match (role, &self.hosted) {
            (Role::Serve, Some(hosted)) => Duty::Serve(hosted.bypass.clone()),
            (_, hosted) => Duty::Filter(
                hosted.as_ref().map(|hosted| hosted.filtered.clone()).unwrap_or_default(),
            ),
        };
        let (anchors, policy) = (Arc::clone(anchors), self.policy(0));
        match Datapath::start_with_options(config, options, duty, anchors, policy) {
            Err(error) if may_do_without && !matches!(error, Error::NoInterface(_)) => {
                self.datapath_failure = Some(format!("serving through sockets alone: {error}"));
            }
            started => self.datapath = Some(started?),
        }
        Ok(())
    }
}

/// Names the keys that count only at the start, and have changed since.
fn restart_needed(old: &Settings, new: &Settings) -> Option<String> {
    let keys = [
        ("cache-size", old.cache_size != new.cache_size),
        ("control", old.control() != new.control()),
        ("log-format", old.log_format != new.log_format),
        ("role", old.role != new.role),
        ("state-dir", old.state_dir() != new.state_dir()),
        ("user", old.user != new.user),
        ("workers", old.workers != new.workers),
    ];
    let changed: Vec<_> =
        keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect();
    (!changed.is_empty())
        .then(|| format!("restart the daemon to apply the new {}", output::list(changed)))
}
