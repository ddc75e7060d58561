//! Queries that no cache can answer, and that wait for the recursor.

use std::net::IpAddr;
use std::sync::Arc;

use rootsentry_recursor::{Answer, Request as RecursorRequest};
use rootsentry_sentinel::signal::Signal;
use rootsentry_sentinel::{Reason, Stage};

use super::request::{Key, Request};
use super::{Channel, Disposition, Session, pack, write};
use crate::answer_cache::Packed;
use crate::resolver::Resolver;

/// How often a resolution is run again because the anchors changed under it.
const MAX_RESTARTS: usize = 8;

impl Resolver {
    /// The reply that `client` would get over TCP, if any.
    pub async fn answer(self: &Arc<Self>, query: &[u8], client: IpAddr) -> Option<Vec<u8>> {
        let mut reply = vec![0; u16::MAX.into()];
        let disposition =
            Session::new(self, Stage::Tcp).answer(query, client, Channel::Tcp, &mut reply, None);
        match disposition {
            Disposition::Reply(len) => Some(reply[..len].into()),
            Disposition::Miss => self.answer_slowly(query, Channel::Tcp, Stage::Tcp).await,
            Disposition::Ignore => None,
        }
    }

    /// Answers a query that [`Session::answer`] called a miss.
    pub(crate) async fn answer_slowly(
        self: &Arc<Self>,
        query: &[u8],
        channel: Channel,
        stage: Stage,
    ) -> Option<Vec<u8>> {
        let request = Request::parse(query, true).ok()?;
        let key = request.key();
        let mut wanted = key.request()?;
        wanted.signals = Signal::all_in(query);
        // If the anchors change meanwhile, the answer may rest on one that has gone.
        for _ in 0..MAX_RESTARTS {
            let packed =
                self.resolutions.run(key.bytes().into(), || self.resolve(&key, &wanted)).await;
            let mut session = Session::new(self, stage);
            if session.view.generation == packed.generation {
                let mut out = vec![0; write::room_for(&request, &packed)];
                session.count(Reason::Resolved);
                let len = session.reply(&request, &packed, channel, &mut out);
                out.truncate(len);
                return Some(out);
            }
        }
        None
    }

    /// Fetches a popular answer again before it expires.
    pub(super) fn prefetch(self: &Arc<Self>, key: Key) {
        let Ok(seat) = Arc::clone(&self.waiting).try_acquire_owned() else { return };
        let Some(mut wanted) = key.request() else { return };
        wanted.is_prefetch = true;
        let resolver = Arc::clone(self);
        self.runtime.spawn(async move {
            resolver.resolve(&key, &wanted).await;
            drop(seat);
        });
    }

    async fn resolve(&self, key: &Key, wanted: &RecursorRequest) -> Arc<Packed> {
        let view = self.view.load_full();
        let result = view.recursor.resolve(wanted).await;
        let now = self.clock.now();
        let packed = Arc::new(match &result {
            Ok(answer) => pack::answer(key, answer, view.generation, now),
            Err(failure) => {
                tracing::debug!("{}: {failure}", wanted.question);
                pack::failure(key, &failure.error, view.generation, now)
            }
        });
        // A failed prefetch leaves the old answer to run out its time.
        if !result.as_ref().map_or(wanted.is_prefetch, Answer::is_unchecked) {
            self.answers.insert(&packed, now);
        }
        packed
    }
}
