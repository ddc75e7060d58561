//! Works out whose keys must sign a step, or that nobody's must (RFC 4035 §4.3).

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{self as dnssec, Cut, ExtendedError, InfoCode, Step, Validated};

use super::Validator;
use crate::failure::{Failure, Result};

impl Validator<'_> {
    /// Finds `step`, from a server of `zone`, to be Secure or Insecure, or fails it as Bogus.
    pub(super) async fn validate(&mut self, step: &Step, zone: &Name) -> Result<Validated> {
        let trust = &self.context.trust;
        let anchor = match trust.admit_unanchored(step) {
            Ok(proven) => return Ok(proven.into()),
            Err(anchor) => anchor,
        };
        let signed_failure = match self.try_signers(step, anchor).await {
            Ok(Some(validated)) => return Ok(validated),
            Err(failure) if failure.is_ours() => return Err(failure),
            result => result.err(),
        };

        // What no signature supports is acceptable only below an unsigned delegation. One server
        // can hold both sides of a cut and never show it, so the search goes on below `zone`.
        let holder = step.borrowed_holder();
        let top = if anchor.zone_of(zone) && zone.zone_of(&holder) { zone } else { anchor };
        let Some(failure) = signed_failure else {
            let insecure = self.find_insecure(top, &holder).await?;
            let proven = insecure.and_then(|insecure| insecure.admit(step, trust));
            return proven.map(Validated::from).ok_or_else(|| unsigned(step));
        };
        // An unsigned child may still carry its parent's signatures, or deny with its parent's SOA.
        // Mere room for a delegation, as opt-out leaves, does not excuse a bad signature.
        let is_unproven_denial =
            step.answer().is_empty() && failure.error.code == InfoCode::NsecMissing;
        let mut insecure = self.find_insecure(top, top).await.ok().flatten();
        if insecure.is_none() && is_unproven_denial {
            let below = self.find_insecure(top, &holder).await.ok().flatten();
            insecure = below.filter(|insecure| insecure.is_delegation());
        }
        insecure
            .and_then(|insecure| insecure.admit(step, trust))
            .map(Validated::from)
            .ok_or(failure)
    }

    /// One good signature is enough, whichever zones made the others (RFC 6840 §5.4). `None` if no
    /// zone has signed at all.
    async fn try_signers(&mut self, step: &Step, anchor: &Name) -> Result<Option<Validated>> {
        let mut insecure = None;
        let mut last_failure = None;
        for signer in step.signers(anchor) {
            match self.validate_as(step, &signer).await {
                Ok(Some(validated)) if validated.proven.is_secure() => return Ok(Some(validated)),
                Ok(validated) => insecure = insecure.or(validated),
                Err(failure) if failure.is_ours() => return Err(failure),
                Err(failure) => last_failure = Some(failure),
            }
        }
        match (insecure, last_failure) {
            (None, Some(failure)) => Err(failure),
            (insecure, _) => Ok(insecure),
        }
    }

    /// Validates `step` as data of the zone `signer`. `None` if that is no zone.
    pub(super) async fn validate_as(
        &mut self,
        step: &Step,
        signer: &Name,
    ) -> Result<Option<Validated>> {
        let question = step.question();
        let is_key_set = question.qtype == RecordType::DNSKEY && question.name == *signer;
        let keys = match self.known_keys(signer).filter(|_| !is_key_set) {
            Some(keys) => keys,
            None => match self.cut(signer).await? {
                Cut::None(_) => return Ok(None),
                Cut::Insecure(insecure) => {
                    return Ok(insecure.admit(step, &self.context.trust).map(Validated::from));
                }
                Cut::Signed(entry_points) if is_key_set => {
                    let (proven, keys) = self.verifier().validate_dnskeys(step, &entry_points)?;
                    self.context.trace(|tracer| tracer.keys(step));
                    self.remember_keys(signer, keys);
                    return Ok(Some(proven.into()));
                }
                Cut::Signed(_) => self.fetch_keys(signer).await?,
            },
        };
        Ok(Some(self.verifier().validate(step, &keys)?))
    }
}

fn unsigned(step: &Step) -> Failure {
    let text = format!("{} is not signed", step.question());
    dnssec::Error::Bogus(ExtendedError::new(InfoCode::RrsigsMissing, text)).into()
}
