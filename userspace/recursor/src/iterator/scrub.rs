//! Works out what a reply means. Only records within the bailiwick of the zone that was asked, and
//! that bear on the question, get through.

use std::cell::OnceCell;
use std::sync::Arc;

use hickory_proto::op::{Header, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use rootsentry_dnssec::{Denial, Now, Question, Rrset, Step};

use crate::budget::MAX_ALIASES;
use crate::delegation::{Delegation, Glue, Referral, on_dns_port};
use crate::name_key::NameKey;
use crate::upstream::Reply;

/// The longest proof takes three, but one reply may hold those of several aliases.
const MAX_NSECS: usize = 8;
const MAX_SERVERS: usize = 32;

/// What a server was taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asked {
    Authority,
    /// A server of the zone that has turned out to answer only with RD.
    Resolver,
    Forwarder,
}

pub(super) enum Response {
    /// The first step of the answer, and any that follow it within the zone.
    Answer(Vec<Step>),
    Referral(Box<Delegation>),
}

pub(super) enum Meaning {
    Useful(Response),
    /// A denial with no SOA and no proof. Broken servers send these for names that exist, so it
    /// counts only if no other server knows better.
    Doubtful(Box<Step>),
    /// The server does not serve the zone.
    Lame,
    /// The server is a resolver, and spoke from its cache.
    Recursive,
    Error,
}

pub(super) struct Scrubber<'a> {
    reply: &'a Reply,
    zone: &'a Name,
    is_routed: bool,
    now: Now,
    authority: OnceCell<Vec<Arc<Rrset>>>,
}

impl<'a> Scrubber<'a> {
    pub(super) fn new(reply: &'a Reply, zone: &'a Name, now: Now) -> Self {
        Self { reply, zone, is_routed: false, now, authority: OnceCell::new() }
    }

    /// A route need not begin at a zone cut, so its denials may have the SOA and the proofs of a zone
    /// above it. Those stay with the one step that they support.
    pub(super) fn routed(self, is_routed: bool) -> Self {
        Self { is_routed, ..self }
    }

    fn authority(&self) -> &[Arc<Rrset>] {
        self.authority.get_or_init(|| self.reply.authority())
    }

