//! What a parent, or an anchor, says of a name that may be a zone (RFC 4035 §5.2).

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use rootsentry_anchors::{Ds, Material};

use crate::algorithm::Algorithm;
use crate::{ExtendedError, HeapSize, InfoCode, Lifetime, Outcome, Proven, Security, Step, Trust};

#[derive(Clone, Debug)]
pub enum Cut {
    Signed(Arc<EntryPoints>),
    Insecure(Arc<Insecure>),
    /// The name is no zone. This proves nothing Secure or Insecure, so anyone may say it.
    None(Lifetime),
}

/// The keys, or their digests, of which one must sign a zone's DNSKEY set (RFC 4033 §2).
#[derive(Debug)]
pub struct EntryPoints {
    pub(crate) zone: Arc<Name>,
    pub(crate) materials: Vec<Material>,
    pub(crate) lifetime: Lifetime,
}

/// Proof that nothing at or below a name can be validated.
#[derive(Debug)]
pub struct Insecure {
    domain: Name,
    vouched_by: Arc<Name>,
    /// Without this, the parent has only left room for a delegation, as opt-out does.
    is_delegation: bool,
    reason: Option<ExtendedError>,
    lifetime: Lifetime,
}

impl Cut {
    /// Reads the answer to a DS question. Any other answer says nothing of a cut.
    pub fn from_ds(proven: &Proven) -> Self {
        let Step { question, outcome, answer, lifetime, .. } = &proven.step;
        let insecure = |is_delegation, reason| {
            Self::Insecure(Arc::new(Insecure {
                domain: question.name.clone(),
                vouched_by: Arc::clone(&proven.zone),
                is_delegation,
                reason,
                lifetime: *lifetime,
            }))
        };
        match (&proven.security, outcome) {
            _ if question.qtype != RecordType::DS => Self::None(lifetime.at_most(0)),
            (Security::Insecure(reason), _) => insecure(false, reason.clone()),
            (Security::Secure, _) if proven.is_unsigned_delegation => insecure(true, None),
            (Security::Secure, Outcome::Data) => {
                let records = answer.iter().flat_map(|rrset| &rrset.data);
                let digests = preferred(records.filter_map(|data| Ds::from_rdata(data)).collect());
                Self::through(&question.name, digests, &proven.zone, *lifetime)
            }
            (Security::Secure, _) => Self::None(*lifetime),
        }
    }

    /// RFC 6840 §5.2: a zone that we have no means to validate is treated as unsigned.
    pub(crate) fn through(
        zone: &Name,
        mut materials: Vec<Material>,
        vouched_by: &Arc<Name>,
        lifetime: Lifetime,
    ) -> Self {
        let unsupported = |code, what| {
            Self::Insecure(Arc::new(Insecure {
                domain: zone.clone(),
                vouched_by: Arc::clone(vouched_by),
                is_delegation: true,
                reason: Some(ExtendedError::new(
                    code,
                    format!("{zone} uses an unsupported {what}"),
                )),
                lifetime,
            }))
        };
        materials.retain(|material| Algorithm::from_number(material.algorithm()).is_some());
        if materials.is_empty() {
            return unsupported(InfoCode::UnsupportedAlgorithm, "algorithm");
        }
        materials.retain(|m| !matches!(m, Material::Digest(ds) if ds.expected_len().is_none()));
        if materials.is_empty() {
            return unsupported(InfoCode::UnsupportedDigest, "digest");
        }
        Self::Signed(Arc::new(EntryPoints { zone: zone.clone().into(), materials, lifetime }))
    }

    pub fn lifetime(&self) -> Lifetime {
        match self {
            Self::Signed(entry_points) => entry_points.lifetime,
            Self::Insecure(insecure) => insecure.lifetime,
            Self::None(lifetime) => *lifetime,
        }
    }
}

/// RFC 4509 §3: SHA-1 does not count beside a better digest.
fn preferred(mut digests: Vec<Ds>) -> Vec<Material> {
    let is_better = |ds: &Ds| {
        ds.digest_type != Ds::SHA1
            && ds.expected_len().is_some()
            && Algorithm::from_number(ds.algorithm).is_some()
    };
    if digests.iter().any(is_better) {
        digests.retain(is_better);
    }
    digests.into_iter().map(Material::Digest).collect()
}

impl Insecure {
    /// Whether the parent has shown that there is a delegation, and not merely room for one.
    pub fn is_delegation(&self) -> bool {
        self.is_delegation
    }

