//! The daemon as a process: its signals, and what it tells systemd.

use std::process::ExitCode;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::{Daemon, privileges};
use crate::settings::{Role, Settings};
use crate::{logging, process};

/// Runs the daemon until a signal stops it. With no `role`, the settings choose it.
pub(crate) fn run(role: Option<Role>, flags: Settings) -> Result<ExitCode> {
    let role = role.map_or_else(|| flags.merged().map(|settings| settings.role()), Ok)?;
    let settings = flags.resolve(role)?;
    logging::start(settings.log_level.unwrap_or_default(), settings.log_format.unwrap_or_default());
    process::runtime()?.block_on(async {
        let stop = process::stop_signal()?;
        let mut hang_up = signal(SignalKind::hangup())?;
        let (daemon, control) = Daemon::start(role, flags)?;
        privileges::shed_capabilities(&settings)?;
        notify(NotifyState::Ready);
        let reloads = async {
            while hang_up.recv().await.is_some() {
                // A failure becomes a warning.
                let _ = daemon.reload().await;
            }
        };
        tokio::select! {
            () = daemon.serve(&control) => {}
            () = reloads => {}
            () = feed_watchdog(&daemon) => {}
            () = stop => {}
        }
        notify(NotifyState::Stopping);
        tracing::info!("stopping");
        Ok(ExitCode::SUCCESS)
    })
}

/// Goes on for as long as this thread, the supervisor and every worker do.
async fn feed_watchdog(daemon: &Daemon) {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        if !daemon.is_stalled() {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(timeout / 4).await;
    }
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
