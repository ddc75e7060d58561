//! When an inquiry sends, to whom, and when it gives up. Times are readings of the monotonic clock.

use std::time::Duration;

use hickory_proto::rr::RecordType;
use rootsentry_dnssec::Question;

use super::candidates::{Candidates, Lane};
use super::inquiry::{Effort, Inquiry};
use super::lookups::Lookups;
use crate::budget::DEADLINE;
use crate::context::Context;
use crate::upstream::{Health, ZoneType};

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// The longest that a near server goes unasked, so that answers resume soon after an outage.
const MAX_RETRY_INTERVAL: Duration = ms(1500);
/// How long the other servers get, once one has given a Bogus or doubtful answer.
const SECOND_OPINION_TIME: Duration = ms(1500);
/// How long a dead zone keeps a client waiting.
const FAIL_FAST_TIME: Duration = ms(600);
/// The tries that each server gets in that time. One lost packet must not prolong an outage.
const FAIL_FAST_TRIES: u32 = 2;
/// How often an inquiry that is waiting for its turn at a silent zone looks again.
const TURN_INTERVAL: Duration = ms(100);
const HOPELESS_AFTER_TIMEOUTS: usize = 3;
const HOPELESS_LOOKUP_TIME: Duration = ms(1000);
const MAX_TENTATIVE_TIMEOUTS: usize = 4;

#[derive(Clone, Copy, Default)]
struct LanePacing {
    last_sent: Duration,
    next_retry: Duration,
    retries: i32,
}

pub(super) struct Pacing {
    /// The zone and the type, by which silence is judged. A forwarder is silent whenever the zone
    /// behind it is, which says nothing of the next name, so it has none.
    pub(super) zone: Option<ZoneType>,
    started: Duration,
    second_opinion_ends: Option<Duration>,
    /// When a lookup last gave a server, or else the start.
    last_address: Duration,
    /// The zone was dead at the start, and has not answered since.
    is_dead: bool,
    /// At a dead zone, one turn is good for the tries at every server.
    has_turn: bool,
    pub(super) has_probed: bool,
    pub(super) timeouts: usize,
    lanes: [LanePacing; 2],
}

impl Pacing {
    pub(super) fn new(
        context: &Context,
        candidates: &Candidates,
        question: &Question,
        started: Duration,
    ) -> Self {
        let zone = (!candidates.delegation.is_forwarded())
            .then(|| ZoneType { zone: candidates.delegation.key.clone(), qtype: question.qtype });
        let came_back =
            candidates.servers.iter().filter_map(|each| each.assessment.came_back).max();
        if let Some((zone, came_back)) = zone.as_ref().zip(came_back) {
            context.upstream.zones.reconsider(zone, came_back, started);
        }
        Self {
            zone,
            started,
            second_opinion_ends: None,
            last_address: started,
            is_dead: true,
            has_turn: false,
            has_probed: false,
            timeouts: 0,
            lanes: Default::default(),
        }
    }

    pub(super) fn note_address(&mut self, now: Duration) {
        self.last_address = now;
    }

    pub(super) fn fails_fast(&self) -> bool {
        self.is_dead
    }
}

/// The earliest of the times that it is shown.
#[derive(Default)]
struct Alarm(Option<Duration>);

impl Alarm {
    fn set(&mut self, time: Duration) {
        self.0 = Some(self.0.map_or(time, |earlier| earlier.min(time)));
    }
}

impl Inquiry<'_, '_> {
    pub(super) fn seek_second_opinion(&mut self) {
        self.candidates.give_up_on_the_dead();
        self.tries.retain(|attempt| !self.candidates.servers[attempt.place].is_spent);
        self.pacing.second_opinion_ends =
            Some(self.iteration.context.upstream.now() + SECOND_OPINION_TIME);
    }

    /// Does whatever is due. Returns how long to wait before calling again, or `None` to give up.
    pub(super) fn advance(&mut self, now: Duration) -> Option<Duration> {
        self.note_overdue(now);
        let health = self.health(now);
        self.pacing.is_dead &= health == Health::Dead;

        let deadline = self.pacing.started + DEADLINE;
        let last_send = self.last_time_to_send(health).unwrap_or(deadline);
        let mut alarm = Alarm::default();
        if now < last_send {
            self.send_what_is_due(now, &mut alarm);
            let is_looking = self.lookups.as_ref().is_some_and(|lookups| !lookups.is_idle());
            if alarm.0.is_some() || is_looking || !self.tries.is_empty() {
                alarm.set(last_send);
            }
        }
        self.tries.iter().filter_map(|attempt| attempt.due).for_each(|due| alarm.set(due));
        alarm.0.filter(|_| now < deadline).map(|time| time.min(deadline).saturating_sub(now))
    }

    fn health(&self, now: Duration) -> Health {
        let Some(zone) = &self.pacing.zone else { return Health::Answering };
        let zones = &self.iteration.context.upstream.zones;
        // Hardly a server ignores A and answers another type, so each need not be found out anew.
        let is_dead_for_all = self.candidates.unspent(Lane::Hopeful).next().is_none()
            && zones.health(&ZoneType { qtype: RecordType::A, ..zone.clone() }, now)
                == Health::Dead;
        if is_dead_for_all { Health::Dead } else { zones.health(zone, now) }
    }

