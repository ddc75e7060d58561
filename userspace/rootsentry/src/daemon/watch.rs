//! Notices changes to the anchor files. inotify reports most at once; a look twice a second finds
//! the rest, such as a swapped symbolic link or a file on NFS.

use std::path::Path;
use std::time::Duration;

use futures_util::StreamExt;
use inotify::{EventOwned, EventStream, Inotify, WatchMask};
use tokio::time::timeout;

use super::Daemon;
use super::clock::Mark;

const LOOK_EVERY: Duration = Duration::from_millis(500);

type Events = EventStream<[u8; 1024]>;

pub(super) async fn anchor_files(daemon: &Daemon) {
    let mut events = Inotify::init().and_then(|inotify| inotify.into_event_stream([0; 1024])).ok();
    let mut event: Option<EventOwned> = None;
    let mut clocks = Mark::default();
    let mut forwarder_problems = Vec::new();
    loop {
        // Watching a directory again gives the same descriptor, so this is also the lookup.
        let watch = |path: &Path| {
            let directory = std::path::absolute(path).ok()?.parent()?.to_owned();
            let finished = WatchMask::CLOSE_WRITE | WatchMask::MOVED_TO;
            events.as_ref()?.watches().add(directory, finished).ok()
        };
        let is_finished = |path: &Path| match (watch(path), &event) {
            (Some(directory), Some(event)) => {
                event.wd == directory && event.name.as_deref() == path.file_name()
            }
            _ => false,
        };
        let known = std::mem::replace(&mut forwarder_problems, daemon.fetcher.forwarder_problems());
        if daemon.state().follow(is_finished) || known != forwarder_problems {
            daemon.change(|_| ());
        }
        // The in-kernel cache knows only the monotonic clock.
        if std::mem::take(&mut clocks).step_since().is_some() {
            daemon.change(|_| daemon.fetcher.forget_answers());
        }
        event = timeout(LOOK_EVERY, next(events.as_mut())).await.ok();
    }
}

async fn next(events: Option<&mut Events>) -> EventOwned {
    if let Some(events) = events
        && let Some(Ok(event)) = events.next().await
    {
        return event;
    }
    std::future::pending().await
}
