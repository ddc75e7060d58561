//! Answers that validated NSEC and NSEC3 records imply (RFC 8198).

use std::sync::Arc;

use hickory_proto::rr::RecordType;

use super::{NsecChain, Prover};
use crate::{Budget, Now, Outcome, Proven, Question, Rrset, Step, names};

impl NsecChain {
    /// A Secure answer to `question`, if the records that are live at `now` imply one. `cached`
    /// gives what is known of a wildcard.
    pub fn synthesise(
        &self,
        question: &Question,
        cached: impl Fn(&Question) -> Option<Arc<Proven>>,
        budget: &mut Budget,
        now: Now,
    ) -> Option<Proven> {
        if !self.zone.zone_of(&question.borrowed_holder()) {
            return None;
        }
        let mut prover = Prover::live_at(self, budget, now);
        // Most cache misses meet the chain of a zone far above, such as the root.
        if prover.is_silent_on(&question.name) {
            return None;
        }
        let proven = self.expand(question, cached, &mut prover, now).or_else(|| {
            let (soa, lifetime) = self.soa.clone().filter(|(_, lifetime)| lifetime.is_live(now))?;
            let (denial, proof) = prover.denial(question).ok()??;
            let step = Step::from_denial(question, denial, Some(&soa), [].into_iter(), now);
            Some(proof.support(Step { lifetime, ..step }, &self.zone))
        });
        proven.filter(Proven::is_secure)
    }

    fn expand(
        &self,
        question: &Question,
        cached: impl Fn(&Question) -> Option<Arc<Proven>>,
        prover: &mut Prover<'_>,
        now: Now,
    ) -> Option<Proven> {
        let Question { name, qtype } = question;
        if matches!(
            qtype,
            RecordType::ANY | RecordType::DS | RecordType::DNAME | RecordType::DNSKEY
        ) {
            return None;
        }
        let mut enclosers = (names::depth(&self.zone)..names::depth(name)).rev();
        let (labels, source) = enclosers.find_map(|labels| {
            let wildcard = Question { name: names::wildcard_at(name, labels), qtype: *qtype };
            Some((labels, cached(&wildcard).filter(|source| self.is_source(source, &wildcard))?))
        })?;
        let proof = prover.expansion(name, labels).ok()??;
        let step = Step {
            question: question.clone(),
            outcome: source.step.outcome.clone(),
            answer: vec![
                Rrset { name: name.clone(), ..Rrset::clone(&source.step.answer[0]) }.into(),
            ],
            authority: Vec::new(),
            lifetime: source.step.lifetime,
        };
        step.lifetime.is_live(now).then(|| proof.support(step, &self.zone))
    }

    /// A proof counts only for its signer's own zone, so a child's wildcard will not do. Nor will a
    /// wildcard name that is itself an expansion, or lies under a DNAME.
    fn is_source(&self, source: &Proven, wildcard: &Question) -> bool {
        let [rrset] = &source.step.answer[..] else { return false };
        source.is_secure()
            && source.zone == self.zone
            && source.step.authority.is_empty()
            && rrset.name == wildcard.name
            && (rrset.record_type == wildcard.qtype
                || matches!(source.step.outcome, Outcome::Alias(_)))
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType::{A, DS, NS, SOA};

    use super::*;
    use crate::Denial::NxDomain;
    use crate::testing::*;

    fn cached_chain(opt_out: bool) -> NsecChain {
        let zone = Signer::new("z.");
        let mut chain = NsecChain::new(&name("z.").into());
        chain.soa = Some((soa("z.").into(), now().lasting(100)));
        for record in zone.nsec3_chain(&[("z.", &[NS, SOA]), ("child.z.", &[NS, DS])], 0, opt_out) {
            chain.add(&record.into(), now().lasting(60));
        }
        chain
    }

    fn wildcard_of(zone: &str) -> Option<Arc<Proven>> {
        let signer = Signer::new(zone);
        Some(
            signer
                .validate(&answer(signer.sign(a(&format!("*.{zone}"))), []))
                .unwrap()
                .proven
                .into(),
        )
    }

    fn synthesise(
        chain: &NsecChain,
        owner: &str,
        source: Option<Arc<Proven>>,
        at: Now,
    ) -> Option<Step> {
        let proven =
            chain.synthesise(&question(owner, A), |_| source.clone(), &mut Budget::default(), at);
        proven.map(|proven| proven.step)
    }

    #[test]
    fn a_wildcard_is_joined_only_to_its_own_zones_proof() {
        let chain = cached_chain(false);
        let own = synthesise(&chain, "www.z.", wildcard_of("z."), now()).unwrap();
        assert_eq!((&own.answer[0].name, own.lifetime.ttl(now())), (&name("www.z."), 60));
        assert!(synthesise(&chain, "www.child.z.", wildcard_of("child.z."), now()).is_none());
    }

    #[test]
    fn a_denial_is_implied_while_its_proof_lives() {
        let chain = cached_chain(false);
        let step = synthesise(&chain, "absent.z.", None, after(59)).unwrap();
        assert_eq!((step.lifetime.ttl(after(59)), step.outcome), (1, Outcome::Denied(NxDomain)));
        assert!(synthesise(&chain, "absent.z.", None, after(60)).is_none());
    }

    #[test]
    fn nothing_is_implied_by_opt_out_or_outside_the_zone() {
        assert!(synthesise(&cached_chain(true), "absent.z.", None, now()).is_none());
        assert!(synthesise(&cached_chain(true), "www.z.", wildcard_of("z."), now()).is_none());
        assert!(synthesise(&cached_chain(false), "absent.y.", None, now()).is_none());
    }
}
