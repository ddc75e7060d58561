//! What a name may say about a type, worked out from the zones and not from any server's reply.
//!
//! While nothing has changed there is one possibility, that of RFC 4592 §3.3. After a change there
//! can be more. A resolver may join a cached proof to a newer wildcard (RFC 8198 §5.3), so each
//! fact that an answer rests on may come from any version of the zone whose records could still be
//! in a cache.

use super::evidence::{Enclosing, Evidence};
use crate::dns::{Name, Question, Record, Rrset, Time, Type};
use crate::zones::{Node, Version, Zone};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Data,
    /// The answer goes on at this name.
    Alias(Name),
    NoData,
    NxDomain,
}

/// One link of an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) zone: Name,
    pub(super) outcome: Outcome,
    /// An RRSIG record holds only the type that it covers.
    pub(super) records: Vec<Record>,
    pub(super) may_be_secure: bool,
    pub(super) may_be_insecure: bool,
}

pub(super) fn links(evidence: Evidence<'_>, question: &Question) -> Vec<Link> {
    let path = evidence.path(&question.holder());
    let mut links = Vec::new();
    for zone in &path.zones {
        let mut oracle = Oracle { evidence, zone, question, links: Vec::new() };
        oracle.consult();
        for mut link in oracle.links {
            link.may_be_insecure |= path.may_be_insecure;
            if !links.contains(&link) {
                links.push(link);
            }
        }
    }
    links
}

/// What a version of a zone knows of a name.
enum Status<'a> {
    Exists(&'a Node),
    Absent,
    /// It lies below this DNAME.
    Redirected(&'a Rrset),
    /// It lies in a child zone.
    Delegated,
}

fn status<'a>(zone: &'a Zone, name: &Name, qtype: Type) -> Status<'a> {
    for (owner, node) in zone.nodes.iter().filter(|(owner, _)| name.is_within(owner)) {
        if zone.is_cut(owner) && (owner != name || qtype != Type::DS) {
            return Status::Delegated;
        }
        if let Some(dname) = node.get(&Type::DNAME).filter(|_| owner != name) {
            return Status::Redirected(dname);
        }
    }
    zone.nodes.get(name).map_or(Status::Absent, Status::Exists)
}

/// Collects what one zone may say.
struct Oracle<'a> {
    evidence: Evidence<'a>,
    zone: &'a Enclosing<'a>,
    question: &'a Question,
    links: Vec<Link>,
}

impl<'a> Oracle<'a> {
    fn consult(&mut self) {
        let Question { name, qtype } = self.question;
        for (version, last_served) in self.versions() {
            match status(version, name, *qtype) {
                Status::Exists(node) => {
                    let opted_out = self.zone.spec.opts_out() && version.is_unsigned_cut(name);
                    for (outcome, records) in self.read(version, node) {
                        self.offer(outcome, records, last_served, opted_out);
                    }
                }
                Status::Redirected(dname) => {
                    let target = name.substitute(&dname.owner, &dname.target());
                    let cname = Rrset::single(name, Type::CNAME, dname.ttl, target.wire());
                    let records = dname.records().chain(cname.records()).collect();
                    let is_final = matches!(*qtype, Type::CNAME | Type::ANY);
                    let outcome = if is_final { Outcome::Data } else { Outcome::Alias(target) };
                    self.offer(outcome, records, last_served, false);
                }
                Status::Delegated if self.evidence.attacked && version.is_cut(name) => {
                    self.consult_cut(&version.nodes[name], last_served);
                }
                Status::Absent | Status::Delegated => {}
            }
        }
        for next_closer in name.lineage().skip(self.zone.spec.apex.depth() + 1) {
            self.consult_wildcard(&next_closer);
        }
    }

    /// What the parent signs at a cut is genuine data of that name too. An honest server leaves the
    /// answer to the child, but an attacker need not.
    fn consult_cut(&mut self, node: &Node, last_served: Time) {
        let is_asked_for = |rtype| [Type::ANY, rtype].contains(&self.question.qtype);
        let signed = node.values().filter(|rrset| rrset.rtype != Type::NS);
        let asked_for = signed.filter(|rrset| is_asked_for(rrset.rtype));
        let records: Vec<Record> = asked_for.flat_map(Rrset::records).collect();
        if !records.is_empty() {
            self.offer(Outcome::Data, records, last_served, false);
        }
    }

