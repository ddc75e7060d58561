//! Looks for a chain of the oracle's links that accounts for a reply. Each link is cached by itself,
//! so they need not all be of one age.

use std::collections::BTreeSet;

use super::MAX_ALIASES;
use super::evidence::Evidence;
use super::oracle::{self, Link, Outcome};
use crate::dns::{Message, Name, Question, Rcode, Record, Type};

pub(super) struct Matcher<'a> {
    pub(super) evidence: Evidence<'a>,
    pub(super) reply: &'a Message,
    /// The query was of a kind that need not be validated, so the lack of AD means nothing.
    pub(super) is_unvalidated: bool,
}

impl Matcher<'_> {
    pub(super) fn accounts_for_reply(&self) -> bool {
        let Question { name, qtype } = &self.reply.question;
        // Signatures are not signed.
        !(self.reply.authentic_data && *qtype == Type::RRSIG) && self.continues(name, &[])
    }

    /// Whether SERVFAIL can be right, though every server is honest.
    pub(super) fn may_fail(&self) -> bool {
        self.may_fail_at(&self.reply.question.name, &[])
    }

    /// What the first name may say, for a report.
    pub(super) fn expected(&self) -> String {
        let describe = |link: &Link| {
            let security = match (link.may_be_secure, link.may_be_insecure) {
                (true, true) => "Secure or Insecure",
                (true, false) => "Secure",
                (false, _) => "Insecure",
            };
            let records: Vec<String> = link.records.iter().map(Record::to_string).collect();
            format!("{security} {:?} from {} [{}]", link.outcome, link.zone, records.join(", "))
        };
        let links = self.links(&self.reply.question.name);
        links.iter().map(describe).collect::<Vec<_>>().join(", or ")
    }

    fn question(&self, name: &Name) -> Question {
        Question { name: name.clone(), qtype: self.reply.question.qtype }
    }

    fn links(&self, name: &Name) -> Vec<Link> {
        oracle::links(self.evidence, &self.question(name))
    }

    fn may_fail_at(&self, name: &Name, visited: &[&Name]) -> bool {
        if visited.len() > MAX_ALIASES || visited.contains(&name) {
            return true;
        }
        let leads_to_failure = |link: &Link| match &link.outcome {
            Outcome::Alias(target) => self.may_fail_at(target, &[visited, &[name]].concat()),
            _ => false,
        };
        self.evidence.path(&self.question(name).holder()).may_fail
            || self.links(name).iter().any(leads_to_failure)
    }

    /// Whether the rest of the reply can follow from `name`, which `chain` has led to.
    fn continues(&self, name: &Name, chain: &[&Link]) -> bool {
        let mut links = self.links(name);
        if self.evidence.attacked {
            // Nothing protects this name, so from here on the attacker decides.
            if !self.reply.authentic_data && links.iter().any(|link| link.may_be_insecure) {
                return true;
            }
            if self.reply.question.qtype == Type::ANY {
                links.extend(self.genuine_part_of_any(name, &links));
            }
        }
        links.iter().any(|link| {
            let chain = [chain, &[link]].concat();
            match &link.outcome {
                Outcome::Alias(target) => {
                    chain.len() <= MAX_ALIASES
                        && link.records.iter().all(|record| self.has(record))
                        && self.continues(target, &chain)
                }
                _ => self.is_whole_reply(&chain, link),
            }
        })
    }

    /// No signature says that an answer to ANY is complete (RFC 6840 §4.2). So any of the name's
    /// RRsets make an answer, provided that each is whole.
    fn genuine_part_of_any(&self, name: &Name, links: &[Link]) -> Option<Link> {
        let mut part = None;
        for link in links.iter().filter(|link| link.may_be_secure) {
            for record in link.records.iter().filter(|record| record.owner == *name) {
                let mut rrset = link.records.iter().filter(|other| other.goes_with(record));
                if rrset.all(|member| self.has(member)) {
                    let empty = || Link { records: Vec::new(), ..link.clone() };
                    part.get_or_insert_with(empty).records.push(record.clone());
                }
            }
        }
        part
    }

    fn has(&self, wanted: &Record) -> bool {
        self.reply.answer.iter().any(|record| essence(record) == essence(wanted))
    }

    fn is_whole_reply(&self, chain: &[&Link], last: &Link) -> bool {
        let reply = self.reply;
        let rcode =
            if last.outcome == Outcome::NxDomain { Rcode::NXDOMAIN } else { Rcode::NOERROR };
        let has_right_security = if reply.authentic_data {
            chain.iter().all(|link| link.may_be_secure)
        } else {
            self.is_unvalidated || chain.iter().any(|link| link.may_be_insecure)
        };
        // A denial is proved without its SOA, so an attacker can take that away.
        let needs_soa = last.records.is_empty() && !self.evidence.attacked;
        let is_soa = |record: &Record| record.rtype == Type::SOA && record.owner == last.zone;
        let records: Vec<Record> = chain.iter().flat_map(|link| link.records.clone()).collect();

        reply.rcode == rcode
            && has_right_security
            && (!needs_soa || reply.authority.iter().any(is_soa))
            && data(&reply.answer) == data(&records)
    }
}

/// A record without its TTL. Of a signature, which changes as it is renewed, only the type covered.
fn essence(record: &Record) -> (&Name, Type, &[u8]) {
    let len = if record.rtype == Type::RRSIG { size_of::<Type>() } else { record.rdata.len() };
    (&record.owner, record.rtype, record.rdata.get(..len).unwrap_or_default())
}

/// The records, less the signatures that merely accompany them.
fn data(records: &[Record]) -> BTreeSet<(&Name, Type, &[u8])> {
    let accompanies = |record: &Record| {
        let is_covered = |other: &Record| {
            other.owner == record.owner && record.rdata.starts_with(&other.rtype.0.to_be_bytes())
        };
        record.rtype == Type::RRSIG && records.iter().any(is_covered)
    };
    records.iter().filter(|record| !accompanies(record)).map(essence).collect()
}
