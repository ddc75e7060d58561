//! What a server says of one name and type: a link in the chain of aliases that makes an answer.

use std::borrow::Cow;
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use crate::rrset::MAX_NEGATIVE_TTL;
use crate::{HeapSize, Lifetime, Now, Question, Rrset, names};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Data,
    /// A CNAME, or a DNAME with the CNAME that it implies.
    Alias(Box<Name>),
    Denied(Denial),
    /// A DNAME whose result would be longer than a name may be (RFC 6672 §2.2).
    YxDomain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    NoData,
    NxDomain,
}

/// Unchecked, unless it is borrowed from a [`Proven`](crate::Proven). Its outcome always follows
/// from its records, so to check those is to check all of it.
#[derive(Clone, Debug)]
pub struct Step {
    pub(crate) question: Question,
    pub(crate) outcome: Outcome,
    pub(crate) answer: Vec<Arc<Rrset>>,
    pub(crate) authority: Vec<Arc<Rrset>>,
    /// Until the step is proven, this starts when the records were received.
    pub(crate) lifetime: Lifetime,
}

impl Step {
    /// What `records` say to `question`, if anything. `nsecs` may prove that a wildcard applies.
    pub fn from_records<'a>(
        question: &Question,
        records: impl Iterator<Item = &'a Arc<Rrset>> + Clone,
        nsecs: impl Iterator<Item = Arc<Rrset>>,
        received: Now,
    ) -> Option<Self> {
        let (outcome, answer) = select(question, records)?;
        let authority: Vec<_> = nsecs.collect();
        let ttl = answer.iter().chain(&authority).map(|rrset| rrset.ttl).min()?;
        let lifetime = received.lasting(ttl);
        Some(Self { question: question.clone(), outcome, answer, authority, lifetime })
    }

    /// Without an SOA a denial is passed on but not kept (RFC 2308 §5).
    pub fn from_denial(
        question: &Question,
        denial: Denial,
        soa: Option<&Arc<Rrset>>,
        nsecs: impl Iterator<Item = Arc<Rrset>>,
        received: Now,
    ) -> Self {
        let authority: Vec<_> = soa.cloned().into_iter().chain(nsecs).collect();
        let negative_ttl = soa.map_or(0, |soa| soa.negative_ttl());
        let ttl = authority.iter().map(|rrset| rrset.ttl).fold(negative_ttl, u32::min);
        Self {
            question: question.clone(),
            outcome: Outcome::Denied(denial),
            answer: Vec::new(),
            authority,
            lifetime: received.lasting(ttl),
        }
    }

    /// What a referral to the servers `ns` says of the child's DS records (RFC 4035 §3.1.4).
    pub fn from_referral(
        ns: &Rrset,
        ds: Option<&Arc<Rrset>>,
        nsecs: impl Iterator<Item = Arc<Rrset>>,
        received: Now,
    ) -> Self {
        let question = Question::new(&ns.name, RecordType::DS);
        Self::from_records(&question, ds.into_iter(), [].into_iter(), received).unwrap_or_else(
            || Self {
                lifetime: received.lasting(ns.ttl.min(MAX_NEGATIVE_TTL)),
                ..Self::from_denial(&question, Denial::NoData, None, nsecs, received)
            },
        )
    }

    pub fn question(&self) -> &Question {
        &self.question
    }

    pub fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    pub fn answer(&self) -> &[Arc<Rrset>] {
        &self.answer
    }

    /// The SOA of a denial, and the NSEC or NSEC3 records that prove it or a wildcard.
    pub fn authority(&self) -> &[Arc<Rrset>] {
        &self.authority
    }

    pub fn lifetime(&self) -> Lifetime {
        self.lifetime
    }

    pub fn is_nxdomain(&self) -> bool {
        self.outcome == Outcome::Denied(Denial::NxDomain)
    }

    /// The same, lasting no more than `ttl` seconds from when it was received.
    pub fn with_ttl_at_most(self, ttl: u32) -> Self {
        Self { lifetime: self.lifetime.at_most(ttl), ..self }
    }

    /// The same without its SOA, if it has one.
    pub fn without_soa(&self) -> Option<Self> {
        self.soa()?;
        let authority = self.authority.iter().filter(|rrset| rrset.is_nsec()).cloned().collect();
        Some(Self { authority, ..self.clone() })
    }

    /// What to ask next, if this step does not end the answer to `question`.
    pub fn leads_to(&self, question: &Question) -> Option<Question> {
        match &self.outcome {
            Outcome::Alias(target) if question.follows_aliases() => {
                Some(Question::new(target, question.qtype))
            }
            _ => None,
        }
    }

    /// A name in the zone whose keys apply. For a DNAME that is its owner, not the name asked.
    pub fn holder(&self) -> Name {
        self.borrowed_holder().into_owned()
    }

    /// The same, without a copy if the step has that name.
    pub fn borrowed_holder(&self) -> Cow<'_, Name> {
        let dname = self.dname().map(|dname| Cow::Borrowed(&dname.name));
        dname.unwrap_or_else(|| self.question.borrowed_holder())
    }

    /// The zones at or below `anchor` that claim to have signed this and could have, highest first.
    pub fn signers(&self, anchor: &Name) -> Vec<Name> {
        let holder = self.borrowed_holder();
        let evidence = if self.answer.is_empty() { &self.authority } else { &self.answer };
        let mut signers: Vec<Name> = (evidence.iter().flat_map(|rrset| rrset.rrsigs()))
            .map(|rrsig| rrsig.signer)
            .filter(|signer| anchor.zone_of(signer) && signer.zone_of(&holder))
            .collect();
        signers.sort_unstable_by_key(names::depth);
        signers.dedup();
        signers
    }

    pub(crate) fn soa(&self) -> Option<&Arc<Rrset>> {
        self.authority.iter().find(|rrset| rrset.record_type == RecordType::SOA)
    }

    /// The DNAME that redirects the name, if one does.
    pub(crate) fn dname(&self) -> Option<&Arc<Rrset>> {
        let redirects = self.outcome != Outcome::Data;
        self.answer.first().filter(|first| redirects && first.record_type == RecordType::DNAME)
    }

    /// The answer's RRsets that the zone signs. The CNAME after a DNAME is our own work.
    pub(crate) fn signed_answer(&self) -> &[Arc<Rrset>] {
        self.dname().map_or(&self.answer, std::slice::from_ref)
    }
}

