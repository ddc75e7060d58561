//! Works out what a reply means. Only records within the bailiwick of the zone that was asked, and
//! that bear on the question, get through; and only what gets through can reach a cache.

use std::sync::Arc;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RecordType};

use super::delegation::{Delegation, on_dns_port};
use crate::budget::MAX_ALIASES;
use crate::clock::Now;
use crate::names;
use crate::rrset::Rrset;
use crate::step::{Outcome, Question, Step};
use crate::upstream::reply::Reply;

const MAX_NEGATIVE_TTL: u32 = 3600;
/// The longest proof takes three, but one reply may hold those of several aliases.
const MAX_DENIALS: usize = 8;
const MAX_SERVERS: usize = 32;

pub(super) enum Meaning {
    /// The first step of the answer, and any that follow it within the zone.
    Steps(Vec<Step>),
    Referral(Box<Delegation>),
    /// The server does not serve the zone.
    Lame,
    /// The server is a resolver, and spoke from its cache.
    Recursive,
    Error,
}

pub(super) struct Scrubbed<'a> {
    reply: &'a Reply,
    zone: &'a Name,
    now: Now,
}

impl<'a> Scrubbed<'a> {
    pub(super) fn new(reply: &'a Reply, zone: &'a Name, now: Now) -> Self {
        Self { reply, zone, now }
    }

    fn within(&self, section: &'a [Rrset]) -> impl Iterator<Item = &'a Rrset> {
        section.iter().filter(|rrset| self.zone.zone_of(&rrset.name))
    }

    /// The authority section's deepest RRset of this type at or above `name`.
    fn enclosing(&self, record_type: RecordType, name: &Name) -> Option<&'a Rrset> {
        let of_type =
            self.within(&self.reply.authority).filter(|rrset| rrset.record_type == record_type);
        of_type.filter(|rrset| rrset.name.zone_of(name)).max_by_key(|rrset| rrset.name.len())
    }

    fn denials(&self) -> impl Iterator<Item = Arc<Rrset>> {
        let denials = self.within(&self.reply.authority).filter(|rrset| rrset.is_denial());
        denials.take(MAX_DENIALS).cloned().map(Arc::new)
    }

    pub(super) fn meaning(&self, question: &Question, recursion_desired: bool) -> Meaning {
        let Reply { rcode, authoritative, recursion_available, .. } = *self.reply;
        match rcode {
            ResponseCode::NoError | ResponseCode::NXDomain | ResponseCode::YXDomain => {}
            ResponseCode::Refused | ResponseCode::NotAuth => return Meaning::Lame,
            _ => return Meaning::Error,
        }
        let (steps, soa) =
            (self.positive_steps(question), self.enclosing(RecordType::SOA, &question.name));
        let cut = self.enclosing(RecordType::NS, &question.name).filter(|ns| ns.name != *self.zone);
        if steps.is_empty()
            && soa.is_none()
            && rcode == ResponseCode::NoError
            && let Some(ns) = cut
        {
            // A server that predates DNSSEC refers us to the child for the parent's own DS.
            let is_for_ds = question.qtype == RecordType::DS && ns.name == question.name;
            return if is_for_ds {
                Meaning::Steps(vec![self.ds_at(ns)])
            } else {
                Meaning::Referral(self.delegation(ns).into())
            };
        }
        if recursion_available && !authoritative && !recursion_desired {
            return Meaning::Recursive;
        }
        if !steps.is_empty() {
            return Meaning::Steps(steps);
        }
        let points_elsewhere =
            self.reply.authority.iter().any(|rrset| rrset.record_type == RecordType::NS);
        match rcode {
            ResponseCode::NXDomain => Meaning::Steps(vec![self.denial(Outcome::NxDomain, soa)]),
            ResponseCode::NoError if soa.is_none() && points_elsewhere && !authoritative => {
                Meaning::Lame
            }
            ResponseCode::NoError => Meaning::Steps(vec![self.denial(Outcome::NoData, soa)]),
            _ => Meaning::Error,
        }
    }

    fn positive_steps(&self, question: &Question) -> Vec<Step> {
        let (mut steps, mut next) = (Vec::new(), Some(question.clone()));
        while let Some(question) = next.filter(|_| steps.len() <= MAX_ALIASES)
            && let Some((outcome, answer)) = self.records_for(&question)
        {
            let ttl = answer.iter().map(|rrset| rrset.ttl).min().unwrap_or_default();
            let answer = answer.into_iter().map(Arc::new).collect();
            let step = Step::new(outcome, answer, self.denials().collect(), self.now.lasting(ttl));
            next = step.leads_to(&question);
            steps.push(step);
        }
        steps
    }

