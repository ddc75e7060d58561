//! Aggressive use of validated NSEC and NSEC3 records (RFC 8198).

use std::sync::Arc;

use foldhash::HashMap;
use hickory_proto::rr::{Name, RecordType};
use parking_lot::RwLock;

use super::{Caches, Weigh};
use crate::budget::Budget;
use crate::clock::{Lifetime, Now};
use crate::names;
use crate::rrset::Rrset;
use crate::step::{Outcome, Question, Security, Step};
use crate::validate::chain::Chain;
use crate::validate::is_signed_only_by;
use crate::validate::proof::Prover;

/// A hostile zone could make each cache miss cost this many rounds of SHA-1 for each label.
const MAX_ITERATIONS: u16 = 20;

pub(crate) struct Denials {
    limit: usize,
    zones: RwLock<Zones>,
}

#[derive(Default)]
struct Zones {
    by_name: HashMap<Name, Zone>,
    bytes: usize,
}

struct Zone {
    chain: Chain,
    soa: Option<(Arc<Rrset>, Lifetime)>,
}

impl Weigh for Zone {
    fn weight(&self) -> usize {
        let soa = self.soa.as_ref().map_or(0, |(soa, _)| soa.weight());
        2 * size_of::<(Name, Self)>() + self.chain.weight() + soa
    }
}

impl Denials {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, zones: RwLock::default() }
    }

    /// Keeps validated records, and the zone's validated SOA if they came with one.
    pub(crate) fn insert(&self, chain: Chain, soa: Option<(Arc<Rrset>, Lifetime)>, now: Now) {
        if chain.iterations() > MAX_ITERATIONS {
            return;
        }
        let Zones { by_name, bytes } = &mut *self.zones.write();
        let name = chain.zone().clone();
        let zone = match by_name.remove(&name) {
            Some(mut known) => {
                *bytes -= known.weight();
                known.chain.absorb(chain);
                Zone { soa: soa.or(known.soa), chain: known.chain }
            }
            None => Zone { chain, soa },
        };
        *bytes += zone.weight();
        by_name.insert(name, zone);
        if *bytes > self.limit {
            // Halving keeps this rare. What is in use comes back with its next query.
            by_name.retain(|_, zone| zone.chain.thin_out(now));
            *bytes = by_name.values().map(Zone::weight).sum();
        }
    }

    /// Forgets the zones below `top`, and those above it, which could still deny or invent it.
    pub(super) fn flush(&self, top: &Name) {
        let Zones { by_name, bytes } = &mut *self.zones.write();
        by_name.retain(|zone, _| !top.zone_of(zone) && !zone.zone_of(top));
        *bytes = by_name.values().map(Zone::weight).sum();
    }

    pub(super) fn bytes(&self) -> usize {
        self.zones.read().bytes
    }
}

impl Caches {
    /// The answer that cached proofs imply, in a zone at or below `anchor`.
    pub(crate) fn synthesise(
        &self,
        question: &Question,
        anchor: &Name,
        budget: &mut Budget,
        now: Now,
    ) -> Option<Step> {
        let zones = self.denials.zones.read();
        let holder = question.holder();
        let mut candidates = names::ancestors(&holder).take_while(|zone| anchor.zone_of(zone));
        let zone = candidates.find_map(|name| zones.by_name.get(&name))?;
        let mut prover = Prover::new(&zone.chain, budget, Some(now));

        let Question { name, qtype } = question;
        let mut enclosers = (names::depth(zone.chain.zone())..names::depth(name)).rev();
        let source = enclosers.find_map(|labels| {
            let step = self.step(&Question::new(&names::wildcard_at(name, labels), *qtype), now)?;
            // A wildcard name can itself be an expansion, or lie under a DNAME. Neither is a source.
            let is_source =
                step.security.is_secure() && step.authority.is_empty() && step.answer.len() == 1;
            // A parent's NSEC3 chain covers the names in its children too, yet says nothing of them.
            let is_usable = is_source && is_signed_only_by(&step.answer[0], zone.chain.zone());
            (is_usable && *qtype != RecordType::ANY).then_some((labels, step))
        });
        if let Some((labels, source)) = source
            && let Some(proof) = prover.expansion(name, labels).ok()?.filter(|proof| !proof.opt_out)
        {
            let expanded = Rrset { name: name.clone(), ..Rrset::clone(&source.answer[0]) };
            let lifetime = proof.lifetime(source.lifetime);
            let step =
                Step::new(source.outcome.clone(), vec![expanded.into()], proof.records(), lifetime);
            return Some(Step { security: Security::Secure, ..step });
        }

        let (soa, soa_lifetime) = zone.soa.clone().filter(|(_, lifetime)| lifetime.is_live(now))?;
        let (outcome, proof): (Outcome, _) = prover.denial(question).ok()??;
        let authority = [soa].into_iter().chain(proof.records()).collect();
        let step = Step::new(outcome, Vec::new(), authority, proof.lifetime(soa_lifetime));
        (!proof.opt_out).then_some(Step { security: Security::Secure, ..step })
    }
}
