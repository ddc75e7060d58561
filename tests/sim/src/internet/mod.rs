//! The world that the resolver is put in: servers, the way to them, and the time.

mod attacker;
mod authority;
mod clock;
mod forgery;
mod links;
mod network;
mod quirks;
mod servers;

use std::net::Ipv4Addr;
use std::time::Duration;

use self::attacker::Attacker;
pub(crate) use self::clock::VirtualClock;
pub(crate) use self::links::{Fate, Links, Transport};
pub use self::network::Sent;
pub(crate) use self::network::VirtualNetwork;
pub(crate) use self::servers::FORWARDER;
use self::servers::Servers;
use crate::dns::{Message, Question, Time};
use crate::laws::{self, Judge, Ledger, Toll};
use crate::scenario::{Change, Condition, Target};
use crate::zones::{History, Registry, Signer};

pub(crate) struct Internet {
    pub(crate) history: History,
    pub(crate) signer: Signer,
    pub(crate) attacker: Attacker,
    pub(crate) links: Links,
    pub(crate) toll: Toll,
    /// What the resolver has been sent.
    pub(crate) ledger: Ledger,
    pub(crate) sent: Vec<Sent>,
    pub(crate) upstream_queries: u64,
    pub(crate) unanswered_queries: u64,
}

impl Internet {
    pub(crate) fn new(registry: Registry) -> Self {
        let mut signer = Signer::default();
        Self {
            history: History::new(registry, &mut signer),
            signer,
            attacker: Attacker::default(),
            links: Links::new(),
            toll: Toll::default(),
            ledger: Ledger::default(),
            sent: Vec::new(),
            upstream_queries: 0,
            unanswered_queries: 0,
        }
    }

    pub(crate) fn advance(&mut self, now: Time) {
        self.history.advance(now, &mut self.signer);
    }

    pub(crate) fn apply(&mut self, change: &Change, now: Time) -> Result<(), &'static str> {
        self.advance(now);
        self.history.apply(change, now, &mut self.signer)
    }

    pub(crate) fn set_condition(
        &mut self,
        target: &Target,
        condition: Condition,
        now: Duration,
    ) -> Result<(), &'static str> {
        let servers = match target {
            Target::Forwarder => vec![FORWARDER],
            Target::Zone { apex, only } => {
                let zone = self.history.registry.zones().find(|zone| zone.spec.apex == *apex);
                let numbered = zone.ok_or("no such zone")?.servers.iter().zip(1..=u8::MAX);
                let chosen = numbered.filter(|(_, number)| only.is_none_or(|only| only == *number));
                chosen.map(|(server, _)| *server).collect()
            }
        };
        if servers.is_empty() {
            return Err("no such server");
        }
        for server in servers {
            self.links.set(server, condition, now);
        }
        Ok(())
    }

    pub(crate) fn judge(&self, asked_at: Time) -> Judge<'_> {
        Judge {
            history: &self.history,
            ledger: &self.ledger,
            attacked: self.is_attacked(),
            is_troubled: self.links.are_troubled(),
            asked_at,
            exhausted_at: None,
        }
    }

    fn is_attacked(&self) -> bool {
        self.attacker.tampered_replies > 0
    }

    /// Puts a query on its way.
    fn send(
        &mut self,
        server: Ipv4Addr,
        question: &Question,
        transport: Transport,
        now: Duration,
    ) -> Fate {
        self.upstream_queries += 1;
        // The forwarder has nothing to say while the zone that it needs is silent.
        let is_stuck = server == FORWARDER
            && self.history.registry.closest(&question.holder()).is_some_and(|zone| {
                !zone.servers.iter().any(|&own| self.links.is_up_from(own, question.qtype, now))
            });
        let fate = if is_stuck {
            Fate::Ignored
        } else {
            self.links.carry(server, question.qtype, transport, now)
        };
        self.unanswered_queries += u64::from(!matches!(fate, Fate::Answered { .. }));
        self.toll.note(server, question, transport, fate);
        fate
    }

    /// What comes back from `server`, if anything does.
    pub(crate) fn exchange(
        &mut self,
        server: Ipv4Addr,
        query: &Message,
        now: Time,
    ) -> Option<Message> {
        self.advance(now);
        let mut servers = Servers { history: &self.history, signer: &mut self.signer, now };
        let honest = servers.reply(server, query);
        let reply = self.attacker.intercept(server, query, honest, &mut servers)?;
        // Whatever was fetched by way of an expired delegation may not be served at all.
        let grace = laws::grace(self.links.are_troubled());
        if self.is_attacked() || !laws::is_cut_off(&self.history.registry, server, now, grace) {
            self.ledger.note(&reply, now);
        }
        Some(reply)
    }
}
