//! What a chain proves not to exist (RFC 4035 §5.4, RFC 5155 §8).

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};

use super::chain::{Chain, Finding, Span};
use crate::budget::{Budget, Work};
use crate::clock::{Lifetime, Now};
use crate::failure::Result;
use crate::names;
use crate::rrset::Rrset;
use crate::step::{Outcome, Question};

#[derive(Default)]
pub(crate) struct Proof {
    spans: Vec<Arc<Span>>,
    /// It leaves room for an unsigned delegation.
    pub(crate) opt_out: bool,
}

impl Proof {
    fn with(mut self, span: Arc<Span>) -> Self {
        if !self.spans.iter().any(|known| Arc::ptr_eq(known, &span)) {
            self.spans.push(span);
        }
        self
    }

    /// Starts from the record which shows that no closer name exists.
    fn from_cover(span: Arc<Span>) -> Self {
        Self { opt_out: span.opt_out, spans: vec![span] }
    }

    pub(crate) fn records(&self) -> Vec<Arc<Rrset>> {
        self.spans.iter().map(|span| Arc::clone(&span.rrset)).collect()
    }

    /// `limit`, or less if one of the records ends sooner.
    pub(crate) fn lifetime(&self, limit: Lifetime) -> Lifetime {
        self.spans.iter().fold(limit, |lifetime, span| lifetime.min(span.lifetime))
    }
}

pub(crate) struct Prover<'a> {
    chain: &'a Chain,
    budget: &'a mut Budget,
    /// With a time, records that have expired by then are ignored.
    now: Option<Now>,
}

impl<'a> Prover<'a> {
    pub(crate) fn new(chain: &'a Chain, budget: &'a mut Budget, now: Option<Now>) -> Self {
        Self { chain, budget, now }
    }

    /// Proves that `question` has no answer, and says whether its name exists.
    pub(crate) fn denial(&mut self, question: &Question) -> Result<Option<(Outcome, Proof)>> {
        let Question { name, qtype } = question;
        if let Some(Finding::Matches(span)) = self.find(name)? {
            // Each side of a cut may deny only its own types (RFC 6840 §4.1 and §4.4).
            let outcome = match (*qtype == RecordType::DS, span.is_delegation()) {
                (true, true) => Outcome::NoDataAtCut,
                (true, false) if span.has(RecordType::SOA) && !name.is_root() => return Ok(None),
                (false, true) => return Ok(None),
                _ => Outcome::NoData,
            };
            return Ok(lacks(&span, *qtype).then(|| (outcome, Proof::default().with(span))));
        }
        let Some((labels, proof)) = self.closest_encloser(name)? else { return Ok(None) };
        if labels == names::depth(name) {
            // The name has only children.
            return Ok(Some((Outcome::NoData, proof)));
        }
        let wildcard = names::wildcard_at(name, labels);
        Ok(match self.find(&wildcard)? {
            Some(Finding::Matches(span)) if lacks(&span, *qtype) && !span.is_delegation() => {
                Some((Outcome::NoData, proof.with(span)))
            }
            Some(Finding::Covers(span)) => {
                let has_children =
                    span.next_name.as_ref().is_some_and(|next| wildcard.zone_of(next));
                Some((
                    if has_children { Outcome::NoData } else { Outcome::NxDomain },
                    proof.with(span),
                ))
            }
            _ => None,
        })
    }

    /// Proves that `name` lies in an opt-out span, where nothing can be proved (RFC 5155 §8.6).
    pub(crate) fn opted_out(&mut self, name: &Name) -> Result<Option<Proof>> {
        Ok(self.closest_encloser(name)?.map(|(_, proof)| proof).filter(|proof| proof.opt_out))
    }

    /// Proves that the wildcard under the ancestor with `labels` labels is the one for `name`.
    pub(crate) fn expansion(&mut self, name: &Name, labels: usize) -> Result<Option<Proof>> {
        if !self.chain.is_hashed() {
            let encloser = self.closest_encloser(name)?;
            return Ok(encloser.filter(|(found, _)| *found == labels).map(|(_, proof)| proof));
        }
        Ok(match self.find(&name.trim_to(labels + 1))? {
            Some(Finding::Covers(span)) => Some(Proof::from_cover(span)),
            _ => None,
        })
    }

    /// The labels of the longest ancestor of `name` that exists, for a name with no record.
    fn closest_encloser(&mut self, name: &Name) -> Result<Option<(usize, Proof)>> {
        let mut cover = match self.find(name)? {
            Some(Finding::Matches(_)) => return Ok(None),
            Some(Finding::Covers(span)) => Some(span),
            None => None,
        };
        if !self.chain.is_hashed() {
            return Ok(cover.and_then(|span| {
                let (owner, next) = (&span.rrset.name, span.next_name.as_ref()?);
                let is_hidden = owner.zone_of(name) && span.hides_descendants();
                let labels = names::shared_depth(name, owner).max(names::shared_depth(name, next));
                (!is_hidden).then(|| (labels, Proof::from_cover(span)))
            }));
        }
        for labels in (names::depth(self.chain.zone())..names::depth(name)).rev() {
            cover = match self.find(&name.trim_to(labels))? {
                Some(Finding::Matches(span)) => {
                    let cover = cover.filter(|_| !span.hides_descendants());
                    return Ok(cover.map(|cover| (labels, Proof::from_cover(cover).with(span))));
                }
                Some(Finding::Covers(span)) => Some(span),
                None => None,
            };
        }
        Ok(None)
    }

    fn find(&mut self, name: &Name) -> Result<Option<Finding>> {
        if self.chain.is_hashed() {
            self.budget.spend(Work::Nsec3Hash)?;
        }
        let finding = self.chain.position(name).and_then(|position| self.chain.find(&position));
        Ok(finding.filter(|(Finding::Matches(span) | Finding::Covers(span))| {
            self.now.is_none_or(|now| span.lifetime.is_live(now))
        }))
    }
}

/// A CNAME would have answered for any type (RFC 6840 §4.3), and any type answers ANY (§4.2).
fn lacks(span: &Span, qtype: RecordType) -> bool {
    match qtype {
        RecordType::ANY => span.next_name.is_none() && !span.has(RecordType::RRSIG),
        _ => !span.has(qtype) && !span.has(RecordType::CNAME),
    }
}