    /// `step` as Insecure, if it lies in this domain and no anchor stands in between.
    pub fn admit(&self, step: &Step, trust: &Trust) -> Option<Proven> {
        let anchor = trust.anchor_over(&step.question.borrowed_holder());
        let applies = self.domain.zone_of(&step.borrowed_holder())
            && anchor.is_none_or(|anchor| anchor.zone_of(&self.domain));
        applies.then(|| {
            let mut step = Step { lifetime: step.lifetime.min(self.lifetime), ..step.clone() };
            // The proof says nothing of records outside the domain, which may have been altered.
            step.authority.retain(|rrset| self.domain.zone_of(&rrset.name));
            Proven::new(step, Security::Insecure(self.reason.clone()), &self.vouched_by)
        })
    }
}

impl HeapSize for Cut {
    fn heap_size(&self) -> usize {
        const DIGEST: usize = 64;
        match self {
            Self::Signed(entry_points) => {
                let materials = entry_points.materials.len() * (size_of::<Material>() + DIGEST);
                size_of::<EntryPoints>() + entry_points.zone.heap_size() + materials
            }
            Self::Insecure(insecure) => {
                size_of::<Insecure>() + insecure.domain.heap_size() + insecure.reason.heap_size()
            }
            Self::None(_) => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType::{A, DS, NS, TXT};

    use super::*;
    use crate::Denial::NoData;
    use crate::testing::*;

    fn cut_by(digests: &[(u8, u8)]) -> Cut {
        let parent = Signer::new(".");
        let data = digests.iter().map(|&(algorithm, digest_type)| {
            Ds { key_tag: 1, algorithm, digest_type, digest: vec![0; 32] }.rdata().into()
        });
        let ds = crate::Rrset { data: data.collect(), ..rrset("z.", DS, &[]) };
        Cut::from_ds(&parent.validate(&answer(parent.sign(ds), [])).unwrap().proven)
    }

    fn cut_without_ds(types: &[RecordType]) -> Cut {
        let parent = Signer::new(".");
        let proof = crate::Rrset { ttl: 60, ..nsec("z.", "zz.", types) };
        let step = parent.denial("z.", DS, NoData, [parent.sign(proof)]);
        Cut::from_ds(&parent.validate(&step).unwrap().proven)
    }

    #[test]
    fn a_zone_is_insecure_only_if_no_ds_can_be_used() {
        let code = |digests| match cut_by(digests) {
            Cut::Insecure(insecure) => insecure.reason.as_ref().map(|reason| reason.code),
            _ => None,
        };
        assert_eq!(code(&[(200, 2)]), Some(InfoCode::UnsupportedAlgorithm));
        assert_eq!(code(&[(200, 2), (13, 200)]), Some(InfoCode::UnsupportedDigest));
        assert!(matches!(cut_by(&[(200, 2), (13, 200), (13, 1)]), Cut::Signed(_)));
    }

    #[test]
    fn sha1_is_ignored_beside_a_better_digest() {
        let Cut::Signed(entry_points) = cut_by(&[(13, 1), (13, 2)]) else { panic!("not signed") };
        assert!(
            matches!(&entry_points.materials[..], [Material::Digest(ds)] if ds.digest_type == 2)
        );
    }

    #[test]
    fn a_missing_ds_makes_only_a_delegation_insecure() {
        assert!(matches!(cut_without_ds(&[NS]), Cut::Insecure(_)));
        assert!(matches!(cut_without_ds(&[TXT]), Cut::None(_)));
    }

    #[test]
    fn an_unsigned_delegation_admits_its_own_names_for_as_long_as_its_proof_lasts() {
        let Cut::Insecure(insecure) = cut_without_ds(&[NS]) else { panic!("not insecure") };
        let root = Signer::new(".").trust();
        let step = answer(a("www.z."), [nsec("y.", "z.", &[A])]);
        let proven = insecure.admit(&step, &root).unwrap();
        assert_eq!((proven.step.lifetime.ttl(now()), proven.zone()), (60, &Name::root()));
        assert!(proven.step.authority.is_empty());

        assert!(insecure.admit(&answer(a("www.y."), []), &root).is_none());
        assert!(insecure.admit(&answer(rrset("z.", DS, &[0; 8]), []), &root).is_none());
        assert!(insecure.admit(&step, &Signer::new("www.z.").trust()).is_none());
    }
}
