//! What a chain proves not to exist (RFC 4035 §5.4, RFC 5155 §8).

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use super::chain::Relation::{self, Covers, Matches};
use super::record::NsecRecord;
use super::{NsecChain, Proof};
use crate::error::Result;
use crate::{Budget, Denial, Now, Question, names};

pub(crate) struct Prover<'a> {
    chain: &'a NsecChain,
    budget: &'a mut Budget,
    live_at: Option<Now>,
}

/// The longest ancestor of a name that exists.
struct ClosestEncloser {
    labels: usize,
    proof: Proof,
}

impl<'a> Prover<'a> {
    /// For the records of one reply, which count even with a TTL of zero.
    pub(crate) fn new(chain: &'a NsecChain, budget: &'a mut Budget) -> Self {
        Self { chain, budget, live_at: None }
    }

    /// For cached records, of which those that have expired by `now` are ignored.
    pub(super) fn live_at(chain: &'a NsecChain, budget: &'a mut Budget, now: Now) -> Self {
        Self { chain, budget, live_at: Some(now) }
    }

    /// Proves that `question` has no answer, and says whether its name exists.
    pub(crate) fn denial(&mut self, question: &Question) -> Result<Option<(Denial, Proof)>> {
        let Question { name, qtype } = question;
        let cover = match self.find(name)? {
            Some(Matches(record)) => {
                return Ok(no_data(question, record).map(|proof| (Denial::NoData, proof)));
            }
            relation => relation.and_then(Relation::cover),
        };
        let Some(ClosestEncloser { labels, proof }) = self.closest_encloser(name, cover)? else {
            return Ok(None);
        };
        if labels == names::depth(name) {
            // An empty non-terminal.
            return Ok(Some((Denial::NoData, proof)));
        }
        let wildcard = names::wildcard_at(name, labels);
        Ok(match self.find(&wildcard)? {
            Some(Matches(record)) if record.lacks(*qtype) && !record.is_delegation() => {
                Some((Denial::NoData, proof.with(record)))
            }
            Some(Covers(record)) => {
                let has_children = record.next_name.as_ref().is_some_and(|n| wildcard.zone_of(n));
                let denial = if has_children { Denial::NoData } else { Denial::NxDomain };
                Some((denial, proof.with(record)))
            }
            _ => None,
        })
    }

    /// Whether it is plain, with no hashing, that the chain can prove nothing of `name`.
    pub(super) fn is_silent_on(&mut self, name: &Name) -> bool {
        !self.chain.is_nsec3()
            && match self.find(name) {
                Ok(Some(Matches(_))) => false,
                Ok(Some(Covers(record))) => record.hides(name),
                Ok(None) | Err(_) => true,
            }
    }

    /// Proves that `name` lies in an opt-out span, where nothing can be proved (RFC 5155 §8.6).
    pub(crate) fn opted_out(&mut self, name: &Name) -> Result<Option<Proof>> {
        let cover = match self.find(name)? {
            Some(Matches(_)) => return Ok(None),
            relation => relation.and_then(Relation::cover),
        };
        let encloser = self.closest_encloser(name, cover)?;
        Ok(encloser.map(|encloser| encloser.proof).filter(|proof| proof.is_insecure))
    }

    /// Proves that `name` is at or below a delegation with no DS (RFC 4035 §5.2).
    pub(crate) fn unsigned_delegation(&mut self, name: &Name) -> Result<Option<Proof>> {
        for labels in names::depth(self.chain.zone()) + 1..=names::depth(name) {
            if let Some(Matches(record)) = self.find(&names::ancestor(name, labels))?
                && record.is_delegation()
                && record.lacks(RecordType::DS)
            {
                let mut proof = Proof::default().with(record);
                proof.is_insecure = true;
                return Ok(Some(proof));
            }
        }
        Ok(None)
    }

    /// Proves that the wildcard under the ancestor with `labels` labels is the one for `name`.
    pub(crate) fn expansion(&mut self, name: &Name, labels: usize) -> Result<Option<Proof>> {
        if self.chain.is_nsec3() {
            // RFC 5155 §8.8: the wildcard's signature shows that its parent exists.
            let next_closer = names::ancestor(name, labels + 1);
            return Ok(self.find(&next_closer)?.and_then(Relation::cover).map(Proof::from_cover));
        }
        let cover = self.find(name)?.and_then(Relation::cover);
        let encloser = self.closest_encloser(name, cover)?;
        Ok(encloser.filter(|encloser| encloser.labels == labels).map(|encloser| encloser.proof))
    }

