//! The test of a set of resolvers (RFC 8509 §4).

use rootsentry_sentinel::{Impact, Triplet};
use serde::Serialize;

use super::{Finding, ProblemKind};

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
        let triplets: Vec<Triplet> = findings.iter().filter_map(|each| each.triplet).collect();
        let untested = findings.iter().filter(|each| each.triplet.is_none());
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
        let advice = match triplet.impact() {
            Some(Impact::NotImpacted) if triplet.bogus == Some(true) => {
                "At least one resolver does not validate, so the rollover will not affect you."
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
            outcome: Some(triplet.impact().unwrap_or(Impact::Indeterminate)),
            advice: advice.into(),
        }
    }
}
