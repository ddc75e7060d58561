//! Takes in queries that no cache can answer, and replies to them when their wait is over.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::AbortHandle;
use rootsentry_recursor::{Failure, FailureKind, Request as RecursorRequest};
use rootsentry_sentinel::dns::SERVFAIL;
use rootsentry_sentinel::signal::Signal;
use rootsentry_sentinel::{Reason, Stage};
use tokio::sync::oneshot;

use super::errand::{Errand, Unstarted};
use super::request::{Key, Request};
use super::{Disposition, Session, pack, write};
use crate::answer_cache::Packed;
use crate::resolver::Resolver;
use crate::statistics::Limit;
use crate::view::View;
use crate::waiting::{Channel, Client, Deliver, Entry, Table, Waiter};

impl Session<'_> {
    /// Answers a query that [`Self::answer`] called a miss. The work begins when the session ends.
    pub(crate) fn answer_later(
        &mut self,
        query: &[u8],
        client: IpAddr,
        channel: Channel,
        deliver: Deliver,
    ) {
        let Ok(request) = Request::parse(query, true) else { return };
        let key = request.key();
        let Some(mut wanted) = key.request() else { return };
        wanted.signals = Signal::all_in(query);
        let waiter = Waiter {
            query: request.without_options(),
            extras: self.extras(request.edns, client, channel).1,
            channel,
            stage: self.stage,
            arrived: self.now.monotonic(),
            deliver,
        };
        self.errands.extend(self.resolver.wait(&self.view, &key, wanted, client.into(), waiter));
    }
}

impl Resolver {
    /// The reply that `client` would get over TCP, if any.
    pub async fn answer(self: &Arc<Self>, query: &[u8], client: IpAddr) -> Option<Vec<u8>> {
        let mut reply = vec![0; u16::MAX.into()];
        let disposition =
            Session::new(self, Stage::Tcp).answer(query, client, Channel::Tcp, &mut reply, None);
        match disposition {
            Disposition::Reply(len) => Some(reply[..len].into()),
            Disposition::Miss => {
                drop(reply);
                let (sender, reply) = oneshot::channel();
                let deliver = Box::new(|reply| drop(sender.send(reply)));
                self.answer_later(query, client, Channel::Tcp, Stage::Tcp, deliver);
                reply.await.ok()
            }
            Disposition::Ignore => None,
        }
    }

    /// For a miss whose session has ended.
    pub(crate) fn answer_later(
        self: &Arc<Self>,
        query: &[u8],
        client: IpAddr,
        channel: Channel,
        stage: Stage,
        deliver: Deliver,
    ) {
        Session::new(self, stage).answer_later(query, client, channel, deliver);
    }

    /// Returns the errand, if the question needs a new one.
    fn wait(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        mut wanted: RecursorRequest,
        client: Client,
        waiter: Waiter,
    ) -> Option<Unstarted> {
        let arrived = waiter.arrived;
        let mut table = self.waiting.lock();
        if let Some((serial, entry)) = table.find(key.bytes()) {
            wanted.progress = Arc::clone(&entry.progress);
            // Those before it have been given the stale answer already, if there is one.
            let timer = view.recursor.client_response_timer(&wanted.question);
            let is_late = timer.is_some_and(|timer| arrived >= entry.started + timer);
            if let Some(stale) = is_late.then(|| self.stale(key, &wanted)).flatten() {
                drop(table);
                self.reply_to(vec![waiter], &stale, Reason::Resolved);
                return None;
            }
            if let Some(waiter) = table.join(serial, waiter) {
                drop(table);
                self.shed(key, &wanted, vec![waiter], Limit::Duplicates);
            }
            return None;
        }

        let mut evicted = None;
        if table.questions() >= view.recursor.max_waiting() {
            let Some((victim, limit)) = table.victim(client) else {
                drop(table);
                self.shed(key, &wanted, vec![waiter], Limit::Table);
                return None;
            };
            evicted = table.remove(victim).map(|entry| (entry, limit));
        }
        let errand = self.enter(&mut table, key, wanted, client, vec![waiter]);
        drop(table);
        if let Some((entry, limit)) = evicted {
            self.evict(entry, limit);
        }
        Some(errand)
    }

    /// Fetches a popular answer again before it expires, if clients leave room for that.
    pub(super) fn prefetch(self: &Arc<Self>, key: Key) {
        let Some(mut wanted) = key.request() else { return };
        wanted.is_prefetch = true;
        let max_waiting = self.view.load().recursor.max_waiting();
        let mut table = self.waiting.lock();
        if table.questions() < max_waiting * 3 / 4 && table.find(key.bytes()).is_none() {
            let errand = self.enter(&mut table, &key, wanted, Client::NOBODY, Vec::new());
            drop(table);
            self.start(vec![errand]);
        }
    }

