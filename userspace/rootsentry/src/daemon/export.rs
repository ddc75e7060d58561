//! Hands the tracker's anchors to another validator: writes its file, and runs the command that
//! makes it load that.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use rootsentry_anchors::format::Format;
use rootsentry_anchors::{AnchorSet, store};
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::Daemon;
use crate::permissions::Obstacle;
use crate::settings::Export;

const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Delivery {
    pub(super) failure: Option<String>,
    /// When the last attempt failed, and how long to wait after that.
    retry: Option<(Instant, Duration)>,
}

impl Daemon {
    pub(super) async fn keep_exporting(&self) {
        loop {
            if self.state().delivery.retry.is_none_or(|(at, wait)| at.elapsed() >= wait) {
                self.export().await;
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// Makes one attempt, if the validator is behind.
    pub(super) async fn export(&self) {
        let _turn = self.exporting.lock().await;
        let (export, command, wanted, is_loaded) = {
            let state = self.state();
            let Some((export, command)) =
                state.settings.export.clone().zip(state.settings.on_change.clone())
            else {
                return;
            };
            let (wanted, exported) =
                (state.trust.wanted(), state.trust.saved.exported.iter().flatten());
            let is_loaded =
                export.format.write(&exported.cloned().collect()) == export.format.write(&wanted);
            (export, command, wanted, is_loaded && state.delivery.failure.is_none())
        };
        let outcome = match write(&export, &wanted) {
            Ok(false) if is_loaded => return,
            Ok(_) => run(&command).await,
            Err(error) => Err(error),
        };
        self.change(|state| match outcome {
            Ok(()) => {
                tracing::info!("the validator has loaded {}", export.path.display());
                state.empty_filter_cache();
                (state.trust.saved.exported, state.delivery) =
                    (Some(wanted.anchors().into()), Delivery::default());
            }
            Err(error) => {
                let wait = state
                    .delivery
                    .retry
                    .map_or(FIRST_RETRY, |(_, wait)| (wait * 2).min(LAST_RETRY));
                let failure =
                    format!("the validator keeps its old anchors until this is mended: {error:#}");
                state.delivery =
                    Delivery { failure: Some(failure), retry: Some((Instant::now(), wait)) };
            }
        });
    }
}

/// Returns whether the file had to change.
fn write(Export { format, path }: &Export, anchors: &AnchorSet) -> Result<bool> {
    let context = || format!("cannot write {}", path.display());
    let text = format.write(anchors).map_err(|problem| anyhow!(problem)).with_context(context)?;
    let old =
        fs::read(path).map(|old| String::from_utf8_lossy(&old).into_owned()).unwrap_or_default();
    if old == text {
        return Ok(false);
    }
    if !old.is_empty() && !old.contains(Format::MARK) {
        // dnsmasq skips names that end in a tilde.
        let backup = format!("{}~", path.display());
        fs::copy(path, &backup)
            .map_err(|error| explain(path, error))
            .with_context(|| format!("cannot keep the old file as {backup}"))?;
        tracing::info!("kept the former {} as {backup}", path.display());
    }
    store::replace(path, &text).map_err(|error| explain(path, error)).with_context(context)?;
    Ok(true)
}

fn explain(path: &Path, error: io::Error) -> anyhow::Error {
    match Obstacle::to_creating(path, &error) {
        Some(obstacle) => anyhow!("{obstacle}; export to a directory that this user may write to"),
        None => error.into(),
    }
}

/// The command is the operator's own text. Nothing from the DNS is put into it.
async fn run(command: &str) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", command]).stdin(Stdio::null()).process_group(0).env_remove("NOTIFY_SOCKET");
    let mut child = shell.spawn().context("cannot start /bin/sh")?;
    let Ok(status) = timeout(COMMAND_TIMEOUT, child.wait()).await else {
        if let Some(group) = child.id() {
            let _ = killpg(Pid::from_raw(group as i32), Signal::SIGKILL);
        }
        let _ = child.wait().await;
        bail!("`{command}` took more than {} s", COMMAND_TIMEOUT.as_secs());
    };
    let status = status?;
    ensure!(status.success(), "`{command}` failed with {status}");
    Ok(())
}
