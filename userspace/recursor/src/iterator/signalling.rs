//! Tells authorities which anchors we have (RFC 8145).

use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::internal::Abilities;
use rootsentry_dnssec::Question;
use rootsentry_sentinel::signal::{self, MAX_TAGS, Signal};

use super::Iteration;
use crate::upstream::Query;

/// The most options on one query, our own included.
const MAX_LISTS: usize = 3;

pub(super) struct Signals {
    /// What the client said of its own anchors.
    from_client: Vec<Signal>,
    /// The zones that this iteration has sent a key tag query for.
    announced: Vec<Name>,
}

impl Signals {
    pub(super) fn new(from_client: Vec<Signal>) -> Self {
        Self { from_client, announced: Vec::new() }
    }
}

/// A client's key tag query is meant for the authority, so a cached proof must not answer it.
pub(crate) fn is_signal(question: &Question) -> bool {
    question.qtype == RecordType::NULL
        && question.name.iter().next().and_then(signal::parse_label).is_some()
}

impl Iteration<'_> {
    /// Adds the options of §4 to a DNSKEY query, and sends the query of §5 beside it. That goes
    /// straight to the server, past every cache.
    pub(super) fn with_signals(&self, mut query: Query) -> Query {
        let zone = &query.question.name;
        let Some(signalling) = self
            .context
            .settings
            .signalling
            .as_ref()
            .filter(|_| query.question.qtype == RecordType::DNSKEY)
        else {
            return query;
        };
        let is_listed = signalling.zones.is_empty() || signalling.zones.contains(zone);
        if !is_listed || fastrand::u8(..100) >= signalling.percent {
            return query;
        }
        let trusted = self.context.trust.anchors.trusted(zone);
        let usable = trusted.filter(|anchor| Abilities::Own.can_use(anchor));
        let mut own: Vec<u16> = usable.map(|anchor| anchor.key_tag()).collect();
        own.dedup();
        own.truncate(MAX_TAGS);

        let signals = &mut self.shared.lock().signals;
        if !signals.announced.contains(zone)
            && let Some(name) =
                signal::label(&own).and_then(|label| zone.prepend_label(label.as_bytes()).ok())
        {
            signals.announced.push(zone.clone());
            self.context.upstream.send_and_forget(Query {
                question: Question { name, qtype: RecordType::NULL },
                ..query.clone()
            });
        }
        let clients = signals.from_client.iter().filter(|signal| signal.zone == *zone);
        for tags in [own].into_iter().chain(clients.map(|signal| signal.tags.clone())) {
            if !tags.is_empty()
                && !query.key_tags.contains(&tags)
                && query.key_tags.len() < MAX_LISTS
            {
                query.key_tags.push(tags);
            }
        }
        query
    }
}