    /// If that is before the deadline. After it, only tries that are not overdue are waited for.
    fn last_time_to_send(&self, health: Health) -> Option<Duration> {
        let Pacing { started, timeouts, last_address, is_dead, .. } = self.pacing;
        let is_looking = self.lookups.as_ref().is_some_and(|lookups| !lookups.is_idle());
        if self.effort != Effort::Full {
            let hopeful = self.candidates.unspent(Lane::Hopeful).count();
            let has_tried_enough =
                timeouts > hopeful.min(MAX_TENTATIVE_TIMEOUTS - 1) && !is_looking;
            return (has_tried_enough || health != Health::Answering).then_some(started);
        }
        // A dead zone whose servers take long to look up would otherwise never be tried again.
        let fail_fast = (is_dead && !is_looking).then_some(last_address + FAIL_FAST_TIME);
        self.pacing.second_opinion_ends.or(fail_fast)
    }

    fn send_what_is_due(&mut self, now: Duration, alarm: &mut Alarm) {
        self.send_in(Lane::Hopeful, now, alarm);
        // While a hopeful server has yet to miss its first time-out, nothing else is needed.
        let is_untested =
            |place: usize, tries: u32| tries == 0 || tries == 1 && self.is_awaited(place);
        if self
            .candidates
            .unspent(Lane::Hopeful)
            .any(|(place, each)| is_untested(place, each.tries))
        {
            return self.probe_the_silent();
        }
        let delegation = &self.candidates.delegation;
        let is_silent = |place| self.assess_anew(place, now).silent_for.is_some();
        let needs_more = self.pacing.timeouts >= HOPELESS_AFTER_TIMEOUTS
            || self.candidates.unspent(Lane::Hopeful).all(|(place, _)| is_silent(place));
        if needs_more {
            let lookups =
                self.lookups.get_or_insert_with(|| Lookups::new(self.iteration, delegation));
            if self.own_failure.as_ref().is_some_and(|failure| failure.is_over_budget()) {
                lookups.stop();
            }
            lookups
                .advance(self.iteration, delegation)
                .into_iter()
                .for_each(|time| alarm.set(time));
            self.send_in(Lane::LastResort, now, alarm);
        }
    }

    fn is_awaited(&self, place: usize) -> bool {
        self.tries.iter().any(|attempt| attempt.place == place && attempt.due.is_some())
    }

    /// Sends to the lane's next server if it is time to, or sets `alarm` for when it will be.
    fn send_in(&mut self, lane: Lane, now: Duration, alarm: &mut Alarm) {
        while let Some(place) = self.candidates.next(lane) {
            let pacing = self.pacing.lanes[lane as usize];
            let is_retry = self.candidates.servers[place].tries > 0;
            let time = if self.pacing.is_dead {
                if self.candidates.servers[place].tries == FAIL_FAST_TRIES {
                    return;
                }
                pacing.last_sent
                    + FAIL_FAST_TIME / FAIL_FAST_TRIES / self.candidates.servers.len() as u32
            } else if self.candidates.unspent(lane).any(|(place, _)| self.is_awaited(place)) {
                return;
            } else if is_retry {
                pacing.next_retry
            } else {
                now
            };
            if now < time {
                return alarm.set(time);
            }
            if (is_retry || lane == Lane::LastResort) && !self.take_turn(now) {
                return alarm.set(now + TURN_INTERVAL);
            }
            self.send(place, now);
        }
    }

    fn take_turn(&mut self, now: Duration) -> bool {
        let zones = &self.iteration.context.upstream.zones;
        let pacing = &mut self.pacing;
        pacing.has_turn = pacing.has_turn && pacing.is_dead
            || pacing.zone.as_ref().is_none_or(|zone| zones.take_turn(zone, now));
        pacing.has_turn
    }

    fn send(&mut self, place: usize, now: Duration) {
        let timeout = self.timeout_of(place, now);
        if let Err(failure) = self.open_try(place, timeout, now) {
            self.own_failure = Some(failure);
            self.candidates.servers[place].is_spent = true;
            return;
        }
        let lane = self.candidates.servers[place].lane;
        let rivals = self.candidates.unspent(lane).count().clamp(1, 3) as u32;
        let is_reliable = self.tls_name_of(place).is_some();
        let pacing = &mut self.pacing.lanes[lane as usize];
        let tries = &mut self.candidates.servers[place].tries;
        pacing.retries += i32::from(*tries > 0);
        *tries += 1;
        let backed_off = match pacing.retries {
            // A connection loses nothing, so an early copy would only add to the server's work.
            _ if is_reliable => MAX_RETRY_INTERVAL,
            0 => timeout,
            retries => timeout.mul_f64(1.5_f64.powi(retries.min(16))),
        };
        pacing.last_sent = now;
        pacing.next_retry = now + backed_off.min(MAX_RETRY_INTERVAL / rivals);
    }

    /// Whether it waits only for servers that have stopped answering.
    pub(super) fn is_hopeless(&self) -> bool {
        let has_no_hopeful = || self.candidates.unspent(Lane::Hopeful).next().is_none();
        let expects_an_address = || {
            self.lookups.as_ref().is_some_and(|lookups| !lookups.is_idle())
                && self.iteration.context.upstream.now()
                    < self.pacing.started + HOPELESS_LOOKUP_TIME
        };
        self.pacing.timeouts >= HOPELESS_AFTER_TIMEOUTS || has_no_hopeful() && !expects_an_address()
    }
}