    /// For a name that no record matches. `cover` is the one that covers it, if any does.
    fn closest_encloser(
        &mut self,
        name: &Name,
        mut cover: Option<Arc<NsecRecord>>,
    ) -> Result<Option<ClosestEncloser>> {
        if !self.chain.is_nsec3() {
            return Ok(cover.and_then(|record| {
                let owner = &record.rrset.name;
                let next = record.next_name.as_ref()?;
                let is_hidden = record.hides(name);
                let labels = names::shared_depth(name, owner).max(names::shared_depth(name, next));
                (!is_hidden).then(|| ClosestEncloser { labels, proof: Proof::from_cover(record) })
            }));
        }
        // RFC 5155 §8.3: an ancestor that is matched, whose child on the way to the name is covered.
        for labels in (names::depth(self.chain.zone())..names::depth(name)).rev() {
            cover = match self.find(&names::ancestor(name, labels))? {
                Some(Matches(record)) => {
                    let cover = cover.filter(|_| !record.hides_descendants());
                    let proof = cover.map(|cover| Proof::from_cover(cover).with(record));
                    return Ok(proof.map(|proof| ClosestEncloser { labels, proof }));
                }
                relation => relation.and_then(Relation::cover),
            };
        }
        Ok(None)
    }

    fn find(&mut self, name: &Name) -> Result<Option<Relation>> {
        if self.chain.is_nsec3() {
            self.budget.spend_nsec3_hash()?;
        }
        Ok(self.chain.find(name).filter(|(Matches(record) | Covers(record))| {
            self.live_at.is_none_or(|now| record.lifetime.is_live(now))
        }))
    }
}

impl Relation {
    fn cover(self) -> Option<Arc<NsecRecord>> {
        match self {
            Covers(record) => Some(record),
            Matches(_) => None,
        }
    }
}

