//! Feeds the RFC 5011 tracker: fetches each anchored zone's keys when they are due.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use hickory_proto::rr::Name;
use jiff::Timestamp;
use rootsentry_anchors::schedule::Schedule;
use rootsentry_anchors::tracker::Sighting;

use super::clock::Mark;
use super::trust::{Trust, now};
use super::{Daemon, State};
use crate::control::Tracking;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const CONCURRENT_ZONES: usize = 16;

#[derive(Default)]
pub(super) struct Refreshes {
    pub(super) zones: HashMap<Name, Progress>,
    /// When steps of the clock were last reported to the tracker.
    accounted: Mark,
}

#[derive(Default)]
pub(super) struct Progress {
    attempted: Mark,
    wait: Duration,
    schedule: Schedule,
    last_success: Option<Timestamp>,
    pub(super) failure: Option<String>,
    /// The latest, whether or not it validated.
    pub(super) sighting: Option<Sighting>,
}

impl Progress {
    /// A wrong clock may be why the last attempt failed, so a step brings the next one forward.
    fn is_due(&self) -> bool {
        self.attempted.0.elapsed() >= self.wait
            || self.failure.is_some() && self.attempted.step_since().is_some()
    }
}

impl Refreshes {
    pub(super) fn report(&self, trust: &Trust) -> Vec<Tracking> {
        let tracking = |zone: Name| {
            let progress = self.zones.get(&zone)?;
            let next_attempt =
                Some(now() + progress.wait.saturating_sub(progress.attempted.0.elapsed()));
            Some(Tracking {
                zone: zone.to_ascii(),
                last_success: progress.last_success,
                next_attempt,
            })
        };
        trust.wanted().zones().into_iter().filter_map(tracking).collect()
    }
}

impl State {
    /// Returns why the refresh failed, if it did.
    fn take_sightings(
        &mut self,
        zone: &Name,
        sightings: Vec<Sighting>,
        problem: Option<String>,
    ) -> Option<String> {
        let (tracker, now) = (&mut self.trust.saved.tracker, now());
        if let Some(step) = std::mem::take(&mut self.refreshes.accounted).step_since() {
            tracker.clock_stepped(step, now);
        }
        let progress = self.refreshes.zones.entry(zone.clone()).or_default();
        let mut validating = Vec::new();
        for sighting in sightings {
            validating = tracker.observe(zone, &sighting, now);
            progress.sighting = Some(sighting);
        }
        progress.attempted = Mark::default();
        if validating.is_empty() {
            let problem = problem.unwrap_or("no trusted key signs them".into());
            progress.failure = Some(format!("cannot refresh the keys of {zone}: {problem}"));
            progress.wait = progress.schedule.retry_in(fastrand::f64());
        } else {
            (progress.schedule, progress.last_success, progress.failure) =
                (Schedule::of(&validating, now), Some(now), None);
            progress.wait = progress.schedule.refresh_in(fastrand::f64());
        }
        progress.failure.clone()
    }
}

impl Daemon {
    pub(super) async fn keep_refreshing(&self) {
        loop {
            if self.state().settings.tracks() {
                self.refresh(|progress| progress.is_none_or(Progress::is_due)).await;
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    pub(super) async fn refresh_all(&self) -> Result<()> {
        ensure!(
            self.state().settings.tracks(),
            "tracking is off; start the daemon without --no-tracking and --no-validation"
        );
        let failures = self.refresh(|_| true).await;
        ensure!(failures.is_empty(), "{}", failures.join("; "));
        Ok(())
    }

    /// Returns the failures.
    async fn refresh(&self, is_wanted: impl Fn(Option<&Progress>) -> bool) -> Vec<String> {
        let _turn = self.refreshing.lock().await;
        let mut zones = self.anchors.load().zones();
        zones.retain(|zone| is_wanted(self.state().refreshes.zones.get(zone)));
        let refresh_one = |zone: Name| async move {
            let anchors = self.state().trust.saved.tracker.anchors();
            let (sightings, problem) = self.fetcher.observe_dnskeys(&zone, &anchors).await;
            self.change(|state| state.take_sightings(&zone, sightings, problem))
        };
        let outcomes: Vec<_> =
            stream::iter(zones).map(refresh_one).buffered(CONCURRENT_ZONES).collect().await;
        outcomes.into_iter().flatten().collect()
    }
}
