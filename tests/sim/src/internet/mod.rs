//! The world that the resolver is put in: servers, the way to them, and the time.

mod attacker;
mod authority;
mod clock;
mod forgery;
mod network;
mod servers;

use std::net::Ipv4Addr;

use self::attacker::Attacker;
pub(crate) use self::clock::VirtualClock;
pub(crate) use self::network::VirtualNetwork;
pub(crate) use self::servers::FORWARDER;
use self::servers::Servers;
use crate::dns::{Message, Time};
use crate::laws::{self, Judge, Ledger};
use crate::scenario::Change;
use crate::zones::{History, Registry, Signer};

pub(crate) struct Internet {
    pub(crate) history: History,
    pub(crate) signer: Signer,
    pub(crate) attacker: Attacker,
    /// What the resolver has been sent.
    pub(crate) ledger: Ledger,
    pub(crate) upstream_queries: u64,
}

impl Internet {
    pub(crate) fn new(registry: Registry) -> Self {
        let mut signer = Signer::default();
        Self {
            history: History::new(registry, &mut signer),
            signer,
            attacker: Attacker::default(),
            ledger: Ledger::default(),
            upstream_queries: 0,
        }
    }

    pub(crate) fn advance(&mut self, now: Time) {
        self.history.advance(now, &mut self.signer);
    }

    pub(crate) fn apply(&mut self, change: &Change, now: Time) -> Result<(), &'static str> {
        self.advance(now);
        self.history.apply(change, now, &mut self.signer)
    }

    pub(crate) fn judge(&self, asked_at: Time) -> Judge<'_> {
        Judge {
            history: &self.history,
            ledger: &self.ledger,
            attacked: self.is_attacked(),
            asked_at,
            exhausted_at: None,
        }
    }

    fn is_attacked(&self) -> bool {
        self.attacker.tampered_replies > 0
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
        if self.is_attacked() || !laws::is_cut_off(&self.history.registry, server, now) {
            self.ledger.note(&reply, now);
        }
        Some(reply)
    }
}