/// Each side of a cut may deny only its own types (RFC 6840 §4.1 and §4.4).
fn no_data(Question { name, qtype }: &Question, record: Arc<NsecRecord>) -> Option<Proof> {
    let is_delegation = record.is_delegation();
    let is_on_this_side = match qtype {
        RecordType::DS => !record.has(RecordType::SOA) || name.is_root(),
        _ => !is_delegation,
    };
    (is_on_this_side && record.lacks(*qtype)).then(|| {
        let mut proof = Proof::default().with(record);
        proof.is_unsigned_delegation = is_delegation;
        proof
    })
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType::{
        A, AAAA, ANY, CNAME, DNAME, DS, NS, NSEC, RRSIG, SOA, TXT,
    };

    use super::*;
    use crate::Denial::{NoData, NxDomain};
    use crate::Rrset;
    use crate::testing::*;

    const ZONE: &[(&str, &[RecordType])] = &[
        ("z.", &[NS, SOA]),
        ("alias.z.", &[CNAME]),
        ("cut.z.", &[NS]),
        ("dname.z.", &[DNAME]),
        ("empty.z.", &[]),
        ("a.empty.z.", &[A]),
        ("signed.z.", &[NS, DS]),
        ("wild.z.", &[]),
        ("*.wild.z.", &[A]),
        ("real.wild.z.", &[TXT]),
    ];

    fn chain_of(records: impl IntoIterator<Item = Rrset>) -> NsecChain {
        let mut chain = NsecChain::new(&name("z.").into());
        records.into_iter().for_each(|record| chain.add(&record.into(), now().lasting(60)));
        chain
    }

    fn both_kinds() -> [Vec<Rrset>; 2] {
        let zone = Signer::new("z.");
        [zone.nsec_chain(ZONE), zone.nsec3_chain(ZONE, 1, false)]
    }

    fn prove(chain: &NsecChain, owner: &str, qtype: RecordType) -> Option<(Denial, Proof)> {
        Prover::new(chain, &mut Budget::default()).denial(&question(owner, qtype)).unwrap()
    }

    #[track_caller]
    fn assert_denial(owner: &str, qtype: RecordType, expected: Option<Denial>) {
        for records in both_kinds() {
            assert_eq!(prove(&chain_of(records), owner, qtype).map(|found| found.0), expected);
        }
    }

    #[test]
    fn only_a_type_that_is_not_listed_is_denied() {
        assert_denial("a.empty.z.", AAAA, Some(NoData));
        assert_denial("a.empty.z.", A, None);
        assert_denial("a.empty.z.", ANY, None);
        assert_denial("alias.z.", A, None);
    }

    #[test]
    fn a_name_with_only_children_has_no_data() {
        assert_denial("empty.z.", A, Some(NoData));
        assert_denial("empty.z.", ANY, Some(NoData));
    }

    #[test]
    fn a_missing_name_is_nxdomain_unless_a_wildcard_stands_in() {
        assert_denial("absent.z.", A, Some(NxDomain));
        assert_denial("zzz.z.", A, Some(NxDomain));
        assert_denial("a.real.wild.z.", A, Some(NxDomain));
        assert_denial("a.wild.z.", AAAA, Some(NoData));
        assert_denial("a.wild.z.", A, None);
    }

    #[test]
    fn each_side_of_a_cut_denies_only_its_own_types() {
        assert_denial("cut.z.", DS, Some(NoData));
        assert_denial("cut.z.", A, None);
        assert_denial("signed.z.", DS, None);
        assert_denial("z.", DS, None);
    }

    #[test]
    fn nothing_is_denied_below_a_cut_or_a_dname() {
        for owner in ["a.cut.z.", "a.signed.z.", "a.dname.z."] {
            assert_denial(owner, A, None);
        }
    }

    #[test]
    fn every_record_of_a_proof_is_needed() {
        for records in both_kinds() {
            let (_, proof) = prove(&chain_of(records), "other.z.", A).unwrap();
            let step = proof.support(answer(a("z."), []), &name("z.").into()).step;
            assert!(step.authority.len() >= 2);
            for left_out in &step.authority {
                let rest = step.authority.iter().filter(|rrset| !Arc::ptr_eq(rrset, left_out));
                assert!(prove(&chain_of(rest.map(|r| Rrset::clone(r))), "other.z.", A).is_none());
            }
        }
    }

    #[test]
    fn a_wildcard_applies_only_from_the_closest_encloser() {
        for records in both_kinds() {
            let chain = chain_of(records);
            let applies = |owner, labels| {
                let proof =
                    Prover::new(&chain, &mut Budget::default()).expansion(&name(owner), labels);
                proof.unwrap().is_some()
            };
            assert!(applies("a.wild.z.", 2) && applies("a.b.wild.z.", 2));
            assert!(!applies("real.wild.z.", 2) && !applies("a.real.wild.z.", 2));
            assert!(!applies("a.wild.z.", 1) && !applies("a.cut.z.", 1));
        }
    }

    #[test]
    fn opt_out_makes_a_missing_name_insecure_but_not_one_that_exists() {
        let chain = chain_of(Signer::new("z.").nsec3_chain(ZONE, 0, true));
        assert!(prove(&chain, "absent.z.", A).unwrap().1.is_insecure);
        assert!(!prove(&chain, "a.empty.z.", AAAA).unwrap().1.is_insecure);
        let is_opted_out = |owner| {
            Prover::new(&chain, &mut Budget::default()).opted_out(&name(owner)).unwrap().is_some()
        };
        assert_eq!(
            ["absent.z.", "signed.z.", "a.signed.z."].map(is_opted_out),
            [true, false, false]
        );
    }

    #[test]
    fn a_compact_denial_denies_every_type() {
        for types in [&[RRSIG, NSEC][..], &[RRSIG, NSEC, RecordType::from(128)]] {
            let chain = chain_of([nsec("absent.z.", "\\000.absent.z.", types)]);
            for qtype in [A, ANY, NSEC] {
                assert_eq!(prove(&chain, "absent.z.", qtype).unwrap().0, NoData);
            }
        }
    }

    #[test]
    fn nsec3_records_with_an_unknown_hash_or_flag_are_ignored() {
        for field in [0, 1] {
            let mut records = Signer::new("z.").nsec3_chain(ZONE, 0, false);
            records.iter_mut().for_each(|record| record.data[0][field] = 2);
            assert!(prove(&chain_of(records), "z.", A).is_none());
        }
    }
}
