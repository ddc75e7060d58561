//! Keeps handshakes from starving the other work of the resolver's threads.
//!
//! A handshake costs as much as hundreds of cached answers, and tokio gives every task an equal
//! number of turns. So a thread takes one step of one handshake at a time. Before the next, other
//! tasks get as much time as that step took, if they want it.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::task::yield_now;

/// A yield that comes back sooner than this found nothing else to run.
const EMPTY_YIELD: Duration = Duration::from_micros(20);
/// A step that took longer than this was preempted.
const MAX_OWED: Duration = Duration::from_millis(10);

pub(super) struct Turns {
    threads: Semaphore,
    owed_micros: AtomicU64,
}

impl Turns {
    pub(super) fn new(threads: usize) -> Self {
        Self { threads: Semaphore::new(threads), owed_micros: AtomicU64::new(0) }
    }

    pub(super) async fn run<F: Future>(&self, handshake: F) -> F::Output {
        let mut handshake = pin!(handshake);
        loop {
            let mut turn = Some(self.threads.acquire().await);
            self.repay().await;
            // One step, and then a wait, without the turn, until the handshake wakes this task.
            let step = std::future::poll_fn(|cx| {
                let Some(_turn) = turn.take() else { return Poll::Ready(None) };
                let start = Instant::now();
                let outcome = handshake.as_mut().poll(cx);
                let owed = start.elapsed().min(MAX_OWED);
                self.owed_micros.fetch_add(owed.as_micros() as u64, Relaxed);
                outcome.map(Some)
            });
            if let Some(outcome) = step.await {
                return outcome;
            }
        }
    }

    async fn repay(&self) {
        let mut owed = Duration::from_micros(self.owed_micros.swap(0, Relaxed));
        while owed > EMPTY_YIELD {
            let start = Instant::now();
            yield_now().await;
            let taken = start.elapsed();
            owed = if taken < EMPTY_YIELD { Duration::ZERO } else { owed.saturating_sub(taken) };
        }
    }
}
