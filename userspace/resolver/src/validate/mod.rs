//! DNSSEC validation (RFC 4035 §5, RFC 6840).

pub(crate) mod chain;
mod keys;
pub(crate) mod proof;
mod signature;

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use self::chain::Chain;
use self::keys::Keys;
pub(crate) use self::keys::Link;
use self::proof::Prover;
use self::signature::{Signature, Verified};
use crate::clock::Now;
use crate::failure::{Code, Failure, Result};
use crate::lookup::Task;
use crate::names;
use crate::rrset::Rrset;
use crate::step::{Outcome, Question, Security, Step};

/// RFC 9276 §3.2 allows any limit above zero. This one is Unbound's.
const MAX_NSEC3_ITERATIONS: u16 = 150;

impl Task<'_> {
    /// Finds `step`, from a server of `zone`, to be Secure or Insecure, or fails it as Bogus.
    pub(crate) async fn validate(
        &mut self,
        question: &Question,
        mut step: Step,
        zone: &Name,
    ) -> Result<Step> {
        // A DNAME's owner, not the name that it redirects, decides which keys apply.
        let dname = step.answer.first().filter(|first| first.record_type == RecordType::DNAME);
        let holder = dname.map_or_else(|| question.holder(), |dname| dname.name.clone());
        let anchor = self.view.trust.anchor_over(&question.holder());
        // RRSIG records are not signed themselves.
        let Some(anchor) =
            anchor.filter(|_| self.view.config.validate && question.qtype != RecordType::RRSIG)
        else {
            return Ok(step);
        };

        let evidence = if step.answer.is_empty() { &step.authority } else { &step.answer };
        let signatures = evidence.iter().flat_map(|rrset| Signature::all(rrset));
        let signers = signatures.map(|signature| signature.signer);
        let signer = signers
            .filter(|signer| anchor.zone_of(signer) && signer.zone_of(&holder))
            .max_by_key(Name::len);
        let keys = match &signer {
            Some(signer) if question.qtype == RecordType::DNSKEY && *signer == question.name => {
                self.keys_vouched_for(signer, &step).await?
            }
            Some(signer) => self.keys_of(signer).await?,
            None => None,
        };
        let outcome = match keys {
            Some(Keys::Insecure(reason)) => {
                return Ok(Step { security: Security::Insecure(reason), ..step });
            }
            Some(Keys::Secure(keys)) if step.answer.is_empty() => {
                self.check_denial(question, &mut step, &keys)
            }
            Some(Keys::Secure(keys)) => self.check_data(&mut step, &keys),
            None => {
                let start =
                    if anchor.zone_of(zone) && zone.zone_of(&holder) { zone } else { anchor };
                let unsigned =
                    Failure::new(Code::RrsigsMissing, format!("{question} is not signed"));
                self.find_unsigned_zone(start, &holder).await?.ok_or(unsigned)
            }
        };
        step.security = outcome?;
        Ok(step)
    }

    fn check_data(&mut self, step: &mut Step, keys: &keys::ZoneKeys) -> Result<Security> {
        let denials = std::mem::take(&mut step.authority);
        // The CNAME after a DNAME is our own work.
        let signed =
            if step.answer[0].record_type == RecordType::DNAME && step.outcome != Outcome::Data {
                1
            } else {
                step.answer.len()
            };
        let mut security = Security::Secure;
        for rrset in &step.answer[..signed] {
            let Verified { ttl, wildcard_depth } = self.verify(rrset, keys)?;
            step.lifetime = step.lifetime.at_most(ttl);
            let Some(labels) = wildcard_depth else { continue };

            // RFC 4035 §5.3.4: a wildcard holds only where no closer name exists.
            let chain = self.verified_chain(&denials, keys, u32::MAX)?;
            if let Some(insecure) = too_many_iterations(&chain) {
                return Ok(insecure);
            }
            let proof =
                Prover::new(&chain, &mut self.budget, None).expansion(&rrset.name, labels)?;
            let proof = proof
                .filter(|_| !matches!(rrset.record_type, RecordType::DS | RecordType::DNAME))
                .ok_or_else(|| {
                    Failure::new(
                        Code::NsecMissing,
                        format!("no proof that a wildcard applies to {}", rrset.name),
                    )
                })?;
            let source = Question::new(&names::wildcard_at(&rrset.name, labels), rrset.record_type);
            let unexpanded = Rrset { name: source.name.clone(), ..Rrset::clone(rrset) };
            let source_step =
                Step::new(step.outcome.clone(), vec![unexpanded.into()], Vec::new(), step.lifetime);
            (step.authority, step.lifetime) = (proof.records(), proof.lifetime(step.lifetime));
            if proof.opt_out {
                security = Security::PLAIN;
            } else if signed == 1
                && (rrset.record_type != RecordType::CNAME || step.outcome != Outcome::Data)
            {
                self.view.caches.insert_step(
                    &source,
                    &Arc::new(Step { security: Security::Secure, ..source_step }),
                );
                self.view.caches.denials.insert(chain, None, Now::read());
            }
        }
        Ok(security)
    }

    fn check_denial(
        &mut self,
        question: &Question,
        step: &mut Step,
        keys: &keys::ZoneKeys,
    ) -> Result<Security> {
        let soa = step.soa().cloned();
        if let Some(soa) = &soa {
            step.lifetime = step.lifetime.at_most(self.verify(soa, keys)?.ttl);
        }
        // RFC 9077: a proof is kept no longer than the denial that it makes.
        let negative_ttl = soa.as_ref().map_or(u32::MAX, |soa| soa.negative_ttl());
        let chain = self.verified_chain(&step.authority, keys, negative_ttl)?;
        if let Some(insecure) = too_many_iterations(&chain) {
            return Ok(insecure);
        }
        let mut prover = Prover::new(&chain, &mut self.budget, None);
        let proven = match prover.denial(question)? {
            Some((Outcome::NxDomain, _)) if step.outcome != Outcome::NxDomain => None,
            // Some servers say NXDOMAIN of a name that has only children. The proof knows better.
            proven => proven,
        };
        let (outcome, proof) = match proven {
            Some(proven) => proven,
            None => {
                let proof =
                    prover.opted_out(&question.name)?.filter(|_| step.outcome != Outcome::NxDomain);
                let missing = || {
                    Failure::new(Code::NsecMissing, format!("no proof that there is no {question}"))
                };
                (Outcome::NoData, proof.ok_or_else(missing)?)
            }
        };
        let soa_with_lifetime = soa.clone().map(|soa| (soa, step.lifetime));
        step.outcome = outcome;
        step.authority = soa.into_iter().chain(proof.records()).collect();
        step.lifetime = proof.lifetime(step.lifetime);
        // RFC 5155 §9.2: an unsigned delegation could lie in an opt-out span.
        if proof.opt_out {
            return Ok(Security::PLAIN);
        }
        self.view.caches.denials.insert(chain, soa_with_lifetime, Now::read());
        Ok(Security::Secure)
    }

    /// The NSEC or NSEC3 records among `records` that the zone has signed.
    fn verified_chain(
        &mut self,
        records: &[Arc<Rrset>],
        keys: &keys::ZoneKeys,
        most_ttl: u32,
    ) -> Result<Chain> {
        let (mut chain, mut first_failure) = (Chain::new(&keys.zone), None);
        let is_the_zones = |rrset: &&Arc<Rrset>| {
            Signature::all(rrset).any(|signature| signature.signer == keys.zone)
        };
        for rrset in records.iter().filter(|rrset| rrset.is_denial()).filter(is_the_zones) {
            match self.verify(rrset, keys) {
                Ok(Verified { ttl, wildcard_depth: None }) => {
                    chain.add(rrset, Now::read().lasting(ttl.min(most_ttl)))
                }
                // Expanded from a wildcard, it could be moved to any name (CVE-2017-15105).
                Ok(_) => {}
                Err(failure) if failure.exhausted => return Err(failure),
                Err(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
        first_failure.map_or(Ok(chain), Err)
    }
}

/// For a Secure RRset, whether it is surely `zone`'s. Any one signature may be a false claim.
pub(crate) fn is_signed_only_by(rrset: &Rrset, zone: &Name) -> bool {
    Signature::all(rrset).all(|signature| signature.signer == *zone)
}

fn too_many_iterations(chain: &Chain) -> Option<Security> {
    (chain.iterations() > MAX_NSEC3_ITERATIONS).then(|| {
        let text = format!("{} uses {} NSEC3 iterations", chain.zone(), chain.iterations());
        Security::Insecure(Some(Failure::new(Code::UnsupportedNsec3Iterations, text)))
    })
}
