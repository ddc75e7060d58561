//! What the caches would give a client, for a trace.

use std::sync::Arc;

use rootsentry_sentinel::Stage;

use super::request::Request;
use super::{Session, pack};
use crate::resolver::Resolver;
use crate::waiting::{Channel, Extras};

impl Resolver {
    /// The reply from the caches, expired or not as `is_stale` says. Nothing is fetched or kept,
    /// and it is `scribe` that writes the reply and counts it.
    pub(crate) fn peek(&self, query: &[u8], is_stale: bool, scribe: &Arc<Self>) -> Option<Vec<u8>> {
        let request = Request::parse(query, true).ok()?;
        let (key, view, now) = (request.key(), self.view.load(), self.clock.now());
        let wanted = key.request()?;
        let packed = if is_stale {
            pack::answer(&key, &view.recursor.expired(&wanted, now)?, &view, now)
        } else {
            self.answers.get(key.bytes(), view.generation, now).or_else(|| {
                Some(pack::answer(&key, &view.recursor.cached(&wanted, now)?, &view, now))
            })?
        };
        let mut reply = vec![0; u16::MAX.into()];
        let mut session = Session::new(scribe, Stage::Tcp);
        let len = session.reply(&request, &packed, Extras::default(), Channel::Tcp, &mut reply);
        reply.truncate(len);
        Some(reply)
    }
}
