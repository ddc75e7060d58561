//! Records what one resolution does. Only a recursor from [`Recursor::traced`] has a [`Tracer`],
//! so any other pays for no more than a test of an `Option`.
//!
//! [`Recursor::traced`]: crate::Recursor::traced

mod event;
mod tap;
pub mod text;
mod trust;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::AbortHandle;
use parking_lot::Mutex;
use rootsentry_dnssec::{Question, Step};

pub use self::event::{Event, Exchange, Kind};
pub(crate) use self::tap::Tap;
use crate::failure::{Failure, FailureKind};
use crate::routes::{Route, RouteKind, Server};
use crate::world::Clock;

/// The query budget stops nearly every resolution well short of this.
const MAX_EVENTS: usize = 500;

pub struct Tracer {
    clock: Arc<dyn Clock>,
    started: Duration,
    log: Mutex<Log>,
}

#[derive(Default)]
struct Log {
    events: Vec<Event>,
    left_out: usize,
    /// Queries that stay open after nobody waits for them.
    background: Vec<AbortHandle>,
}

impl Tracer {
    pub(crate) fn new(clock: Arc<dyn Clock>) -> Self {
        Self { started: clock.now().monotonic(), clock, log: Mutex::default() }
    }

    pub fn elapsed(&self) -> Duration {
        self.clock.now().monotonic().saturating_sub(self.started)
    }

    /// Closes the queries that are still open. Returns the events, and how many more there were.
    pub fn finish(&self) -> (Vec<Event>, usize) {
        let Log { events, left_out, background } = std::mem::take(&mut *self.log.lock());
        background.iter().for_each(AbortHandle::abort);
        (events, left_out)
    }

    /// Returns its place. What has been said already is not said again, unless it is a query.
    fn add(&self, event: Event) -> Option<usize> {
        let mut log = self.log.lock();
        let is_same = |old: &Event| {
            (old.kind, &old.name, old.qtype, &old.text)
                == (event.kind, &event.name, event.qtype, &event.text)
        };
        if event.exchange.is_none() && log.events.iter().any(is_same) {
            return None;
        }
        if log.events.len() == MAX_EVENTS {
            log.left_out += 1;
            return None;
        }
        log.events.push(Event { at: self.elapsed(), ..event });
        Some(log.events.len() - 1)
    }

    fn about(&self, question: &Question, kind: Kind, text: String) {
        self.add(Event::new(kind, &question.name, Some(question.qtype), text));
    }

    pub(crate) fn local(&self, step: &Step) {
        self.about(step.question(), Kind::Local, text::steps(std::slice::from_ref(step)));
    }

    pub(crate) fn route(&self, route: &Route) {
        let servers = text::list(route.servers.iter().map(|Server { address, tls_name }| {
            tls_name.as_ref().map_or(address.to_string(), |name| format!("tls://{address}#{name}"))
        }));
        let text = match route.kind {
            RouteKind::Forward => format!("forwarded to {servers}"),
            RouteKind::Stub => format!("a stub zone, served by {servers}"),
        };
        self.add(Event::new(Kind::Route, &route.zone, None, text));
    }

    pub(crate) fn failure(&self, question: &Question, failure: &Failure) {
        let kind = if failure.kind == FailureKind::Bogus { Kind::Bogus } else { Kind::Failure };
        self.about(question, kind, failure.to_string());
    }

    /// Says what the iterator made of the reply that the tap saw.
    pub(crate) fn reply(&self, server: SocketAddr, question: &Question, kind: Kind, text: String) {
        let has_reply = |event: &Event| event.kind != Kind::Timeout && !event.is_open();
        self.amend(server, question, has_reply, |event| (event.kind, event.text) = (kind, text));
    }

    pub(crate) fn timeout(&self, server: SocketAddr, question: &Question) {
        let now = self.elapsed();
        self.amend(server, question, Event::is_open, |event| event.close(Kind::Timeout, now));
    }

    /// Edits the last of the queries for `question` to `server` that is `wanted`.
    fn amend(
        &self,
        server: SocketAddr,
        question: &Question,
        wanted: impl Fn(&Event) -> bool,
        edit: impl FnOnce(&mut Event),
    ) {
        let is_ours = |event: &&mut Event| {
            event.exchange.as_ref().is_some_and(|exchange| exchange.server == server)
                && (&event.name, event.qtype) == (&question.name, Some(question.qtype))
                && wanted(event)
        };
        self.log.lock().events.iter_mut().rfind(is_ours).map(edit);
    }
}

impl Event {
    fn is_open(&self) -> bool {
        self.exchange.as_ref().is_some_and(|exchange| exchange.time.is_none())
    }

    fn close(&mut self, kind: Kind, now: Duration) {
        self.kind = kind;
        if let Some(exchange) = &mut self.exchange {
            exchange.time = Some(now.saturating_sub(self.at));
        }
    }
}
