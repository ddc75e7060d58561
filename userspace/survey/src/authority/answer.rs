//! Looks a question up in a signed zone (RFC 4035 §3.1, RFC 4592).

use std::ops::Bound;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Name, Record, RecordType};

use super::zone::{Node, Rrset, SignedZone};

impl Rrset {
    fn records(&self, signed: bool) -> impl Iterator<Item = Record> {
        self.records.iter().chain(self.signatures.iter().filter(move |_| signed)).cloned()
    }
}

impl SignedZone {
    pub(crate) fn answer(&self, name: &Name, qtype: RecordType, signed: bool, reply: &mut Message) {
        reply.metadata.authoritative = true;
        let mut ancestors = (0..=name.iter().len()).rev().map(|labels| name.trim_to(labels));
        let encloser =
            ancestors.find(|ancestor| self.exists(ancestor)).unwrap_or_else(|| self.apex.clone());
        let source = if encloser == *name {
            encloser
        } else {
            encloser.prepend_label("*").unwrap_or(encloser)
        };
        let is_wanted = |record_type: RecordType| {
            // RFC 8482 §4.1: one RRset answers ANY.
            record_type == qtype || qtype == RecordType::ANY
        };
        let found = self
            .nodes
            .get(&source)
            .into_iter()
            .flatten()
            .find(|(record_type, _)| is_wanted(**record_type));

        let mut proofs = Vec::new();
        if source != *name {
            proofs.extend(self.nsec_for(name));
        }
        if let Some((_, rrset)) = found {
            reply.add_answers(rrset.records(signed).map(|mut record| {
                record.name = name.clone();
                record
            }));
        } else {
            if !self.exists(&source) {
                reply.metadata.response_code = ResponseCode::NXDomain;
            }
            reply.add_authorities(self.nodes[&self.apex][&RecordType::SOA].records(signed));
            proofs.extend(self.nsec_for(&source));
        }
        proofs.dedup_by(|a, b| std::ptr::eq(*a, *b));
        reply.add_authorities(
            proofs.into_iter().filter(|_| signed).flat_map(|nsec| nsec.records(true)),
        );
    }

    /// A name exists if it, or any name below it, has records.
    fn exists(&self, name: &Name) -> bool {
        self.nodes.range(name..).next().is_some_and(|(next, _)| name.zone_of(next))
    }

    /// The NSEC record that matches or covers `name`.
    fn nsec_for(&self, name: &Name) -> Option<&Rrset> {
        let (_, node): (_, &Node) =
            self.nodes.range((Bound::Unbounded, Bound::Included(name))).next_back()?;
        node.get(&RecordType::NSEC)
    }
}
