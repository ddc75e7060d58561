//! Keeps a running site's questions in step with the root's keys.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};

use super::plan::Plan;
use super::visit::Rollover;
use super::{Directory, database};
use crate::root::{Poll, RootKeys, RootView, Source};
use crate::stub::Stub;

const POLL_EVERY: SignedDuration = SignedDuration::from_hours(1);
const RETRY_EVERY: SignedDuration = SignedDuration::from_mins(1);
const STUB: Stub = Stub { tcp: false, patience: Duration::from_secs(3) };
const CONCURRENCY: usize = 16;

pub struct RootWatch {
    resolvers: Vec<SocketAddr>,
    current: Option<u16>,
    new: Option<u16>,
    /// The keys that have been seen to sign, oldest first.
    elders: Vec<u16>,
    keys: RootKeys,
    source: Source,
    polled: Timestamp,
    wait: SignedDuration,
    /// As last logged.
    warnings: Vec<String>,
}

impl RootWatch {
    /// Asks `resolvers` for the root's keys. `current` and `new` are the tags that were given.
    pub async fn start(
        directory: &Directory,
        resolvers: Vec<SocketAddr>,
        current: Option<u16>,
        new: Option<u16>,
    ) -> Result<Self> {
        let remembered = database::latest_current_key(&directory.database())?;
        let now = Timestamp::now();
        let mut watch = Self {
            resolvers,
            current,
            new,
            elders: current.or(remembered).into_iter().collect(),
            keys: RootKeys::built_in(now),
            source: Source::BuiltIn,
            polled: now,
            wait: SignedDuration::ZERO,
            warnings: Vec::new(),
        };
        watch.poll(now).await;
        watch.announce();
        Ok(watch)
    }

    pub fn rollover(&self) -> Rollover {
        self.plan().keys
    }

    pub(super) fn plan(&self) -> Plan {
        Plan::new(&self.keys, self.current, self.new)
    }

    /// Whether the plan rests on the built-in keys, and not on the root's or the operator's.
    pub(super) fn is_built_in(&self) -> bool {
        self.source == Source::BuiltIn && self.current.and(self.new).is_none()
    }

    pub(super) async fn poll_if_due(&mut self) {
        let (now, before) = (Timestamp::now(), self.plan());
        let age = now.duration_since(self.polled);
        if age.is_negative() || age >= self.wait {
            self.poll(now).await;
        }
        if self.plan() != before {
            self.announce();
        }
    }

    async fn poll(&mut self, now: Timestamp) {
        let (resolvers, elders) = (&self.resolvers, &self.elders);
        let view = Poll { resolvers, stub: STUB, concurrency: CONCURRENCY, elders }.run(now).await;
        self.polled = now;
        self.wait = if view.source == Source::Live { POLL_EVERY } else { RETRY_EVERY };
        let warnings = self.take(view);
        for warning in warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
    }

    /// Returns what the operator should know.
    fn take(&mut self, view: RootView) -> Vec<String> {
        // What was seen beats the plan, until the plan has the same rollover further on.
        let is_further =
            view.keys.new_key() == self.keys.new_key() && view.keys.phase > self.keys.phase;
        if view.source == Source::BuiltIn && self.source == Source::Live && !is_further {
            return vec!["No resolver gives the root's keys, so the last ones seen stay in use; check --resolver.".into()];
        }
        if view.source == Source::Live && !self.elders.contains(&view.keys.signer) {
            self.elders.push(view.keys.signer);
        }
        let mut warnings = view.doubts();
        warnings.extend(view.notes_on(self.current.into_iter().chain(self.new)));
        (self.keys, self.source) = (view.keys, view.source);
        warnings
    }

    fn announce(&self) {
        let Plan { keys: Rollover { current, new }, phase, .. } = self.plan();
        tracing::info!(%phase, current, new, "{}", self.keys);
    }
}
