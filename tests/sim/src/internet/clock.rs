//! Time that passes only while every task waits. It needs a tokio runtime that is paused.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rootsentry_resolver::{Clock, Now};
use tokio::time::Instant;

use crate::dns::{START, Time};

#[derive(Clone, Copy)]
pub(crate) struct VirtualClock {
    started: Instant,
}

impl VirtualClock {
    pub(crate) fn start() -> Self {
        Self { started: Instant::now() }
    }

    pub(crate) fn time(self) -> Time {
        self.time_at(Instant::now())
    }

    pub(crate) fn time_at(self, instant: Instant) -> Time {
        START + (instant - self.started).as_secs() as Time
    }

    pub(crate) fn elapsed(self) -> Duration {
        self.started.elapsed()
    }
}

impl Clock for VirtualClock {
    fn now(&self) -> Now {
        let elapsed = self.elapsed();
        Now::new(elapsed, Duration::from_secs(START.into()) + elapsed)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        tokio::time::sleep(duration).boxed()
    }
}
