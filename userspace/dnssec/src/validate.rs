//! Finds a step Secure, Insecure or Bogus under one zone's keys (RFC 4035 §5.3 and §5.4).

use std::sync::Arc;

use hickory_proto::rr::RecordType;

use crate::error::Result;
use crate::nsec::{Proof, Prover};
use crate::rrset::MAX_NEGATIVE_TTL;
use crate::signature::Verified;
use crate::{
    Denial, Error, ExtendedError, InfoCode, NsecChain, Outcome, Proven, Question, Rrset, Security,
    Step, Verifier, ZoneKeys, names,
};

/// RFC 9276 §3.2 allows any limit above zero. This one is Unbound's.
const MAX_NSEC3_ITERATIONS: u16 = 150;

/// A proven step, and what else its proof is good for (RFC 8198).
#[derive(Debug)]
pub struct Validated {
    pub proven: Proven,
    /// The wildcard that the answer was made from.
    pub wildcard: Option<Proven>,
    pub nsecs: Option<NsecChain>,
}

impl From<Proven> for Validated {
    fn from(proven: Proven) -> Self {
        Self { proven, wildcard: None, nsecs: None }
    }
}

impl Verifier<'_> {
    pub fn validate(&mut self, step: &Step, keys: &ZoneKeys) -> Result<Validated> {
        if !keys.zone.zone_of(&step.borrowed_holder()) {
            let text = format!("{} cannot vouch for {}", keys.zone, step.question);
            return Err(Error::bogus(InfoCode::Bogus, text));
        }
        match step.outcome {
            Outcome::Denied(claim) => self.validate_denial(step, claim, keys),
            _ => self.validate_data(step, keys),
        }
    }

    fn validate_data(&mut self, step: &Step, keys: &ZoneKeys) -> Result<Validated> {
        let mut checked = Step { authority: Vec::new(), ..step.clone() };
        let mut depths = Vec::new();
        for rrset in step.signed_answer() {
            let verified = self.verify(rrset, step.lifetime.start(), keys)?;
            checked.lifetime = checked.lifetime.min(verified.lifetime);
            depths.extend(verified.wildcard_depth);
        }
        if depths.is_empty() {
            return Ok(Proven::new(checked, Security::Secure, &keys.zone).into());
        }

        // RFC 4035 §5.3.4: a wildcard holds only where no closer name exists.
        let chain = self.verify_nsecs(step, keys)?;
        if let Some(insecure) = too_many_iterations(&checked, &chain) {
            return Ok(insecure.into());
        }
        let name = &step.question.name;
        let mut prover = Prover::new(&chain, self.budget);
        let mut proof = Proof::default();
        for &labels in &depths {
            let text = || format!("no proof that a wildcard applies to {name}");
            let part = prover.expansion(name, labels)?;
            proof = proof.and(part.ok_or_else(|| Error::bogus(InfoCode::NsecMissing, text()))?);
        }
        let wildcard = unexpanded(&checked, depths[0]);
        let proven = proof.support(checked, &keys.zone);
        if !proven.is_secure() || chain.is_made_on_the_spot() {
            return Ok(proven.into());
        }
        let wildcard = wildcard.map(|step| Proven::new(step, Security::Secure, &keys.zone));
        Ok(Validated { proven, wildcard, nsecs: Some(chain) })
    }

    fn validate_denial(
        &mut self,
        step: &Step,
        claim: Denial,
        keys: &ZoneKeys,
    ) -> Result<Validated> {
        let question = &step.question;
        let mut checked = Step { authority: Vec::new(), ..step.clone() };
        // An SOA from below can only be an unsigned child's, and is left out.
        let soa = step.soa().filter(|soa| !names::is_below(&soa.name, &keys.zone));
        if let Some(soa) = soa {
            let verified = self.verify(soa, step.lifetime.start(), keys)?;
            checked.lifetime = checked.lifetime.min(verified.lifetime);
            checked.authority.push(Arc::clone(soa));
        }
        let mut chain = self.verify_nsecs(step, keys)?;
        if let Some(insecure) = too_many_iterations(&checked, &chain) {
            return Ok(insecure.into());
        }

        let mut prover = Prover::new(&chain, self.budget);
        // Some servers say NXDOMAIN of a name that has only children. The proof knows better.
        let agrees = |denial: Denial| denial == claim || denial == Denial::NoData;
        if let Some((denial, proof)) = prover.denial(question)?.filter(|found| agrees(found.0)) {
            let soa = soa.map(|soa| (Arc::clone(soa), checked.lifetime));
            checked.outcome = Outcome::Denied(denial);
            let proven = proof.support(checked, &keys.zone);
            chain.soa = soa;
            let nsecs = (proven.is_secure() && !chain.is_made_on_the_spot()).then_some(chain);
            return Ok(Validated { proven, wildcard: None, nsecs });
        }
        // The name may lie where the zone proves nothing.
        let mut proof = prover.unsigned_delegation(&question.borrowed_holder())?;
        if proof.is_none() && claim == Denial::NoData {
            proof = prover.opted_out(&question.name)?;
        }
        let text = || format!("no proof that there is no {question}");
        let proof = proof.ok_or_else(|| Error::bogus(InfoCode::NsecMissing, text()))?;
        Ok(proof.support(checked, &keys.zone).into())
    }

    /// The step's NSEC or NSEC3 records that the zone has signed.
    fn verify_nsecs(&mut self, step: &Step, keys: &ZoneKeys) -> Result<NsecChain> {
        let received = step.lifetime.start();
        // RFC 9077: a proof is kept no longer than the denial that it makes.
        let limit = received.lasting(step.soa().map_or(MAX_NEGATIVE_TTL, |soa| soa.negative_ttl()));
        let is_the_zones = |rrset: &&Arc<Rrset>| {
            rrset.is_nsec() && rrset.rrsigs().any(|rrsig| rrsig.signer == *keys.zone)
        };
        let mut chain = NsecChain::new(&keys.zone);
        for rrset in step.authority.iter().filter(is_the_zones) {
            // Expanded from a wildcard, it could be moved to any name (CVE-2017-15105).
            if let Verified { lifetime, wildcard_depth: None } =
                self.verify(rrset, received, keys)?
            {
                chain.add(rrset, lifetime.min(limit));
            }
        }
        Ok(chain)
    }
}

