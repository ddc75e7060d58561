//! A zone's keys, and how they come to be trusted (RFC 4035 §5.2).

use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use jiff::SignedDuration;
use rootsentry_anchors::tracker::{KeySignature, Sighting};
use rootsentry_anchors::{Dnskey, Material};

use crate::algorithm::PublicKey;
use crate::error::Result;
use crate::rrsig::Rrsig;
use crate::signature::Fingerprint;
use crate::{
    EntryPoints, Error, HeapSize, InfoCode, Lifetime, Proven, Rrset, Step, Verifier, names,
};

/// The keys that may sign for a zone.
#[derive(Debug)]
pub struct ZoneKeys {
    pub(crate) zone: Arc<Name>,
    pub(crate) keys: Vec<TaggedKey>,
    pub(crate) lifetime: Lifetime,
}

/// A key, with all that checking a signature needs to know of it.
#[derive(Debug)]
pub(crate) struct TaggedKey {
    pub(crate) tag: u16,
    pub(crate) dnskey: Dnskey,
    /// `None` if it can verify nothing.
    pub(crate) parsed: Option<PublicKey>,
    pub(crate) fingerprint: Fingerprint,
}

impl TaggedKey {
    fn new(dnskey: Dnskey) -> Self {
        Self {
            tag: dnskey.key_tag(),
            parsed: PublicKey::parse(&dnskey),
            fingerprint: Fingerprint::of(&[&dnskey.public_key]),
            dnskey,
        }
    }

    fn zone_keys(rrset: &Rrset) -> impl Iterator<Item = Self> {
        (rrset.data.iter().filter_map(|data| Dnskey::from_rdata(data)))
            .filter(|dnskey| dnskey.has(Dnskey::ZONE))
            .map(Self::new)
    }

    /// A revoked key signs nothing but its own revocation (RFC 5011 §2.1).
    fn usable(rrset: &Rrset) -> impl Iterator<Item = Self> {
        Self::zone_keys(rrset).filter(|key| !key.dnskey.has(Dnskey::REVOKE))
    }
}

impl ZoneKeys {
    pub fn lifetime(&self) -> Lifetime {
        self.lifetime
    }
}

impl HeapSize for TaggedKey {
    fn heap_size(&self) -> usize {
        self.dnskey.public_key.heap_size() + self.parsed.heap_size()
    }
}

impl HeapSize for ZoneKeys {
    fn heap_size(&self) -> usize {
        self.zone.heap_size() + self.keys.heap_size()
    }
}

