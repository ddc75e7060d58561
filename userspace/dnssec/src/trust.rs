//! Where validation starts, and where it is switched off.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use hickory_proto::rr::Name;
use rootsentry_anchors::AnchorSet;

use crate::error::Result;
use crate::{Cut, Error, InfoCode, Now, Proven, Security, Step};

static ROOT: LazyLock<Arc<Name>> = LazyLock::new(|| Name::root().into());

/// Where validation starts, and where it is switched off.
#[derive(Clone, Debug)]
pub struct Trust {
    pub anchors: Arc<AnchorSet>,
    /// Negative trust anchors (RFC 7646).
    pub insecure: Vec<Name>,
}

impl Trust {
    /// No anchor at all, so that every name is Insecure.
    pub fn none() -> Self {
        Self { anchors: Arc::new([].into_iter().collect()), insecure: Vec::new() }
    }

    /// The closest anchored zone that holds `name`, unless a negative anchor is as close. A zone
    /// whose keys are all revoked still counts, so that it fails closed.
    pub fn anchor_over(&self, name: &Name) -> Option<&Name> {
        let zone = self.zones().filter(|zone| zone.zone_of(name)).max_by_key(|zone| zone.len())?;
        let overrides = |negative: &Name| zone.zone_of(negative) && negative.zone_of(name);
        (!self.insecure.iter().any(overrides)).then_some(zone)
    }

    /// `step` as Insecure, if no anchor applies to it. Otherwise, the anchored zone that does.
    pub fn admit_unanchored(&self, step: &Step) -> std::result::Result<Proven, &Name> {
        match self.anchor_over(&step.question.borrowed_holder()) {
            Some(anchor) => Err(anchor),
            None => Ok(Proven::new(step.clone(), Security::Insecure(None), &ROOT)),
        }
    }

    /// The start of the chain of trust, if `zone` is anchored.
    pub fn cut_at(&self, zone: &Name, now: Now) -> Option<Result<Cut>> {
        self.anchor_over(zone).filter(|anchor| *anchor == zone)?;
        let trusted: Vec<_> = self.anchors.trusted(zone).map(|a| a.material.clone()).collect();
        if trusted.is_empty() {
            let text = format!("no trust anchor of {zone} is left; see `rootsentry ctl status`");
            return Some(Err(Error::bogus(InfoCode::DnskeyMissing, text)));
        }
        Some(Ok(Cut::through(zone, trusted, &zone.clone().into(), now.lasting(u32::MAX))))
    }

    /// Whether the operator has said anything of a zone, other than the root, that holds `name`.
    pub fn mentions(&self, name: &Name) -> bool {
        self.zones().chain(&self.insecure).any(|zone| !zone.is_root() && zone.zone_of(name))
    }

    /// Whether every answer validates under `other` as it does under this.
    pub fn validates_like(&self, other: &Self) -> bool {
        let essence = |trust: &Self| {
            (trust.anchors.anchors().iter())
                .map(|a| (a.zone.clone(), a.is_trusted().then(|| a.material.clone())))
                .collect::<HashSet<_>>()
        };
        self.insecure == other.insecure && essence(self) == essence(other)
    }

    fn zones(&self) -> impl Iterator<Item = &Name> {
        self.anchors.anchors().iter().map(|anchor| &anchor.zone)
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::*;

    #[test]
    fn only_a_name_outside_every_anchor_is_admitted_without_a_proof() {
        let mut trust = Signer::new("z.").trust();
        trust.insecure.push(name("off.z."));
        let admits = |owner| trust.admit_unanchored(&answer(a(owner), [])).is_ok();
        assert_eq!(["www.y.", "www.off.z.", "www.z."].map(admits), [true, true, false]);
    }
}
