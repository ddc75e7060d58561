//! Someone on the path, who sees every reply and may change any, but has no private key.

use std::net::Ipv4Addr;

use fastrand::Rng;
use ring::digest::{SHA256, digest};

use super::forgery::{self, ROGUE_SERVER};
use super::servers::{FORWARDER, Servers};
use crate::dns::{Message, Question, Rcode, Record, Type};

#[derive(Default)]
pub(crate) struct Attacker {
    /// Without a seed the attacker only listens.
    pub(crate) seed: Option<u32>,
    pub(crate) tampered_replies: u64,
    overheard: Vec<Message>,
}

impl Attacker {
    /// What the resolver gets in place of `honest`.
    pub(super) fn intercept(
        &mut self,
        server: Ipv4Addr,
        query: &Message,
        honest: Message,
        servers: &mut Servers<'_>,
    ) -> Option<Message> {
        if server == ROGUE_SERVER {
            return Some(Message { answer: forgery::data(&query.question), ..forged(query) });
        }
        self.overheard.push(honest.clone());
        let Some(mut rng) = self.dice_for(server, &query.question) else { return Some(honest) };
        self.tampered_replies += 1;
        if rng.u8(..40) == 0 {
            return None;
        }
        let moves = [1, 1, 1, 2, 2, 3][rng.usize(..6)];
        let mut attack = Attack { rng, query, reply: honest, overheard: &self.overheard, servers };
        for _ in 0..moves {
            attack.make_a_move();
        }
        Some(attack.reply)
    }

    /// `None` if this reply is spared. The dice depend on the step's seed and the question, and not
    /// on what went before, so that a tampering survives the shrinking of its scenario.
    fn dice_for(&self, server: Ipv4Addr, question: &Question) -> Option<Rng> {
        let Question { name, qtype } = question;
        let hash = digest(&SHA256, format!("{} {name} {qtype}", self.seed?).as_bytes());
        let mut rng = Rng::with_seed(u64::from_be_bytes(*hash.as_ref().first_chunk()?));
        let [.., number] = server.octets();
        let spares_this_server = rng.u8(..4) == 0 && number > 1;
        (rng.bool() && !spares_this_server).then_some(rng)
    }
}

fn forged(query: &Message) -> Message {
    Message { authoritative: true, ..query.reply() }
}

/// The tampering with one reply.
struct Attack<'a, 'b> {
    rng: Rng,
    query: &'a Message,
    reply: Message,
    overheard: &'a [Message],
    servers: &'a mut Servers<'b>,
}

impl Attack<'_, '_> {
    fn make_a_move(&mut self) {
        // Replies with keys are few, and all else hangs on them.
        if self.query.question.qtype == Type::DNSKEY && self.rng.u8(..3) == 0 {
            return self.thin_rrset();
        }
        match self.rng.u8(..20) {
            0 => self.change_rcode(),
            1 => self.retain(|record| record.rtype != Type::RRSIG),
            2..5 => self.drop_records(),
            5 => self.thin_rrset(),
            6..9 => self.alter_record(),
            9 => self.raise_ttls(),
            10..13 => self.forge(),
            13..15 => self.replay(),
            15 => self.insert_rrset(),
            16 => self.pass_off_parents_reply(),
            _ => self.swap_question(),
        }
    }

    fn retain(&mut self, keep: impl Fn(&Record) -> bool) {
        for section in self.reply.sections_mut() {
            section.retain(&keep);
        }
    }

    /// A record of the answer section, as a rule, since those matter most.
    fn victim(&mut self) -> Option<Record> {
        let prefers_answer = !self.reply.answer.is_empty() && self.rng.u8(..4) > 0;
        let count =
            if prefers_answer { self.reply.answer.len() } else { self.reply.records().count() };
        self.reply.records().nth(self.rng.choice(0..count)?).cloned()
    }

    fn change_rcode(&mut self) {
        let answers = [Rcode::NOERROR, Rcode::NXDOMAIN, Rcode::YXDOMAIN];
        let errors = [Rcode::SERVFAIL, Rcode::FORMERR, Rcode::REFUSED];
        let rcodes = if self.rng.u8(..4) == 0 { errors } else { answers };
        self.reply.rcode = rcodes[self.rng.usize(..rcodes.len())];
    }

    fn drop_records(&mut self) {
        let Some(victim) = self.victim() else { return };
        if self.rng.bool() {
            self.retain(|record| *record != victim);
        } else {
            self.retain(|record| !record.goes_with(&victim));
        }
    }

