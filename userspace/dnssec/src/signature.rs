//! Checks one RRset's signatures (RFC 4035 §5.3).

use ring::digest::{Context, SHA256};

use crate::algorithm::Algorithm;
use crate::error::Result;
use crate::keys::TaggedKey;
use crate::rrsig::Rrsig;
use crate::{Budget, Error, HeapSize, InfoCode, Lifetime, Now, Rrset, ZoneKeys};

/// How far ahead a signature's inception may be, in seconds. A server that signs as it answers may
/// have a clock that is a little fast. There is no allowance past the expiration, which would let
/// old data be replayed.
const INCEPTION_SKEW: i64 = 300;

/// A digest of a signature, its key and the data that it signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

/// Proof that the arithmetic of one signature has come out right. That never expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VerifiedSignature(Fingerprint);

impl HeapSize for Fingerprint {}
impl HeapSize for VerifiedSignature {}

/// Somewhere to keep verified signatures, so that none is verified twice.
pub trait SignatureMemo {
    fn recall(&self, fingerprint: &Fingerprint) -> Option<VerifiedSignature>;
    fn keep(&self, fingerprint: Fingerprint, signature: VerifiedSignature);
}

/// Validates at one moment, within one client query's budget.
pub struct Verifier<'a> {
    pub now: Now,
    pub budget: &'a mut Budget,
    pub memo: &'a dyn SignatureMemo,
}

#[derive(Debug)]
pub(crate) struct Verified {
    /// Ends with the RRset's TTL, its signature or the keys.
    pub(crate) lifetime: Lifetime,
    /// If the RRset came from a wildcard, the labels that the wildcard's parent has.
    pub(crate) wildcard_depth: Option<usize>,
}

impl Verifier<'_> {
    /// One good signature is enough (RFC 6840 §5.4 and §5.11). The TTL counts from `received`,
    /// however much later this is called.
    pub(crate) fn verify(
        &mut self,
        rrset: &Rrset,
        received: Now,
        keys: &ZoneKeys,
    ) -> Result<Verified> {
        let mut error = None;
        for rrsig in rrset.rrsigs().filter(|rrsig| rrsig.fits(rrset, &keys.zone)) {
            for key in keys.keys.iter().filter(|key| rrsig.may_be_by(key)) {
                if let Err(untimely) = rrsig.check_period(rrset, self.now, INCEPTION_SKEW) {
                    error = Some(untimely);
                    break;
                }
                if self.is_genuine(&rrsig, rrset, key)? {
                    // RFC 4035 §5.3.3.
                    let by_ttl = received.lasting(rrset.ttl.min(rrsig.original_ttl));
                    let left = rrsig.seconds_until_expiration(self.now).try_into().unwrap_or(0);
                    return Ok(Verified {
                        lifetime: by_ttl.min(self.now.signed_for(left)).min(keys.lifetime),
                        wildcard_depth: rrsig.wildcard_depth(&rrset.name),
                    });
                }
                let text = format!("the signature of {rrset} is wrong");
                error = Some(Error::bogus(InfoCode::Bogus, text));
            }
        }
        Err(error.unwrap_or_else(|| {
            let is_unsigned = rrset.signatures.is_empty();
            let code = if is_unsigned { InfoCode::RrsigsMissing } else { InfoCode::DnskeyMissing };
            Error::bogus(code, format!("no trusted key of {} signs {rrset}", keys.zone))
        }))
    }

    pub(crate) fn is_genuine(
        &mut self,
        rrsig: &Rrsig<'_>,
        rrset: &Rrset,
        key: &TaggedKey,
    ) -> Result<bool> {
        if Algorithm::from_number(key.dnskey.algorithm).is_none() {
            return Ok(false);
        }
        let data = rrsig.signed_data(rrset);
        let fingerprint = Fingerprint::of(&[&key.fingerprint.0, &data, rrsig.signature]);
        if self.memo.recall(&fingerprint) == Some(VerifiedSignature(fingerprint)) {
            return Ok(true);
        }
        self.budget.spend_signature()?;
        let is_genuine =
            key.parsed.as_ref().is_some_and(|key| key.verifies(&data, rrsig.signature));
        if is_genuine {
            self.memo.keep(fingerprint, VerifiedSignature(fingerprint));
        } else {
            self.budget.spend_failed_signature()?;
        }
        Ok(is_genuine)
    }
}

impl Fingerprint {
    pub(crate) fn of(parts: &[&[u8]]) -> Self {
        let mut digest = Context::new(&SHA256);
        for part in parts {
            digest.update(&part.len().to_ne_bytes());
            digest.update(part);
        }
        let mut bytes = [0; 32];
        bytes.copy_from_slice(digest.finish().as_ref());
        Self(bytes)
    }
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType;

    use super::*;
    use crate::testing::*;

    fn verify(rrset: &Rrset) -> Result<Verified> {
        verifier(|verifier| verifier.verify(rrset, now(), &Signer::new("z.").keys()))
    }