impl HeapSize for Step {
    fn heap_size(&self) -> usize {
        let target = match &self.outcome {
            Outcome::Alias(target) => size_of::<Name>() + target.heap_size(),
            _ => 0,
        };
        self.question.heap_size() + target + self.answer.heap_size() + self.authority.heap_size()
    }
}

fn select<'a>(
    Question { name, qtype }: &Question,
    records: impl Iterator<Item = &'a Arc<Rrset>> + Clone,
) -> Option<(Outcome, Vec<Arc<Rrset>>)> {
    let dnames = records.clone().filter(|rrset| {
        rrset.record_type == RecordType::DNAME && names::is_below(name, &rrset.name)
    });
    if let Some(dname) = dnames.min_by_key(|rrset| rrset.name.len()) {
        return redirect(name, dname);
    }
    let mut at_name = records.filter(|rrset| names::are_equal(&rrset.name, name));
    let is_asked = |rrset: &&Arc<Rrset>| *qtype == RecordType::ANY || rrset.record_type == *qtype;
    let data: Vec<Arc<Rrset>> = at_name.clone().filter(is_asked).cloned().collect();
    if !data.is_empty() && *qtype != RecordType::CNAME {
        return Some((Outcome::Data, data));
    }
    let mut cname = Arc::clone(at_name.find(|rrset| rrset.record_type == RecordType::CNAME)?);
    // A name has one CNAME at most (RFC 2181 §10.1).
    if cname.data.len() > 1 {
        Arc::make_mut(&mut cname).data.truncate(1);
    }
    let target = cname.targets().next()?;
    Some((Outcome::Alias(target.into()), vec![cname]))
}

/// The server's own CNAME is not signed, so we make ours from the DNAME (RFC 6672 §5.3.1).
fn redirect(name: &Name, dname: &Arc<Rrset>) -> Option<(Outcome, Vec<Arc<Rrset>>)> {
    let suffix = dname.targets().next()?;
    let prefix = name.iter().take(names::depth(name) - names::depth(&dname.name));
    let Ok(target) = Name::from_labels(prefix.chain(suffix.iter())) else {
        return Some((Outcome::YxDomain, vec![Arc::clone(dname)]));
    };
    let mut data = Vec::new();
    names::write(&target, &mut data);
    let cname = Rrset::single(name.clone(), RecordType::CNAME, dname.ttl, data);
    Some((Outcome::Alias(target.into()), vec![Arc::clone(dname), cname.into()]))
}