    /// What follows if `next_closer` is the highest ancestor of the name that does not exist.
    fn consult_wildcard(&mut self, next_closer: &Name) {
        let is_absent = |status: Status<'_>| matches!(status, Status::Absent);
        let Some(last_absent) = self.last_served(next_closer, is_absent) else { return };
        let closest_encloser = next_closer.parent();
        let wildcard = closest_encloser.wildcard();
        let opted_out = self.zone.spec.opts_out();

        for (version, last_served) in self.versions() {
            let Status::Exists(node) = status(version, &wildcard, Type::A) else { continue };
            for (outcome, records) in self.read(version, node) {
                if self.is_live(last_absent, self.proof_ttl(&records)) {
                    self.offer(outcome, records, last_served, opted_out);
                }
            }
        }
        let exists = |status: Status<'_>| matches!(status, Status::Exists(_));
        if let Some(last_enclosed) = self.last_served(&closest_encloser, exists)
            && let Some(last_without_wildcard) = self.last_served(&wildcard, is_absent)
        {
            let last_served = last_absent.min(last_enclosed).min(last_without_wildcard);
            self.offer(Outcome::NxDomain, Vec::new(), last_served, opted_out);
        }
    }

    /// What a name with the RRsets of `node` says.
    fn read(&self, version: &Zone, node: &Node) -> Vec<(Outcome, Vec<Record>)> {
        let Question { name, qtype } = self.question;
        let signature = |rrset: &Rrset| Record {
            owner: name.clone(),
            rtype: Type::RRSIG,
            ttl: rrset.ttl,
            rdata: rrset.rtype.0.to_be_bytes().into(),
        };
        let data: Vec<Record> = match *qtype {
            Type::RRSIG if version.is_signed() => node.values().map(signature).collect(),
            Type::ANY => node.values().flat_map(|rrset| rrset.records_at(name)).collect(),
            _ => node.get(qtype).into_iter().flat_map(|rrset| rrset.records_at(name)).collect(),
        };
        let alias = node.get(&Type::CNAME).map(|cname| {
            (Outcome::Alias(cname.target()), cname.records_at(name).collect::<Vec<_>>())
        });
        match alias {
            // The CNAME beside an NSEC is as genuine, and an attacker may show either.
            Some(alias) if *qtype == Type::NSEC && !data.is_empty() && self.evidence.attacked => {
                vec![(Outcome::Data, data), alias]
            }
            _ if !data.is_empty() => vec![(Outcome::Data, data)],
            Some(alias) => vec![alias],
            None => vec![(Outcome::NoData, Vec::new())],
        }
    }

    /// Adds a link, unless its records, or the proof that there are none, must have expired.
    fn offer(
        &mut self,
        outcome: Outcome,
        records: Vec<Record>,
        last_served: Time,
        opted_out: bool,
    ) {
        let ttl = longest_ttl(&records).unwrap_or_else(|| self.proof_ttl(&[]));
        if self.is_live(last_served, ttl) {
            self.links.push(Link {
                zone: self.zone.spec.apex.clone(),
                outcome,
                records,
                // RFC 5155 §9.2.
                may_be_secure: self.zone.has_chain_of_trust && !opted_out,
                may_be_insecure: opted_out,
            });
        }
    }

    /// How long it may be believed that something does not exist, for the sake of `records` or of
    /// a denial. Where proofs are not checked, the answer's own TTL is all that limits it.
    fn proof_ttl(&self, records: &[Record]) -> u32 {
        let ttls = self.zone.spec.ttls;
        let own = longest_ttl(records).unwrap_or(ttls.negative());
        if self.evidence.validated { ttls.nsec } else { ttls.nsec.max(own) }
    }

    fn is_live(&self, last_served: Time, ttl: u32) -> bool {
        self.evidence.is_live(self.zone.spec, last_served, ttl)
    }

    /// The last moment at which the resolver could learn that `name` had such a status.
    fn last_served(&self, name: &Name, is_wanted: impl Fn(Status<'_>) -> bool) -> Option<Time> {
        let mut versions = self.versions();
        versions.rfind(|(zone, _)| is_wanted(status(zone, name, Type::A))).map(|(_, until)| until)
    }

    /// The versions that the resolver could reach, each with the last moment at which it could.
    fn versions(&self) -> impl DoubleEndedIterator<Item = (&'a Zone, Time)> + use<'a> {
        let reachable_until = self.zone.reachable_until;
        let versions = self.evidence.history.versions(&self.zone.spec.apex).iter();
        versions
            .filter(move |version| version.since <= reachable_until)
            .map(move |Version { zone, until, .. }| (zone, reachable_until.min(*until)))
    }
}

fn longest_ttl(records: &[Record]) -> Option<u32> {
    records.iter().map(|record| record.ttl).max()
}
