//! A daemon on a thread of this process, in the calling thread's network namespace.

use std::thread::{self, JoinHandle};

use anyhow::Result;
use tokio::sync::oneshot;

use super::Daemon;
use crate::settings::{Role, Settings};

/// Dropping this stops the daemon.
pub(crate) struct Background(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Background {
    pub(crate) fn start(role: Role, settings: Settings) -> Result<Self> {
        let runtime = crate::process::runtime()?;
        let (daemon, control) = runtime.block_on(async { Daemon::start(role, settings) })?;
        let (stop, stopped) = oneshot::channel();
        let thread = thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    () = daemon.serve(&control) => {}
                    _ = stopped => {}
                }
            });
        });
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