/// The wildcard itself, as if it had been asked for.
fn unexpanded(step: &Step, labels: usize) -> Option<Step> {
    let [rrset] = &step.answer[..] else { return None };
    (step.question.qtype != RecordType::ANY).then(|| {
        let name = names::wildcard_at(&rrset.name, labels);
        Step {
            question: Question::new(&name, rrset.record_type),
            answer: vec![Rrset { name, ..Rrset::clone(rrset) }.into()],
            ..step.clone()
        }
    })
}

/// The proof is not checked, but is passed on for a validator downstream that may check it.
fn too_many_iterations(step: &Step, chain: &NsecChain) -> Option<Proven> {
    (chain.iterations() > MAX_NSEC3_ITERATIONS).then(|| {
        let text = format!("{} uses {} NSEC3 iterations", chain.zone(), chain.iterations());
        let reason = ExtendedError::new(InfoCode::UnsupportedNsec3Iterations, text);
        let proven = Proof::all_of(chain).support(step.clone(), &chain.zone);
        Proven { security: Security::Insecure(Some(reason)), ..proven }
    })
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType::{A, AAAA, DS, NS, SOA};

    use super::*;
    use crate::Denial::{NoData, NxDomain};
    use crate::testing::*;

    #[test]
    fn a_wildcard_answer_needs_its_proof_and_keeps_it() {
        let zone = Signer::new("z.");
        let data = expanded(zone.sign(a("*.z.")), "www.z.");
        let proof = zone.sign(Rrset { ttl: 60, ..nsec("*.z.", "z.", &[A]) });
        let validated = zone.validate(&answer(data.clone(), [proof])).unwrap();
        let step = validated.proven.step();
        assert_eq!((step.authority.len(), step.lifetime.ttl(now())), (1, 60));
        assert_eq!(validated.wildcard.unwrap().step.question.name, name("*.z."));
        assert_eq!(zone.validate(&answer(data, [])).unwrap_err().code(), InfoCode::NsecMissing);
    }

    #[test]
    fn a_proof_with_too_many_iterations_is_insecure_and_passed_on() {
        let zone = Signer::new("z.");
        let chain = zone.nsec3_chain(&[("z.", &[SOA]), ("*.z.", &[A])], 200, false);
        let data = expanded(zone.sign(a("*.z.")), "www.z.");
        for step in [answer(data, chain.clone()), zone.denial("z.", A, NoData, chain)] {
            let Validated { proven, nsecs, .. } = zone.validate(&step).unwrap();
            assert!(matches!(proven.security, Security::Insecure(Some(_))) && nsecs.is_none());
            assert_eq!(proven.step.authority.iter().filter(|rrset| rrset.is_nsec()).count(), 2);
        }
    }

    #[test]
    fn an_nsec_from_a_wildcard_or_another_zone_proves_nothing() {
        let zone = Signer::new("z.");
        let moved = expanded(zone.sign(nsec("*.z.", "z.", &[A])), "www.z.");
        let by_parent = Signer::new(".").sign(nsec("www.z.", "z.", &[A]));
        for proof in [moved, by_parent, nsec("www.z.", "z.", &[A])] {
            assert!(zone.validate(&zone.denial("www.z.", AAAA, NoData, [proof])).is_err());
        }
    }

    #[test]
    fn nxdomain_yields_to_a_proof_of_nodata_but_not_the_reverse() {
        let zone = Signer::new("z.");
        let proof = || [zone.sign(nsec("z.", "a.empty.z.", &[SOA]))];
        let empty = zone.validate(&zone.denial("empty.z.", A, NxDomain, proof())).unwrap();
        assert_eq!(empty.proven.step.outcome, Outcome::Denied(NoData));
        assert!(zone.validate(&zone.denial("absent.z.", A, NoData, proof())).is_err());
    }

    #[test]
    fn the_parents_denial_for_an_unsigned_child_is_insecure() {
        let zone = Signer::new("z.");
        for name in ["child.z.", "www.child.z."] {
            let step =
                |types| zone.denial(name, AAAA, NoData, [zone.sign(nsec("child.z.", "z.", types))]);
            assert!(!zone.validate(&step(&[NS])).unwrap().proven.is_secure());
            assert!(zone.validate(&step(&[NS, DS])).is_err());
        }
    }

    #[test]
    fn nothing_is_inferred_from_a_proof_made_on_the_spot() {
        let zone = Signer::new("z.");
        let is_kept = |proof| {
            let validated = zone.validate(&zone.denial("www.z.", AAAA, NoData, [zone.sign(proof)]));
            validated.unwrap().nsecs.is_some()
        };
        let nexts = ["\\000.www.z.", "www\\000.z.", "wwx.z."];
        assert_eq!(nexts.map(|next| is_kept(nsec("www.z.", next, &[A]))), [false, false, true]);

        // The one record of this chain leads to itself. Its next hash starts after six bytes.
        let hashed = |byte: usize| {
            let mut record = zone.nsec3_chain(&[("www.z.", &[A])], 0, false).remove(0);
            record.data[0][6 + byte] ^= 1;
            Rrset { signatures: Vec::new(), ..record }
        };
        assert_eq!([19, 3].map(|byte| is_kept(hashed(byte))), [false, true]);
    }

    #[test]
    fn a_denial_and_its_proof_last_an_hour_at_most() {
        let zone = Signer::new("z.");
        let step = zone.denial("z.", A, NoData, [zone.sign(nsec("z.", "z.", &[SOA]))]);
        let Validated { proven, nsecs, .. } = zone.validate(&step).unwrap();
        assert_eq!(proven.step.lifetime.ttl(now()), 3600);
        assert!(!nsecs.unwrap().retain_live(after(3600), || true));
    }

    #[test]
    fn the_two_nsecs_of_a_zone_cut_are_told_apart() {
        let (parent, child) = (Signer::new("."), Signer::new("z."));
        let mut both = parent.sign(nsec("z.", "zz.", &[NS, DS]));
        let apex = child.sign(nsec("z.", "z.", &[NS, SOA]));
        both.data.extend(apex.data);
        both.signatures.extend(apex.signatures);
        let apex = both.split_at_cut().unwrap();
        assert!(
            child.validate(&answer(apex, [])).is_ok() && parent.validate(&answer(both, [])).is_ok()
        );
    }
}