    fn within<'s>(
        &'s self,
        section: &'s [Arc<Rrset>],
    ) -> impl Iterator<Item = &'s Arc<Rrset>> + Clone {
        section.iter().filter(|rrset| self.zone.zone_of(&rrset.name))
    }

    /// The authority section's deepest RRset of this type at or above `name`.
    fn enclosing(&self, record_type: RecordType, name: &Name) -> Option<&Arc<Rrset>> {
        let of_type = (self.authority().iter())
            .filter(|rrset| rrset.record_type == record_type && self.may_support(rrset));
        of_type.filter(|rrset| rrset.name.zone_of(name)).max_by_key(|rrset| rrset.name.len())
    }

    fn nsecs(&self) -> impl Iterator<Item = Arc<Rrset>> {
        let section = if self.reply.has_nsecs { self.authority() } else { &[] };
        let nsecs = section.iter().filter(|rrset| rrset.is_nsec() && self.may_support(rrset));
        nsecs.take(MAX_NSECS).cloned()
    }

    /// Whether this RRset of the authority section gets through.
    fn may_support(&self, rrset: &Rrset) -> bool {
        self.zone.zone_of(&rrset.name)
            || self.is_routed && (rrset.is_nsec() || rrset.record_type == RecordType::SOA)
    }

    pub(super) fn meaning(&self, question: &Question, asked: Asked) -> Meaning {
        let Reply { rcode, authoritative, recursion_available, .. } = *self.reply;
        match rcode {
            ResponseCode::NoError | ResponseCode::NXDomain | ResponseCode::YXDomain => {}
            ResponseCode::Refused | ResponseCode::NotAuth => return Meaning::Lame,
            _ => return Meaning::Error,
        }
        let is_from_cache = recursion_available && !authoritative && asked == Asked::Authority;
        let steps = self.positive_steps(question);
        if !steps.is_empty() {
            return if is_from_cache {
                Meaning::Recursive
            } else {
                Meaning::Useful(Response::Answer(steps))
            };
        }
        let soa = self.enclosing(RecordType::SOA, &question.name);
        let cut = self.enclosing(RecordType::NS, &question.name).filter(|ns| ns.name != *self.zone);
        if let Some(ns) = cut.filter(|_| soa.is_none() && rcode == ResponseCode::NoError) {
            // A server that predates DNSSEC refers us to the child for the parent's own DS.
            if question.qtype == RecordType::DS && ns.name == question.name {
                return Meaning::Useful(Response::Answer(vec![self.ds_at(ns)]));
            }
            if asked != Asked::Forwarder {
                return Meaning::Useful(Response::Referral(self.delegation(ns).into()));
            }
        }
        if is_from_cache {
            return Meaning::Recursive;
        }
        match rcode {
            ResponseCode::NXDomain => self.denial(question, Denial::NxDomain, soa, asked),
            ResponseCode::NoError => self.denial(question, Denial::NoData, soa, asked),
            _ => Meaning::Error,
        }
    }

    /// For a reply with no answer, and no referral that leads down (RFC 2308 §2).
    fn denial(
        &self,
        question: &Question,
        denial: Denial,
        soa: Option<&Arc<Rrset>>,
        asked: Asked,
    ) -> Meaning {
        let step = Step::from_denial(question, denial, soa, self.nsecs(), self.now);
        let ns = self.authority().iter().find(|rrset| rrset.record_type == RecordType::NS);
        let has_recursed = asked != Asked::Authority && self.reply.recursion_available;
        let is_own = |ns: &Rrset| {
            self.reply.authoritative && ns.name == *self.zone && asked != Asked::Forwarder
        };
        match (denial, ns) {
            _ if soa.is_some() => Meaning::Useful(Response::Answer(vec![step])),
            // It points upwards, sideways or back to itself.
            (Denial::NoData, Some(ns)) if !has_recursed && !is_own(ns) => Meaning::Lame,
            _ if !step.authority().is_empty() => Meaning::Useful(Response::Answer(vec![step])),
            (Denial::NxDomain, _) if ns.is_none_or(|ns| self.zone.zone_of(&ns.name)) => {
                Meaning::Useful(Response::Answer(vec![step]))
            }
            _ => Meaning::Doubtful(step.into()),
        }
    }

    fn positive_steps(&self, question: &Question) -> Vec<Step> {
        let step_for = |question: &Question| {
            Step::from_records(question, self.within(&self.reply.answer), self.nsecs(), self.now)
        };
        let mut steps = Vec::from_iter(step_for(question));
        while steps.len() <= MAX_ALIASES
            && let Some(next) = steps.last().and_then(|step| step_for(&step.leads_to(question)?))
        {
            steps.push(next);
        }
        steps
    }

    fn ds_at(&self, ns: &Rrset) -> Step {
        Step::from_referral(ns, self.enclosing(RecordType::DS, &ns.name), self.nsecs(), self.now)
    }

    fn delegation(&self, ns: &Rrset) -> Delegation {
        let mut hosts: Vec<Name> = ns.targets().take(MAX_SERVERS).collect();
        let additional = self.reply.additional();
        let records: Vec<&Arc<Rrset>> = (self.within(&additional))
            .filter(|rrset| hosts.contains(&rrset.name) && rrset.addresses().next().is_some())
            .collect();
        fastrand::shuffle(&mut hosts);
        hosts.sort_by_key(|host| records.iter().any(|rrset| rrset.name == *host));
        let glue = records.iter().flat_map(|rrset| {
            let host = hosts.iter().position(|host| *host == rrset.name);
            rrset.addresses().map(move |address| Glue { server: on_dns_port(address), host })
        });
        // The delegation is of no use once the glue that it depends on has expired.
        let ttl = records.iter().map(|rrset| rrset.ttl).fold(ns.ttl, u32::min);
        let referral = || Referral { parent: self.zone.clone(), ds: self.ds_at(ns) };
        Delegation {
            zone: ns.name.clone(),
            key: NameKey::of(&ns.name),
            glue: glue.take(2 * MAX_SERVERS).collect(),
            hosts,
            referral: (ns.name != *self.zone).then(referral),
            route: None,
            lifetime: self.now.lasting(ttl),
        }
    }

    /// Reads the answer to an NS query for the zone itself as a referral to it.
    pub(super) fn priming(&self) -> Meaning {
        let is_wanted =
            |rrset: &&Arc<Rrset>| rrset.record_type == RecordType::NS && rrset.name == *self.zone;
        let ns = self.reply.answer.iter().find(is_wanted);
        ns.map_or(Meaning::Error, |ns| {
            Meaning::Useful(Response::Referral(self.delegation(ns).into()))
        })
    }
}

/// For fuzzing: reads `wire` as a root server's reply to the question that it repeats. If it is
/// well-formed, returns the steps that it would give the validator.
#[doc(hidden)]
pub fn read_any_reply(wire: &[u8], now: Now) -> Option<Vec<Step>> {
    let mut decoder = BinDecoder::new(wire);
    let id = Header::read(&mut decoder).ok()?.metadata.id;
    let name = Name::read(&mut decoder).ok()?.to_lowercase();
    let question = Question { name, qtype: RecordType::read(&mut decoder).ok()? };
    let reply = Reply::parse(wire, id, &question)?;
    Some(match Scrubber::new(&reply, &Name::root(), now).meaning(&question, Asked::Authority) {
        Meaning::Useful(Response::Answer(steps)) => steps,
        Meaning::Useful(Response::Referral(child)) => {
            child.referral.into_iter().map(|referral| referral.ds).collect()
        }
        Meaning::Doubtful(step) => vec![*step],
        Meaning::Lame | Meaning::Recursive | Meaning::Error => Vec::new(),
    })
}
