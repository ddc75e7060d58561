//! What one zone says to one question (RFC 1034 §4.3.2, RFC 4035 §3.1, RFC 5155 §7.2).

use crate::dns::{Message, Name, Question, Rcode, Record, Rrset, Time, Type};
use crate::zones::{Signer, Zone};

pub(super) enum Outcome {
    Data,
    Denial,
    Referral,
    /// The answer goes on at this name.
    Alias(Name),
}

/// Adds one zone's records to a reply.
pub(super) struct Authority<'a> {
    pub(super) zone: &'a Zone,
    pub(super) signer: &'a mut Signer,
    pub(super) now: Time,
    pub(super) reply: &'a mut Message,
}

impl Authority<'_> {
    pub(super) fn answer(&mut self, question: &Question) -> Outcome {
        let zone = self.zone;
        let Question { name, qtype } = question;
        for ancestor in name.lineage().skip(zone.apex().depth()) {
            if !zone.nodes.contains_key(&ancestor) {
                return self.answer_missing(question, &ancestor);
            }
            let is_qname = ancestor == *name;
            if zone.is_cut(&ancestor) && !(is_qname && *qtype == Type::DS) {
                return self.refer(&ancestor);
            }
            if let Some(dname) = zone.rrset(&ancestor, Type::DNAME).filter(|_| !is_qname) {
                return self.redirect(name, dname);
            }
        }
        self.answer_from(name, question).unwrap_or_else(|| {
            if zone.spec.has_spot_proofs && self.reply.dnssec_ok {
                self.add_authority(&zone.spot_proof(name));
            } else {
                self.prove_absent_type(name);
            }
            self.deny(Rcode::NOERROR)
        })
    }

    /// `next_closer` is the highest ancestor of the name that does not exist.
    fn answer_missing(&mut self, question: &Question, next_closer: &Name) -> Outcome {
        let closest_encloser = next_closer.parent();
        let wildcard = closest_encloser.wildcard();
        self.prove(next_closer);
        if let Some(outcome) = self.answer_from(&wildcard, question) {
            return outcome;
        }
        if self.zone.spec.nsec3.is_some() {
            self.prove(&closest_encloser);
        }
        self.prove(&wildcard);
        let has_wildcard = self.zone.nodes.contains_key(&wildcard);
        self.deny(if has_wildcard { Rcode::NOERROR } else { Rcode::NXDOMAIN })
    }

    /// Answers with the records of `source`, if it has any that fit.
    fn answer_from(&mut self, source: &Name, question: &Question) -> Option<Outcome> {
        let node = self.zone.nodes.get(source)?;
        let mut records: Vec<Record> = match question.qtype {
            Type::ANY => node.values().flat_map(|rrset| self.signed(rrset)).collect(),
            Type::RRSIG => {
                let sign = |rrset| self.signer.sign(self.zone, rrset, self.now);
                node.values().filter_map(sign).collect()
            }
            qtype => node.get(&qtype).map(|rrset| self.signed(rrset)).unwrap_or_default(),
        };
        let mut outcome = Outcome::Data;
        if records.is_empty() {
            let cname = node.get(&Type::CNAME)?;
            records = self.signed(cname);
            outcome = Outcome::Alias(cname.target());
        }
        let expand = |record| Record { owner: question.name.clone(), ..record };
        add(&mut self.reply.answer, records.into_iter().map(expand));
        Some(outcome)
    }

    /// RFC 6672 §3.1.
    fn redirect(&mut self, name: &Name, dname: &Rrset) -> Outcome {
        let target = name.substitute(&dname.owner, &dname.target());
        let mut records = self.signed(dname);
        records.extend(Rrset::single(name, Type::CNAME, dname.ttl, target.wire()).records());
        add(&mut self.reply.answer, records);
        Outcome::Alias(target)
    }

    fn refer(&mut self, cut: &Name) -> Outcome {
        let node = &self.zone.nodes[cut];
        add(&mut self.reply.authority, node[&Type::NS].records());
        match node.get(&Type::DS) {
            Some(ds) if self.zone.is_signed() && self.reply.dnssec_ok => self.add_authority(ds),
            Some(_) => {}
            None => self.prove_absent_type(cut),
        }
        let glue = self.zone.glue.iter().filter(|glue| glue.owner.is_within(cut));
        add(&mut self.reply.additional, glue.flat_map(Rrset::records));
        Outcome::Referral
    }

    /// RFC 2308 §3.
    fn deny(&mut self, rcode: Rcode) -> Outcome {
        let ttl = self.zone.spec.ttls.negative();
        let soa = self.signed(&self.zone.nodes[self.zone.apex()][&Type::SOA]);
        add(&mut self.reply.authority, soa.into_iter().map(|record| Record { ttl, ..record }));
        self.reply.rcode = rcode;
        Outcome::Denial
    }

    /// Adds the zone's NS set and its servers' addresses, as servers that are not terse do.
    pub(super) fn name_servers(&mut self) {
        let zone = self.zone;
        let servers = &zone.nodes[zone.apex()][&Type::NS];
        if !servers.records().all(|record| self.reply.answer.contains(&record)) {
            self.add_authority(servers);
        }
        let hosts = servers.rdatas.iter().filter_map(|rdata| Name::read(rdata, &mut 0));
        for address in hosts.filter_map(|host| zone.rrset(&host, Type::A)) {
            let records = self.signed(address);
            add(&mut self.reply.additional, records);
        }
    }

    fn prove_absent_type(&mut self, name: &Name) {
        self.prove(name);
        // The name has no NSEC3 of its own, so its closest encloser has to be shown.
        if self.zone.spec.opts_out() && self.zone.is_unsigned_cut(name) {
            self.prove(&name.parent());
        }
    }

    fn prove(&mut self, name: &Name) {
        if let Some(denial) = self.zone.denial_for(name).filter(|_| self.reply.dnssec_ok) {
            self.add_authority(denial);
        }
    }

    fn add_authority(&mut self, rrset: &Rrset) {
        let records = self.signed(rrset);
        add(&mut self.reply.authority, records);
    }

    fn signed(&mut self, rrset: &Rrset) -> Vec<Record> {
        let rrsig = self.reply.dnssec_ok.then(|| self.signer.sign(self.zone, rrset, self.now));
        rrset.records().chain(rrsig.flatten()).collect()
    }
}

fn add(section: &mut Vec<Record>, records: impl IntoIterator<Item = Record>) {
    for record in records {
        if !section.contains(&record) {
            section.push(record);
        }
    }
}