    fn records_for(&self, question: &Question) -> Option<(Outcome, Vec<Rrset>)> {
        let (Question { name, qtype }, records) = (question, || self.within(&self.reply.answer));
        let redirects = |rrset: &&Rrset| {
            rrset.record_type == RecordType::DNAME && names::is_below(name, &rrset.name)
        };
        if let Some(dname) = records().filter(redirects).min_by_key(|rrset| rrset.name.len()) {
            return Self::redirect(name, dname);
        }
        let at_name = |wanted: RecordType| {
            let fits =
                move |rrset: &&Rrset| wanted == RecordType::ANY || rrset.record_type == wanted;
            records().filter(|rrset| rrset.name == *name).filter(fits).cloned().collect::<Vec<_>>()
        };
        let (data, mut alias) = (at_name(*qtype), at_name(RecordType::CNAME));
        if !data.is_empty() && *qtype != RecordType::CNAME {
            return Some((Outcome::Data, data));
        }
        // A name has one CNAME at most (RFC 2181 §10.1).
        alias.first_mut()?.data.truncate(1);
        let target = alias.first()?.targets().next()?;
        Some((Outcome::Alias(target), alias))
    }

    /// The server's own CNAME is not signed, so we make ours from the DNAME (RFC 6672 §5.3.1).
    fn redirect(name: &Name, dname: &Rrset) -> Option<(Outcome, Vec<Rrset>)> {
        let suffix = dname.targets().next()?;
        let prefix = name.iter().take(names::depth(name) - names::depth(&dname.name));
        let Ok(target) = Name::from_labels(prefix.chain(suffix.iter())) else {
            return Some((Outcome::TooLong, vec![dname.clone()]));
        };
        let mut data = Vec::new();
        names::write(&target, &mut data);
        let cname = Rrset::single(name.clone(), RecordType::CNAME, dname.ttl, data);
        Some((Outcome::Alias(target), vec![dname.clone(), cname]))
    }

    /// Without an SOA a denial is passed on but not kept (RFC 2308 §5).
    fn denial(&self, outcome: Outcome, soa: Option<&Rrset>) -> Step {
        let ttl = soa.map_or(0, Rrset::negative_ttl).min(MAX_NEGATIVE_TTL);
        let authority = soa.cloned().map(Arc::new).into_iter().chain(self.denials()).collect();
        Step::new(outcome, Vec::new(), authority, self.now.lasting(ttl))
    }

    /// What a referral says of the child's DS records (RFC 4035 §3.1.4).
    fn ds_at(&self, ns: &Rrset) -> Step {
        match self.enclosing(RecordType::DS, &ns.name).filter(|ds| ds.name == ns.name) {
            Some(ds) => Step::new(
                Outcome::Data,
                vec![ds.clone().into()],
                Vec::new(),
                self.now.lasting(ds.ttl),
            ),
            None => Step::new(
                Outcome::NoData,
                Vec::new(),
                self.denials().collect(),
                self.now.lasting(ns.ttl),
            ),
        }
    }

    fn delegation(&self, ns: &Rrset) -> Delegation {
        let mut hosts: Vec<Name> = ns.targets().take(MAX_SERVERS).collect();
        let glue: Vec<&Rrset> =
            self.within(&self.reply.additional).filter(|glue| hosts.contains(&glue.name)).collect();
        fastrand::shuffle(&mut hosts);
        hosts.sort_by_key(|host| glue.iter().any(|glue| glue.name == *host));
        let addresses = glue.iter().flat_map(|glue| {
            let owner = hosts.iter().position(|host| *host == glue.name);
            glue.addresses().map(move |address| (on_dns_port(address), owner))
        });
        // The delegation is of no use once the glue that it depends on has expired.
        let ttl = glue.iter().map(|glue| glue.ttl).fold(ns.ttl, u32::min);
        Delegation {
            zone: ns.name.clone(),
            addresses: addresses.take(2 * MAX_SERVERS).collect(),
            hosts,
            ds: (ns.name != *self.zone).then(|| (self.zone.clone(), self.ds_at(ns))),
            lifetime: self.now.lasting(ttl),
        }
    }

    /// The zone's servers, from the answer to an NS query.
    pub(super) fn own_servers(&self) -> Option<Delegation> {
        let is_wanted =
            |rrset: &&Rrset| rrset.record_type == RecordType::NS && rrset.name == *self.zone;
        self.reply.answer.iter().find(is_wanted).map(|ns| self.delegation(ns))
    }
}