impl Verifier<'_> {
    /// Validates a zone's answer for its own DNSKEY set, which an entry point must have signed.
    pub fn validate_dnskeys(
        &mut self,
        step: &Step,
        entry_points: &EntryPoints,
    ) -> Result<(Proven, ZoneKeys)> {
        let zone = &entry_points.zone;
        let missing = |text| Error::bogus(InfoCode::DnskeyMissing, text);
        let rrset = (step.answer.first())
            .filter(|rrset| rrset.record_type == RecordType::DNSKEY && rrset.name == **zone)
            .ok_or_else(|| missing(format!("{zone} has no DNSKEY")))?;

        let mut named = Vec::new();
        for key in TaggedKey::usable(rrset) {
            if self.is_entry_point(&key, entry_points)? {
                named.push(key);
            }
        }
        if named.is_empty() {
            return Err(missing(format!(
                "no DNSKEY of {zone} matches its DS record or trust anchor"
            )));
        }
        let named =
            ZoneKeys { zone: Arc::clone(zone), keys: named, lifetime: entry_points.lifetime };
        let proven = self.validate(step, &named)?.proven;
        let keys = TaggedKey::usable(rrset).collect();
        let lifetime = proven.step.lifetime;
        Ok((proven, ZoneKeys { keys, lifetime, ..named }))
    }

    fn is_entry_point(&mut self, key: &TaggedKey, entry_points: &EntryPoints) -> Result<bool> {
        for material in entry_points.materials.iter().filter(|each| each.key_tag() == key.tag) {
            self.budget.spend_key_digest()?;
            let is_named = match material {
                Material::Key(anchored) => *anchored == key.dnskey,
                Material::Digest(ds) => ds.covers(&entry_points.zone, &key.dnskey),
            };
            if is_named {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Finds which keys of a DNSKEY set have signed it, revoked ones too, for the RFC 5011 tracker.
    /// Nothing is trusted here. Also returns why a genuine signature was passed over, if one was.
    pub fn observe_dnskeys(&mut self, rrset: &Rrset) -> Result<(Sighting, Option<Error>)> {
        let zone_keys: Vec<TaggedKey> = TaggedKey::zone_keys(rrset).collect();
        let is_own = |rrsig: &Rrsig<'_>| {
            rrsig.signer == rrset.name && usize::from(rrsig.labels) == names::depth(&rrset.name)
        };
        let now = self.now;
        let from_now = |seconds: i64| now.timestamp() + SignedDuration::from_secs(seconds);
        let mut signatures = Vec::new();
        let mut untimely = None;
        for rrsig in rrset.rrsigs().filter(is_own) {
            for key in zone_keys.iter().filter(|key| rrsig.may_be_by(key)) {
                if !self.is_genuine(&rrsig, rrset, key)? {
                    continue;
                }
                // Hold-downs count from these times, so they get no allowance.
                match rrsig.check_period(rrset, now, 0) {
                    Err(error) => untimely = Some(error),
                    Ok(()) => signatures.push(KeySignature {
                        key: key.dnskey.clone(),
                        inception: from_now(-rrsig.seconds_since_inception(now)),
                        expiration: from_now(rrsig.seconds_until_expiration(now)),
                        original_ttl: SignedDuration::from_secs(rrsig.original_ttl.into()),
                    }),
                }
            }
        }
        let keys = rrset.data.iter().filter_map(|data| Dnskey::from_rdata(data)).collect();
        Ok((Sighting { keys, signatures }, untimely))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    fn key_set(keys: &[&Dnskey]) -> Rrset {
        let data = keys.iter().map(|key| key.rdata().into()).collect();
        Rrset { data, ..rrset("z.", RecordType::DNSKEY, &[]) }
    }

    fn validate(rrset: Rrset, anchored: &[&Dnskey]) -> Result<ZoneKeys> {
        let entry_points = EntryPoints {
            zone: name("z.").into(),
            materials: (anchored.iter())
                .map(|key| Material::Digest(key.ds(&name("z."), 2).unwrap()))
                .collect(),
            lifetime: now().lasting(100),
        };
        verifier(|v| v.validate_dnskeys(&answer(rrset, []), &entry_points)).map(|(_, keys)| keys)
    }

    #[test]
    fn an_entry_point_vouches_for_the_whole_set_until_its_ds_ends() {
        let (ksk, zsk) = (Signer::new("z."), Signer::with_seed("z.", 2));
        let keys =
            validate(ksk.sign(key_set(&[&ksk.dnskey, &zsk.dnskey])), &[&ksk.dnskey]).unwrap();
        assert_eq!((keys.keys.len(), keys.lifetime.ttl(now())), (2, 100));
    }

    #[test]
    fn a_key_that_the_parent_does_not_name_cannot_sign_the_set() {
        let (ksk, zsk) = (Signer::new("z."), Signer::with_seed("z.", 2));
        let error = validate(zsk.sign(key_set(&[&ksk.dnskey, &zsk.dnskey])), &[&ksk.dnskey]);
        assert_eq!(error.unwrap_err().code(), InfoCode::DnskeyMissing);
    }

    #[test]
    fn an_unsigned_set_of_one_short_key_is_bogus() {
        let short =
            Dnskey { flags: 257, algorithm: 8, public_key: [&[1, 3][..], &[0xff; 96]].concat() };
        let error = validate(key_set(&[&short]), &[&Signer::new("z.").dnskey, &short]);
        assert_eq!(error.unwrap_err().code(), InfoCode::RrsigsMissing);
    }

    #[test]
    fn a_revoked_key_is_observed_but_vouches_for_nothing() {
        let mut ksk = Signer::new("z.");
        ksk.dnskey.flags |= Dnskey::REVOKE;
        let signed = ksk.sign(key_set(&[&ksk.dnskey]));
        assert_eq!(verifier(|v| v.observe_dnskeys(&signed)).unwrap().0.signatures.len(), 1);
        assert!(validate(signed, &[&ksk.dnskey]).is_err());
    }
}
