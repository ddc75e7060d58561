//! A daemon on a thread of this process, in the calling thread's network namespace.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Result, bail};
use hickory_proto::rr::Name;
use jiff::Timestamp;
use rootsentry_anchors::Summary;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::Daemon;
use crate::settings::{Role, Settings};

/// Dropping this stops the daemon.
pub(crate) struct Background {
    daemon: Arc<Daemon>,
    runtime: Handle,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Background {
    pub(crate) fn start(role: Role, settings: Settings) -> Result<Self> {
        let runtime = crate::process::runtime()?;
        let (daemon, control) = runtime.block_on(async { Daemon::start(role, settings) })?;
        let (stop, stopped) = oneshot::channel();
        let (served, handle) = (Arc::clone(&daemon), runtime.handle().clone());
        let thread = thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    () = served.serve(&control) => {}
                    _ = stopped => {}
                }
            });
        });
        Ok(Self { daemon, runtime: handle, running: Some((stop, thread)) })
    }

    /// Fetches the root's keys, and tells the tracker that the time is `now`. Their signatures are
    /// still checked by the real clock. Returns the anchors that result.
    pub(crate) fn refresh_root_at(&self, now: Timestamp) -> Result<Vec<Summary>> {
        let (root, anchors) = (Name::root(), self.daemon.state().trust.saved.tracker.anchors());
        let fetcher = Arc::clone(&self.daemon.fetcher);
        // On the daemon's thread, which is in its namespace.
        let fetch = async move { fetcher.observe_dnskeys(&Name::root(), &anchors).await };
        let (sightings, problem) = self.runtime.block_on(self.runtime.spawn(fetch))?;
        let Some(sighting) = sightings.last() else {
            bail!("cannot fetch the root's keys: {}", problem.unwrap_or_default());
        };
        self.daemon.change(|state| state.trust.saved.tracker.observe(&root, sighting, now));
        Ok(self.daemon.summaries())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
