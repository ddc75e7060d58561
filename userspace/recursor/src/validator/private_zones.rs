//! Tells the operator when a routed zone fails validation in the way that a private zone does.

use rootsentry_dnssec::{Cut, InfoCode, Step};

use super::Validator;
use crate::failure::{Failure, FailureKind};

/// Home routers do both: they answer for a zone of their own, and some strip signatures.
const FORWARDER_ADVICE: &str =
    "; add --insecure for a private zone, or use a forwarder that passes on DNSSEC records";

impl Validator<'_> {
    /// `failure`, which `step` met in validation, with its remedy if it has one.
    pub(super) fn with_advice(&self, step: &Step, mut failure: Failure) -> Failure {
        let context = self.context;
        let Some(route) = context.routes.taken_by(step.question()) else { return failure };
        let zone = &route.zone;
        let is_unsigned = failure.error.code == InfoCode::RrsigsMissing;
        // A step that fails for want of a DS record has the advice already.
        let lacks_advice = !failure.error.text.contains("--insecure");
        if zone.is_root() && route.is_forwarded() && is_unsigned && lacks_advice {
            failure.error.text = format!("{}{FORWARDER_ADVICE}", failure.error.text).into();
            if context.upstream.may_log(Some(&route.key)) {
                tracing::warn!("cannot validate a forwarder's answer: {}", failure.error.text);
            }
            return failure;
        }
        let Some(anchor) = context.trust.anchor_over(zone) else { return failure };
        // A zone with an anchor is meant to validate, and so is what a zone above it has signed.
        let signers = step.signers(anchor);
        if failure.is_ours() || anchor == zone || signers.iter().any(|each| !zone.zone_of(each)) {
            return failure;
        }
        if failure.error.code == InfoCode::NetworkError {
            return failure;
        }
        let is_bogus = failure.kind == FailureKind::Bogus;
        let is_apex_at_fault = match &signers[..] {
            [] => true,
            [signer] => signer == zone && failure.error.code == InfoCode::DnskeyMissing,
            _ => false,
        };
        let cause = match self.known_cut(zone, context.now()) {
            Some(Cut::None(_)) => "the signed parent does not delegate this zone",
            Some(Cut::Signed(_)) if is_bogus && is_apex_at_fault => {
                "this zone is not signed as its parent says"
            }
            None if !is_bogus => "the parent does not say whether this zone is signed",
            _ => return failure,
        };
        let zone = zone.to_ascii();
        let zone = zone.trim_end_matches('.');
        let text = format!("{cause}; if it is private, add --insecure {zone}");
        if context.upstream.may_log(Some(&route.key)) {
            tracing::warn!("cannot validate {zone}: {text}");
        }
        failure.error.text = text.into();
        failure
    }
}
