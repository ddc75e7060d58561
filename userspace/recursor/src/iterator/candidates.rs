//! The servers of one zone, as one question uses them up.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use rootsentry_dnssec::{Now, Question};

use super::scrub::Asked;
use crate::context::Context;
use crate::delegation::{Delegation, on_dns_port};
use crate::upstream::Assessment;

/// Servers are asked in two queues that never wait for each other, so that a dead server holds up
/// no other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    /// Those that have been answering, and strangers.
    Hopeful,
    /// Those that have been silent or lame.
    LastResort,
}

pub(super) struct Candidate {
    pub(super) server: SocketAddr,
    pub(super) asked_as: Asked,
    pub(super) lane: Lane,
    /// As it stood when the question came to this zone.
    pub(super) assessment: Assessment,
    pub(super) tries: u32,
    /// It has replied, or cannot be reached.
    pub(super) is_spent: bool,
}

pub(super) struct Candidates {
    pub(super) delegation: Arc<Delegation>,
    /// The type for which the servers are assessed.
    qtype: RecordType,
    pub(super) servers: Vec<Candidate>,
    /// Whether one of them has answered, so that any more are asked only for a second opinion.
    pub(super) has_answered: bool,
}

impl Candidates {
    /// Takes the glue, and whatever addresses are cached for the hosts that came without.
    pub(super) fn new(
        delegation: Arc<Delegation>,
        qtype: RecordType,
        context: &Context,
        now: Now,
    ) -> Self {
        let mut candidates = Self {
            delegation: Arc::clone(&delegation),
            qtype,
            servers: Vec::with_capacity(delegation.glue.len()),
            has_answered: false,
        };
        for glue in &delegation.glue {
            candidates.add_server(glue.server, context, now.monotonic());
        }
        for host in delegation.glueless_hosts() {
            for qtype in address_types(context) {
                let cached =
                    context.caches.unchecked.server_addresses.get(&Question::new(host, qtype), now);
                for address in cached.unwrap_or_default() {
                    candidates.add_server(on_dns_port(address), context, now.monotonic());
                }
            }
        }
        candidates
    }

    /// The same servers, for another question.
    pub(super) fn renewed(&self, context: &Context) -> Self {
        let mut renewed =
            Self::new(Arc::clone(&self.delegation), self.qtype, context, context.now());
        for known in &self.servers {
            renewed.add_server(known.server, context, context.upstream.now());
        }
        renewed
    }

    pub(super) fn add(&mut self, addresses: Vec<IpAddr>, context: &Context) {
        for address in addresses {
            self.add_server(on_dns_port(address), context, context.upstream.now());
        }
    }

    fn add_server(&mut self, server: SocketAddr, context: &Context, now: Duration) {
        let is_forwarder = self.delegation.is_forwarded();
        let is_allowed = self.delegation.route.is_some() || context.settings.may_query(server.ip());
        if !is_allowed || self.servers.iter().any(|known| known.server == server) {
            return;
        }
        let assessment =
            context.upstream.servers.assess(server, &self.delegation.zone, self.qtype, now);
        let is_hopeful = assessment.silent_for.is_none() && !assessment.is_lame;
        self.servers.push(Candidate {
            server,
            asked_as: if is_forwarder { Asked::Forwarder } else { Asked::Authority },
            lane: if is_hopeful { Lane::Hopeful } else { Lane::LastResort },
            assessment,
            tries: 0,
            is_spent: false,
        });
    }

    /// Those in `lane` that may still answer, each with its place.
    pub(super) fn unspent(&self, lane: Lane) -> impl Iterator<Item = (usize, &Candidate)> {
        self.servers.iter().enumerate().filter(move |(_, each)| each.lane == lane && !each.is_spent)
    }

    /// The place of the server to ask next: the best of those that have been tried least.
    pub(super) fn next(&self, lane: Lane) -> Option<usize> {
        let rank = |each: &Candidate| {
            (
                each.tries,
                each.asked_as == Asked::Resolver,
                each.assessment.is_lame,
                each.assessment.cost,
            )
        };
        self.unspent(lane).min_by_key(|(_, each)| rank(each)).map(|(place, _)| place)
    }

    /// Whether even the best server is so slow that a client has no time for spare questions.
    pub(super) fn are_slow(&self) -> bool {
        const SLOW: Duration = Duration::from_secs(2);
        self.next(Lane::Hopeful).is_some_and(|best| self.servers[best].assessment.timeout > SLOW)
    }

    /// For a second opinion, which is not worth the wait for a server that has long been silent.
    pub(super) fn give_up_on_the_dead(&mut self) {
        const LONG: Duration = Duration::from_secs(2);
        for each in &mut self.servers {
            each.is_spent |= each.assessment.silent_for > Some(LONG);
            each.tries = 0;
        }
    }
}

pub(super) fn address_types(context: &Context) -> impl Iterator<Item = RecordType> {
    [RecordType::A, RecordType::AAAA]
        .into_iter()
        .take(1 + usize::from(context.settings.ipv6_upstream))
}