    fn enter(
        self: &Arc<Self>,
        table: &mut Table,
        key: &Key,
        request: RecursorRequest,
        client: Client,
        waiters: Vec<Waiter>,
    ) -> Unstarted {
        let started =
            waiters.first().map_or_else(|| self.clock.now().monotonic(), |first| first.arrived);
        let (eviction, registration) = AbortHandle::new_pair();
        let key: Arc<[u8]> = key.bytes().into();
        let serial = table.insert(Entry {
            key: Arc::clone(&key),
            client,
            started,
            progress: Arc::clone(&request.progress),
            eviction,
            waiters,
        });
        Unstarted(
            Errand { resolver: Arc::clone(self), serial, key, request, started },
            registration,
        )
    }

    fn evict(self: &Arc<Self>, entry: Entry, limit: Limit) {
        entry.eviction.abort();
        let key = Key::from_bytes(&entry.key);
        if let Some(mut request) = key.request() {
            request.progress = entry.progress;
            self.shed(&key, &request, entry.waiters, limit);
        }
    }

    fn shed(
        self: &Arc<Self>,
        key: &Key,
        request: &RecursorRequest,
        waiters: Vec<Waiter>,
        limit: Limit,
    ) {
        self.totals.count_shed(limit);
        let failure = match limit {
            Limit::Hopeless => Failure::new(
                FailureKind::TimedOut,
                "its servers are silent, and too many queries are waiting",
            ),
            Limit::Client => Failure::new(
                FailureKind::Overloaded,
                "too many of this client's queries are waiting",
            ),
            Limit::Table | Limit::Duplicates => {
                Failure::new(FailureKind::Overloaded, "too many queries are waiting")
            }
        };
        self.reply_to(waiters, &self.stale_or(key, request, &failure), Reason::Overloaded);
    }

    /// The expired answer, if the operator allows that and there is one to give.
    pub(super) fn stale(&self, key: &Key, request: &RecursorRequest) -> Option<Packed> {
        let view = self.view.load();
        let now = self.clock.now();
        Some(pack::answer(key, &view.recursor.stale(request, now)?, &view, now))
    }

    pub(super) fn stale_or(
        &self,
        key: &Key,
        request: &RecursorRequest,
        failure: &Failure,
    ) -> Packed {
        let stale = failure.allows_stale().then(|| self.stale(key, request)).flatten();
        stale.unwrap_or_else(|| {
            pack::failure(key, failure, self.view.load().generation, self.clock.now())
        })
    }

    pub(super) fn reply_to(
        self: &Arc<Self>,
        waiters: Vec<Waiter>,
        packed: &Packed,
        reason: Reason,
    ) {
        for waiter in waiters {
            let Ok(request) = Request::parse(&waiter.query, true) else { continue };
            let mut session = Session::new(self, waiter.stage);
            // The anchors may have changed since the answer was made.
            if packed.generation != session.view.generation && packed.rcode != SERVFAIL as u8 {
                let key = request.key();
                if let Some(wanted) = key.request() {
                    session.errands.extend(self.wait(
                        &session.view,
                        &key,
                        wanted,
                        Client::NOBODY,
                        waiter,
                    ));
                }
                continue;
            }
            let Waiter { extras, channel, arrived, .. } = waiter;
            let mut out = vec![0; write::room_for(&request, packed, extras)];
            let len = session.reply(&request, packed, extras, channel, &mut out);
            out.truncate(len);
            session.count(reason);
            session.replies.timed += 1;
            self.totals.answer_time.observe(session.now.monotonic().saturating_sub(arrived), 1);
            drop(session);
            (waiter.deliver)(out);
        }
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::Name;

    use super::*;
    use crate::{Config, Trust};

    #[tokio::test]
    async fn an_answer_of_an_older_generation_is_found_again_and_not_given() {
        let config = Config {
            allow: Vec::new(),
            dialects: Default::default(),
            root_hints: Vec::new(),
            forwarders: Vec::new(),
            validate: false,
            minimise_qname: false,
            query_loopback: false,
            ipv6_upstream: false,
            signalling: None,
            cache_size: 1 << 20,
        };
        let trust =
            Trust { anchors: Arc::new([].into_iter().collect()), insecure: Default::default() };
        let resolver = Resolver::new(config, trust, tokio::runtime::Handle::current());
        let query = b"\0\0\x01\0\0\x01\0\0\0\0\0\0\x09localhost\0\0\x01\0\x01";
        let key = Request::parse(query, true).ok().unwrap().key();
        let old = Session::new(&resolver, Stage::Tcp).assemble(&key).unwrap();
        resolver.flush(&Name::root());

        let (sender, mut reply) = oneshot::channel();
        let waiter = Waiter {
            query: query[..].into(),
            extras: Default::default(),
            channel: Channel::Tcp,
            stage: Stage::Tcp,
            arrived: resolver.clock.now().monotonic(),
            deliver: Box::new(|reply| drop(sender.send(reply))),
        };
        resolver.reply_to(vec![waiter], &old, Reason::Resolved);
        assert!(reply.try_recv().is_err());
        assert!(reply.await.unwrap().ends_with(&[127, 0, 0, 1]));
    }
}
