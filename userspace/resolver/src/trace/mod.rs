//! One fresh resolution, step by step.
//!
//! The query is put to a second resolver, which has this one's settings and anchors but caches and
//! counters of its own. So it takes the very path that a client's query takes, and changes nothing.

mod explain;
mod reply;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{Question, names};
pub use rootsentry_recursor::trace::{Event, Exchange, Kind, text};
use rootsentry_sentinel::dns::{AD, CLASS_IN, EDNS_SIZE, RD, TYPE_OPT};

pub use self::reply::{Record, Reply};
use crate::config::Config;
pub use crate::local::parse_name;
use crate::resolver::Resolver;
use crate::view::View;

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Room for all that one resolution fetches.
const CACHE_SIZE: usize = 8 << 20;

#[derive(Debug)]
#[non_exhaustive]
pub struct Trace {
    pub events: Vec<Event>,
    /// How many more events there were.
    pub left_out: usize,
    pub time: Duration,
    pub reply: Reply,
    /// What clients get from the caches meanwhile, if that is something else.
    pub cached: Option<Reply>,
}

impl Resolver {
    /// Resolves a question from empty caches, as for a client that sets RD and AD. It takes no
    /// longer than a client's query may. `None` if the resolver is shutting down.
    pub async fn trace(&self, name: &Name, qtype: RecordType) -> Option<Trace> {
        let view = self.view.load_full();
        let (recursor, tracer) = view.recursor.traced(CACHE_SIZE);
        let config = Config { allow: vec![CLIENT.into()], ..view.config.clone() };
        let fresh = self.twin(View { config, recursor, ..View::clone(&view) });

        let question = Question::new(name, qtype);
        let query = query(&question);
        let reply = fresh.answer(&query, CLIENT).await;
        let time = tracer.elapsed();
        let (mut events, left_out) = tracer.finish();
        let reply = Reply::read(&reply?)?;

        let names = view.options.local_names.as_ref();
        for event in events.iter_mut().filter(|event| event.kind == Kind::Local) {
            let asked = Question::new(&event.name, event.qtype.unwrap_or(qtype));
            let source = names.and_then(|names| names.source_of(&asked, self.clock.now()));
            event.text += &format!(" ({})", source.as_deref().unwrap_or("a special-use name"));
        }
        let verdicts =
            [explain::sentinel(&query, &reply, &fresh.counters(), &view), explain::policy(&reply)];
        for (kind, text) in verdicts.into_iter().flatten() {
            let mut event = Event::new(kind, name, Some(qtype), text);
            event.at = time;
            events.push(event);
        }

        let peek = |is_stale| Reply::read(&self.peek(&query, is_stale, &fresh)?);
        let cached =
            peek(false).or_else(|| reply.is_for_want_of_an_answer().then(|| peek(true))?);
        let cached = cached.filter(|cached| !cached.says_the_same_as(&reply));
        Some(Trace { events, left_out, time, reply, cached })
    }

    /// It has no room for finished answers, since it is asked only once.
    fn twin(&self, view: View) -> Arc<Self> {
        let twin = Self::with_world(
            Config { cache_size: 0, ..view.config.clone() },
            view.trust.clone(),
            self.runtime.clone(),
            view.recursor.network(),
            Arc::clone(&self.clock),
        );
        twin.view.store(view.into());
        twin
    }
}

/// With EDNS, so that the reply can say why it failed.
fn query(question: &Question) -> Vec<u8> {
    let mut query = [0, RD | AD, 1, 0, 0, 1].map(u16::to_be_bytes).as_flattened().to_vec();
    names::write(&question.name, &mut query);
    query.extend([question.qtype.into(), CLASS_IN].map(u16::to_be_bytes).as_flattened());
    query.push(0);
    query.extend([TYPE_OPT, EDNS_SIZE, 0, 0, 0].map(u16::to_be_bytes).as_flattened());
    query
}
