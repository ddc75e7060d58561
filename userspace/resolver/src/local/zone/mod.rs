//! A zone from a file, and how it answers (RFC 1034 §4.3.2, RFC 4592, RFC 6672).

mod file;
mod generate;
mod lexer;
mod location;
mod rdata;

use std::iter::empty;
use std::sync::Arc;

use hickory_proto::rr::RecordType::{self, ANY, CNAME, DNAME, DS, NS, SOA};
use rootsentry_dnssec::{Denial, Now, Question, Rrset, Step};

pub(super) use self::file::read;
pub use self::rdata::parse_record_type;
use super::name::Key;
use super::source::Place;
use super::table::{Node, Table};

#[derive(PartialEq, Eq)]
pub(super) struct Zone {
    pub(super) apex: Key,
    pub(super) table: Table,
    pub(super) file: Place,
}

impl Zone {
    fn new(apex: Key, table: Table, file: Place) -> Result<Self, (Place, String)> {
        for (key, node) in table.nodes() {
            check(&Key::from_bytes(key), node, &apex)?;
        }
        Ok(Self { apex, table, file })
    }

    /// For a name within the zone, and with the line that decided it. `None` if it is delegated.
    pub(super) fn answer(&self, key: &Key, question: &Question, now: Now) -> Option<(Step, Place)> {
        let mut encloser = self.apex.bytes();
        for name in key.lineage().filter(|name| name.len() >= self.apex.bytes().len()) {
            let Some(node) = self.table.node(name) else { break };
            let is_asked = name == key.bytes();
            let is_cut = name != self.apex.bytes() && node.first(NS).is_some();
            if is_cut && !(is_asked && question.qtype == DS) {
                return None;
            }
            if is_asked {
                return Some(self.answer_from(node, question, now));
            }
            if let Some(dname) = node.first(DNAME) {
                let rrsets = node.rrsets(&Key::from_bytes(name).to_name(), |each| each == DNAME);
                let step = Step::from_records(question, rrsets.iter(), empty(), now)?;
                return Some((step, dname.place));
            }
            encloser = name;
        }
        let mut wildcard = Key::from_bytes(encloser);
        wildcard.push(b"*");
        Some(match self.table.node(wildcard.bytes()) {
            Some(node) => self.answer_from(node, question, now),
            None => self.deny(question, Denial::NxDomain, now),
        })
    }

    fn answer_from(&self, node: Node<'_>, question: &Question, now: Now) -> (Step, Place) {
        records(node, question, now).unwrap_or_else(|| self.deny(question, Denial::NoData, now))
    }

    fn deny(&self, question: &Question, denial: Denial, now: Now) -> (Step, Place) {
        (Step::from_denial(question, denial, self.soa().as_ref(), empty(), now), self.file)
    }

    /// Each child that it delegates, with the names of its servers.
    pub(super) fn cuts(&self) -> impl Iterator<Item = (Key, Vec<Key>)> {
        let below_apex = self.table.nodes().filter(|(key, _)| *key != self.apex.bytes());
        below_apex.filter(|(_, node)| node.first(NS).is_some()).map(|(key, node)| {
            let child = Key::from_bytes(key);
            let ns = node.rrsets(&child.to_name(), |each| each == NS);
            (child, ns.iter().flat_map(|ns| ns.targets()).map(|host| Key::of(&host)).collect())
        })
    }

    pub(super) fn soa(&self) -> Option<Arc<Rrset>> {
        self.table.node(self.apex.bytes())?.rrsets(&self.apex.to_name(), |each| each == SOA).pop()
    }
}

/// The node's records or alias for `question`, if it has any, with the line of the first.
pub(super) fn records(node: Node<'_>, question: &Question, now: Now) -> Option<(Step, Place)> {
    let is_wanted =
        |each: RecordType| question.qtype == ANY || [question.qtype, CNAME].contains(&each);
    let first = node.records.iter().find(|record| is_wanted(record.record_type()))?;
    let rrsets = node.rrsets(&question.name, is_wanted);
    Some((Step::from_records(question, rrsets.iter(), empty(), now)?, first.place))
}

fn check(name: &Key, node: Node<'_>, apex: &Key) -> Result<(), (Place, String)> {
    let of_type = |wanted| node.records.iter().filter(move |each| each.record_type() == wanted);
    if !name.is_within(apex) {
        let problem = format!("{name} is outside the zone {apex}; move it to a file of its own");
        return Err((node.records[0].place, problem));
    }
    if let Some(second) = of_type(SOA).nth((name == apex).into()) {
        let problem = format!("the zone {apex} has an SOA record already; a file holds one zone");
        return Err((second.place, problem));
    }
    // RFC 2181 §10.1.
    if let Some(cname) = of_type(CNAME).next_back().filter(|_| node.records.len() > 1) {
        let problem = format!("{name} has a CNAME, so it can have no other record; remove one");
        return Err((cname.place, problem));
    }
    // RFC 6672 §2.4.
    if let Some(second) = of_type(DNAME).nth(1) {
        return Err((second.place, format!("{name} has a DNAME already; remove one")));
    }
    Ok(())
}
