//! The honest servers: which zones each one has, and how it follows aliases among them.

use std::net::Ipv4Addr;

use super::authority::{Authority, Outcome};
use crate::dns::{Message, Name, Question, Rcode, Time, Type};
use crate::zones::{History, Registration, Signer, Zone};

/// A resolver that caches nothing, and passes on all that the zones say.
pub(crate) const FORWARDER: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);

/// After this many aliases a server leaves the rest to the client.
const MAX_LINKS: usize = 8;

pub(super) struct Servers<'a> {
    pub(super) history: &'a History,
    pub(super) signer: &'a mut Signer,
    pub(super) now: Time,
}

impl<'a> Servers<'a> {
    pub(super) fn reply(&mut self, server: Ipv4Addr, query: &Message) -> Message {
        let mut reply = query.reply();
        let mut question = query.question.clone();
        let Some(mut zone) = self.zone_for(server, &question) else {
            return Message { rcode: Rcode::REFUSED, ..reply };
        };
        for _ in 0..MAX_LINKS {
            let mut authority =
                Authority { zone, signer: self.signer, now: self.now, reply: &mut reply };
            match authority.answer(&question) {
                Outcome::Alias(target) if !matches!(question.qtype, Type::CNAME | Type::ANY) => {
                    question.name = target;
                    let Some(next) = self.zone_for(server, &question) else { break };
                    zone = next;
                    continue;
                }
                Outcome::Data if !is_terse(server) => authority.name_servers(),
                Outcome::Referral if reply.answer.is_empty() => return reply,
                _ => {}
            }
            break;
        }
        let is_forwarder = server == FORWARDER;
        Message { authoritative: !is_forwarder, recursion_available: is_forwarder, ..reply }
    }

    /// What the zone above the one that holds the answer would say: a referral, as a rule.
    pub(super) fn parents_reply(&mut self, query: &Message) -> Message {
        let mut reply = query.reply();
        if let Some(parent) = self.history.registry.path(&query.question.name).nth_back(1) {
            let zone = self.history.latest(&parent.spec.apex);
            Authority { zone, signer: self.signer, now: self.now, reply: &mut reply }
                .answer(&query.question);
        }
        reply
    }

    fn zone_for(&self, server: Ipv4Addr, question: &Question) -> Option<&'a Zone> {
        let closest = |name: &Name| -> Option<&'a Registration> {
            let mut path = self.history.registry.path(name);
            if server == FORWARDER {
                path.take_while(|zone| !zone.is_withdrawn()).last()
            } else {
                path.rfind(|zone| zone.servers.contains(&server))
            }
        };
        // A server that has only the child answers for the DS from there (RFC 4035 §3.1.4.1).
        let zone = closest(&question.holder()).or_else(|| closest(&question.name))?;
        Some(self.history.latest(&zone.spec.apex))
    }
}

/// Both kinds are common, so a zone with two servers has one of each.
fn is_terse(server: Ipv4Addr) -> bool {
    let [.., zone, number] = server.octets();
    server == FORWARDER || zone % 2 == number % 2
}