    fn signed_with(rrset: Rrset, edit: impl FnOnce(&mut Rrsig<'_>)) -> Rrset {
        Signer::new("z.").sign_with(rrset, edit)
    }

    fn code(rrset: &Rrset) -> InfoCode {
        verify(rrset).unwrap_err().code()
    }

    #[test]
    fn altered_added_or_moved_data_is_bogus() {
        let signed = Signer::new("z.").sign(a("www.z."));
        assert!(verify(&signed).is_ok());
        let other: Box<[u8]> = [6; 4].into();
        assert_eq!(code(&Rrset { data: vec![other.clone()], ..signed.clone() }), InfoCode::Bogus);
        let both = vec![signed.data[0].clone(), other];
        assert_eq!(code(&Rrset { data: both, ..signed.clone() }), InfoCode::Bogus);
        assert_eq!(code(&Rrset { name: name("ftp.z."), ..signed }), InfoCode::Bogus);
    }

    #[test]
    fn order_and_letter_case_do_not_matter() {
        let hosts = |hosts: [&[u8]; 2]| hosts.map(Box::from).into();
        let ns =
            Rrset { data: hosts([b"\x01a\0", b"\x01b\0"]), ..rrset("z.", RecordType::NS, &[]) };
        let signed = Signer::new("z.").sign(ns);
        assert!(verify(&Rrset { data: hosts([b"\x01B\0", b"\x01a\0"]), ..signed }).is_ok());
    }

    #[test]
    fn a_signature_counts_from_its_inception_to_its_expiration() {
        let during = |inception, expiration| {
            signed_with(a("z."), |rrsig| {
                (rrsig.inception, rrsig.expiration) = (inception, expiration)
            })
        };
        assert!(verify(&during(NOW, NOW)).is_ok());
        assert!(verify(&during(NOW + 300, NOW + DAY)).is_ok());
        assert_eq!(code(&during(NOW + 301, NOW + DAY)), InfoCode::SignatureNotYetValid);
        assert_eq!(code(&during(NOW - DAY, NOW - 1)), InfoCode::SignatureExpired);
        // Half the circle of serial numbers lies ahead.
        assert!(verify(&during(NOW, NOW + (1 << 31) - 1)).is_ok());
        assert_eq!(code(&during(NOW, NOW + (1 << 31) + 1)), InfoCode::SignatureExpired);
    }

    #[test]
    fn data_ends_with_its_ttl_its_original_ttl_its_signature_or_the_keys() {
        let ttl = |rrset| verify(&rrset).unwrap().lifetime.ttl(now());
        assert_eq!(ttl(Rrset { ttl: 5, ..signed_with(a("z."), |_| {}) }), 5);
        assert_eq!(ttl(signed_with(a("z."), |rrsig| rrsig.original_ttl = 6)), 6);
        assert_eq!(ttl(signed_with(a("z."), |rrsig| rrsig.expiration = NOW + 7)), 7);
        let keys = ZoneKeys { lifetime: now().lasting(8), ..Signer::new("z.").keys() };
        let verified = verifier(|v| v.verify(&signed_with(a("z."), |_| {}), now(), &keys));
        assert_eq!(verified.unwrap().lifetime.ttl(now()), 8);
    }

    #[test]
    fn checking_late_does_not_renew_the_ttl() {
        let zone = Signer::new("z.");
        let signed = zone.sign(Rrset { ttl: 60, ..a("z.") });
        let verified = verifier(|verifier| {
            verifier.now = after(50);
            verifier.verify(&signed, now(), &zone.keys())
        });
        assert_eq!(verified.unwrap().lifetime.ttl(after(50)), 10);
    }

    #[test]
    fn one_good_signature_among_bad_ones_is_enough() {
        let expired = signed_with(a("www.z."), |rrsig| rrsig.expiration = NOW - DAY);
        let by_stranger = Signer::with_seed("z.", 2).sign(expired);
        assert!(verify(&by_stranger).is_err());
        assert!(verify(&Signer::new("z.").sign(by_stranger)).is_ok());
    }

    #[test]
    fn a_zone_signs_only_what_it_can_hold() {
        let zone = Signer::new("z.");
        for outside in [a("www.y."), rrset("z.", RecordType::DS, &[0; 8]), soa("child.z.")] {
            assert_eq!(code(&zone.sign(outside)), InfoCode::DnskeyMissing);
        }
        for labels in [0, 3] {
            assert!(verify(&signed_with(a("www.z."), |rrsig| rrsig.labels = labels)).is_err());
        }
    }

    #[test]
    fn a_wildcard_is_noticed_and_some_types_may_not_come_from_one() {
        let depth = |rrset| verify(&rrset).map(|verified| verified.wildcard_depth).ok();
        let zone = Signer::new("z.");
        assert_eq!(depth(zone.sign(a("*.z."))), Some(None));
        assert_eq!(depth(expanded(zone.sign(a("*.z.")), "a.b.z.")), Some(Some(1)));
        for record_type in [RecordType::DS, RecordType::DNAME, RecordType::DNSKEY] {
            assert_eq!(depth(expanded(zone.sign(rrset("*.z.", record_type, &[0])), "a.z.")), None);
        }
    }

    #[test]
    fn a_heap_of_bad_signatures_runs_out_of_budget() {
        let mut signed = Signer::new("z.").sign(a("z."));
        signed.signatures = vec![signed.signatures[0].clone(); 17];
        signed.data[0][0] ^= 1;
        assert!(matches!(verify(&signed), Err(Error::OverBudget(_))));
    }
}
