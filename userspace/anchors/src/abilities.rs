//! Which anchors a validator can use. RFC 8509 §2.2 has the sentinel report no others.

use crate::{Anchor, AnchorSet, Dnskey, Material};

/// ring's limits.
const MAX_RSA_EXPONENT_LEN: usize = 5;
const MAX_RSA_MODULUS_LEN: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abilities {
    /// Those of our own resolver.
    Own,
    /// Another validator's depend on its build, so it is given all that RFC 8624 §3 lets one have.
    Foreign,
}

impl Abilities {
    pub fn can_use(self, anchor: &Anchor) -> bool {
        self.lack(&anchor.material).is_none()
    }

    /// In words that follow "has".
    fn lack(self, material: &Material) -> Option<String> {
        let (algorithm, is_own) = (material.algorithm(), self == Self::Own);
        let is_too_long = |(exponent, modulus): (&[u8], &[u8])| {
            exponent.len() > MAX_RSA_EXPONENT_LEN || modulus.len() > MAX_RSA_MODULUS_LEN
        };
        match material {
            _ if !Dnskey::is_supported(algorithm) && (is_own || !matches!(algorithm, 12 | 16)) => {
                Some(format!("algorithm {algorithm}"))
            }
            Material::Digest(ds)
                if ds.expected_len().is_none() && (is_own || ds.digest_type != 3) =>
            {
                Some(format!("digest type {}", ds.digest_type))
            }
            Material::Key(key)
                if is_own && algorithm <= 10 && key.rsa_parts().is_none_or(is_too_long) =>
            {
                Some("an RSA key of a size".into())
            }
            _ => None,
        }
    }

    /// The same anchors, of which the sentinel reports only those that can be used.
    pub fn limit(self, set: AnchorSet) -> AnchorSet {
        set.reporting_only(|anchor| self.can_use(anchor))
    }

    /// A warning for each key that would be trusted, if it could be used.
    pub fn doubts(self, set: &AnchorSet) -> impl Iterator<Item = String> {
        set.anchors().iter().filter(|anchor| anchor.is_trusted()).filter_map(move |anchor| {
            let (lack, zone, tag) = (self.lack(&anchor.material)?, &anchor.zone, anchor.key_tag());
            let usable: Vec<_> = set.trusted(zone).filter(|other| self.can_use(other)).collect();
            // One key may be given by several digests.
            let is_twin = |other: &&Anchor| {
                (other.key_tag(), other.material.algorithm()) == (tag, anchor.material.algorithm())
            };
            let effect = match usable.is_empty() {
                true => format!("nothing under {zone} is validated"),
                false => "validation will fail once it alone signs".into(),
            };
            (!usable.iter().any(is_twin)).then(|| {
                format!(
                    "key {tag} of {zone} has {lack} that the validator cannot use, so it does not \
                     count as trusted, and {effect}; give an RSA, ECDSA or Ed25519 key, or its \
                     SHA-256 digest"
                )
            })
        })
    }
}
