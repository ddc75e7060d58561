//! Empties the filter's cache whenever the validator may have changed its mind.

use std::time::Duration;

use super::{Daemon, State};
use crate::validator;

const LOOK_EVERY: Duration = Duration::from_millis(200);

impl State {
    /// Takes effect at the end of the [`Daemon::change`] that calls it.
    pub(super) fn empty_filter_cache(&mut self) {
        self.flushes = self.flushes.wrapping_add(self.settings.cache.into());
    }
}

impl Daemon {
    /// XDP sees for itself that the port has no socket, but not that it has a new one.
    pub(super) async fn follow_restarts(&self) {
        let mut known = None;
        loop {
            let port =
                Some(self.state()).filter(|it| it.settings.cache).map(|it| it.settings.port());
            let mut sockets = None;
            if let Some(port) = port {
                sockets = tokio::task::spawn_blocking(move || validator::sockets(port)).await.ok();
            }
            if known.is_some() && known != sockets {
                self.change(State::empty_filter_cache);
            }
            known = sockets;
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}
