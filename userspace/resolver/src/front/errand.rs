//! Runs the resolution of one waiting question, and keeps each of its clients' deadlines.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{AbortRegistration, Abortable};
use rootsentry_recursor::{Answer, DEADLINE, Failure, FailureKind, Request};
use rootsentry_sentinel::Reason;
use tokio::runtime::Handle;

use super::pack;
use super::request::Key;
use crate::resolver::Resolver;
use crate::view::View;
use crate::waiting::Serial;

/// A client that joins late, as a stub's retry does, has a deadline of its own. So a resolution
/// may go on for this long.
const MAX_DURATION: Duration = DEADLINE.saturating_mul(2);
/// Clients whose deadlines are this close are failed together.
const DEADLINE_GRAIN: Duration = Duration::from_millis(50);
/// How often a resolution is run again because the anchors changed under it.
const MAX_RESTARTS: usize = 8;

pub(super) struct Errand {
    pub(super) resolver: Arc<Resolver>,
    pub(super) serial: Serial,
    pub(super) key: Arc<[u8]>,
    pub(super) request: Request,
    pub(super) started: Duration,
}

/// An errand, which ends where it stands if its question is evicted.
pub(super) struct Unstarted(pub(super) Errand, pub(super) AbortRegistration);

impl Unstarted {
    fn spawn(self, runtime: &Handle) {
        runtime.spawn(Abortable::new(self.0.run(), self.1));
    }
}

impl Resolver {
    /// Wakes the runtime once for all of `errands`. On a shared core it would otherwise interrupt
    /// the caller's batch for each.
    pub(super) fn start(self: &Arc<Self>, mut errands: Vec<Unstarted>) {
        if errands.len() > 1 {
            let runtime = self.runtime.clone();
            self.runtime
                .spawn(async move { errands.into_iter().for_each(|each| each.spawn(&runtime)) });
        } else if let Some(errand) = errands.pop() {
            errand.spawn(&self.runtime);
        }
    }
}

impl Errand {
    async fn run(self) {
        for restarts in 0..MAX_RESTARTS {
            let view = self.resolver.view.load_full();
            let result = self.resolve(&view, restarts == 0).await;
            if self.finish(&view, &result) {
                return;
            }
        }
    }

    async fn resolve(&self, view: &View, is_new: bool) -> Result<Answer, Failure> {
        let clock = &self.resolver.clock;
        let mut resolution = pin!(view.recursor.resolve(&self.request));
        let timer = view.recursor.client_response_timer(&self.request.question);
        let mut stale_at = timer.map(|timer| self.started + timer);
        let mut deadline = self.started + DEADLINE;
        let mut has_restarted = false;
        // A resolution wakes by its first deadline of its own accord, and most end when they do.
        let mut can_put_off_alarm = is_new && stale_at.is_none();
        loop {
            let alarm = async {
                if std::mem::take(&mut can_put_off_alarm) {
                    next_wake_up().await;
                }
                clock
                    .sleep(stale_at.unwrap_or(deadline).saturating_sub(clock.now().monotonic()))
                    .await;
            };
            tokio::select! {
                biased;
                result = &mut resolution => {
                    // A zone is waited for no longer than one deadline, which leaves a client that
                    // joined late short of its own.
                    let is_cut_short = deadline > self.started + DEADLINE && clock.now().monotonic() >= self.started + DEADLINE
                        && result.as_ref().is_err_and(|error| error.kind == FailureKind::TimedOut);
                    if !is_cut_short || std::mem::replace(&mut has_restarted, true) {
                        return result;
                    }
                    resolution.set(view.recursor.resolve(&self.request));
                    continue;
                }
                () = alarm => {}
            }
            if stale_at.take().is_some() {
                self.serve_stale();
                continue;
            }
            let text = format!("no answer to {} in time", self.request.question);
            let failure = Failure::new(FailureKind::TimedOut, text);
            match self.fail_the_overdue(&failure) {
                Some(next) if deadline < self.started + MAX_DURATION => deadline = next,
                _ => return Err(failure),
            }
        }
    }

    /// RFC 8767 §5: the resolution goes on, so that the next client gets fresh data.
    fn serve_stale(&self) {
        if let Some(stale) = self.resolver.stale(&Key::from_bytes(&self.key), &self.request) {
            let waiters = self.resolver.waiting.lock().take_waiters(self.serial, Duration::MAX);
            self.resolver.reply_to(waiters, &stale, Reason::Resolved);
        }
    }

    /// Returns the next client's deadline, if any client is left.
    fn fail_the_overdue(&self, failure: &Failure) -> Option<Duration> {
        let resolver = &self.resolver;
        let arrived_by =
            (resolver.clock.now().monotonic() + DEADLINE_GRAIN).saturating_sub(DEADLINE);
        let overdue = resolver.waiting.lock().take_waiters(self.serial, arrived_by);
        resolver.reply_to(
            overdue,
            &resolver.stale_or(&Key::from_bytes(&self.key), &self.request, failure),
            Reason::Resolved,
        );
        resolver.waiting.lock().first_arrival(self.serial).map(|arrived| arrived + DEADLINE)
    }

    /// Caches the result and gives it to the clients. Returns false if it may rest on an anchor
    /// that has gone meanwhile.
    fn finish(&self, view: &View, result: &Result<Answer, Failure>) -> bool {
        let Self { resolver, request, .. } = self;
        let key = &Key::from_bytes(&self.key);
        let now = resolver.clock.now();
        let (packed, is_shareable) = match result {
            Ok(answer) => (pack::answer(key, answer, view, now), answer.is_shareable()),
            Err(failure) => {
                tracing::debug!("{}: {failure}", request.question);
                // A failed prefetch leaves the old answer to run out its time. And a flood at a dead
                // zone is left to the recursor's cache of failures, which is small.
                let is_shareable = !request.is_prefetch && !failure.allows_stale();
                (resolver.stale_or(key, request, failure), is_shareable)
            }
        };
        if is_shareable {
            resolver.answers.insert(&packed, now);
        }
        let mut table = resolver.waiting.lock();
        // Under the lock, so that no client can join after the anchors have changed and get this.
        if resolver.view.load().generation != view.generation {
            return false;
        }
        let waiters = table.remove(self.serial).map(|entry| entry.waiters).unwrap_or_default();
        drop(table);
        let is_shed = result.as_ref().is_err_and(|failure| failure.kind == FailureKind::Overloaded);
        resolver.reply_to(
            waiters,
            &packed,
            if is_shed { Reason::Overloaded } else { Reason::Resolved },
        );
        true
    }
}

/// Ends when its task is next woken for some other reason.
fn next_wake_up() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(
        move |_| {
            if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending }
        },
    )
}

impl Drop for Errand {
    /// However it ends, the question must not stay in the table with nobody at work on it.
    fn drop(&mut self) {
        self.resolver.waiting.lock().remove(self.serial);
    }
}
