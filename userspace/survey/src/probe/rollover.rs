//! The test of a set of resolvers (RFC 8509 §4).

use rootsentry_sentinel::{Impact, Triplet};
use serde::Serialize;

use super::{Finding, ProblemKind};
use crate::root::Phase;

#[derive(Clone, Debug, Serialize)]
pub struct SetFinding {
    /// Both are `None` if the set could not be tested.
    pub triplet: Option<String>,
    pub outcome: Option<Impact>,
    pub advice: String,
}

impl SetFinding {
    /// A stub moves on after SERVFAIL, REFUSED or silence (§4.2), so it gets an address if any of
    /// its resolvers has one to give.
    pub fn of(findings: &[Finding]) -> Self {
        Self::from_triplets(findings, |finding| finding.triplet, Phase::Published)
    }

    pub(super) fn from_triplets(
        findings: &[Finding],
        triplet_of: impl Fn(&Finding) -> Option<Triplet>,
        phase: Phase,
    ) -> Self {
        let triplets: Vec<Triplet> = findings.iter().filter_map(&triplet_of).collect();
        let untested = findings.iter().filter(|each| triplet_of(each).is_none());
        // A stub would use such a resolver, so the others do not speak for the set.
        let is_spoilt = untested
            .flat_map(|each| &each.error)
            .any(|problem| problem.kind == ProblemKind::BrokenControl);
        if is_spoilt || triplets.is_empty() {
            let advice = "The set could not be tested; mend what its resolvers report.".into();
            return Self { triplet: None, outcome: None, advice };
        }
        let fail_over = |answer: fn(&Triplet) -> Option<bool>| {
            let any = |wanted| triplets.iter().any(|triplet| answer(triplet) == wanted);
            (any(Some(true)) || !any(None)).then(|| any(Some(true)))
        };
        let triplet = Triplet {
            bogus: fail_over(|triplet| triplet.bogus),
            not_ta_current: fail_over(|triplet| triplet.not_ta_current),
            is_ta_new: fail_over(|triplet| triplet.is_ta_new),
        };
        let impact = phase.impact(triplet);
        let advice = match impact {
            Some(Impact::NotImpacted) if triplet.bogus == Some(true) => {
                "At least one resolver does not validate, so no rollover affects you."
            }
            Some(Impact::NotImpacted) if phase == Phase::Steady => {
                "Your resolvers trust the root's key, and there is no rollover to prepare for."
            }
            Some(Impact::NotImpacted) if phase != Phase::Published => {
                "Your resolvers trust the new key, which already signs, so the rollover has not affected you."
            }
            Some(Impact::Impacted) if phase != Phase::Published => {
                "No resolver that answers trusts the key that already signs the root; update their trust anchors now."
            }
            Some(Impact::NotImpacted) => {
                "At least one resolver trusts the new key, so the rollover will not affect you."
            }
            Some(Impact::Impacted) => {
                "No resolver that answers trusts the new key, so DNS will fail at the rollover; update their trust anchors."
            }
            Some(Impact::Indeterminate) => {
                "At least one resolver will not say what it trusts; read its trust anchors, or ask its operator."
            }
            None => {
                "A resolver gives different answers to one query; probe each member of its farm."
            }
        };
        Self {
            triplet: Some(triplet.to_string()),
            outcome: Some(impact.unwrap_or(Impact::Indeterminate)),
            advice: advice.into(),
        }
    }
}