    /// Leaves one record of an RRset, with the signature that was made over all of it.
    fn thin_rrset(&mut self) {
        let Some(kept) = self.victim() else { return };
        self.retain(|record| {
            *record == kept || record.rtype != kept.rtype || record.owner != kept.owner
        });
    }

    fn alter_record(&mut self) {
        let Some(victim) = self.victim() else { return };
        let changes_owner = self.rng.u8(..4) == 0;
        for record in self.reply.sections_mut().into_iter().flatten() {
            if changes_owner && record.goes_with(&victim) {
                record.owner = self.query.question.name.clone();
            } else if *record == victim {
                forgery::alter_rdata(record, &mut self.rng);
            }
        }
    }

    fn raise_ttls(&mut self) {
        for record in self.reply.sections_mut().into_iter().flatten() {
            record.ttl = forgery::TTL;
        }
    }

    fn forge(&mut self) {
        let question = &self.query.question;
        let genuine = std::mem::replace(&mut self.reply, forged(self.query));
        let ancestor = question.name.ancestor(self.rng.usize(..=question.name.depth()));
        match self.rng.u8(..7) {
            0 => self.reply.answer = forgery::data(question),
            1 => self.reply.answer = forgery::alias(&question.name, Type::CNAME, &mut self.rng),
            2 => self.reply.answer = forgery::alias(&ancestor, Type::DNAME, &mut self.rng),
            3 => forgery::refer(&mut self.reply, &ancestor),
            kind => {
                self.reply.rcode = if kind == 4 { Rcode::NOERROR } else { Rcode::NXDOMAIN };
                let zone = self.servers.history.registry.closest(&question.holder());
                self.reply.authority = forgery::soa(zone.map_or(&ancestor, |zone| &zone.spec.apex));
            }
        }
        // Genuine proofs may lend it credit.
        if self.rng.u8(..3) == 0 {
            self.reply.authority.extend(genuine.authority);
        }
    }

    /// Sends an old reply to the same question, or failing that to any.
    fn replay(&mut self) {
        let is_same = |old: &&Message| old.question == self.query.question;
        let earlier = &self.overheard[..self.overheard.len() - 1];
        let same = self.rng.choice(earlier.iter().filter(is_same).collect::<Vec<_>>());
        if let Some(old) = same.or_else(|| self.rng.choice(earlier)) {
            self.adopt(old.clone());
        }
    }

    fn insert_rrset(&mut self) {
        let Some(old) = self.rng.choice(self.overheard) else { return };
        let Some(chosen) = self.rng.choice(old.records().collect::<Vec<_>>()) else { return };
        let section =
            if self.rng.bool() { &mut self.reply.answer } else { &mut self.reply.authority };
        section.splice(..0, old.records().filter(|record| record.goes_with(chosen)).cloned());
    }

    /// The parent's proofs about the cut are signed, but say nothing of what lies below it.
    fn pass_off_parents_reply(&mut self) {
        let parents = self.servers.parents_reply(self.query);
        self.adopt(Message { authoritative: true, ..parents });
        self.retain(|record| record.rtype != Type::NS);
        self.reply.rcode = if self.rng.bool() { Rcode::NOERROR } else { Rcode::NXDOMAIN };
    }

    /// Fetches the genuine reply to a similar question, and passes it off as this one's.
    fn swap_question(&mut self) {
        let Question { name, qtype } = self.query.question.clone();
        let other_types = [Type::AAAA, Type::DS, Type::CNAME, Type::NSEC, Type::ANY];
        let other = match self.rng.u8(..6) {
            0 => Question { name: name.parent(), qtype },
            1 => Question { name: name.child("z"), qtype },
            2 => Question { name: name.parent().child("z"), qtype },
            3 => Question { name: name.parent().wildcard(), qtype },
            _ => Question { name: name.clone(), qtype: other_types[self.rng.usize(..5)] },
        };
        let query = Message { question: other.clone(), ..self.query.clone() };
        let mut genuine = self.servers.reply(FORWARDER, &query);
        for record in genuine.answer.iter_mut().filter(|record| record.owner == other.name) {
            record.owner = name.clone();
        }
        self.adopt(Message { authoritative: true, ..genuine });
    }

    fn adopt(&mut self, other: Message) {
        self.reply = Message { id: self.query.id, question: self.query.question.clone(), ..other };
    }
}
