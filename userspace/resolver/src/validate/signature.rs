//! Checks one RRset's signatures (RFC 4034 §3, RFC 4035 §5.3).

use hickory_proto::rr::{Name, RecordType};
use jiff::SignedDuration;
use ring::digest::{Context, SHA256};
use ring::signature::{self as algorithms, RsaPublicKeyComponents, UnparsedPublicKey};
use rootsentry_anchors::Dnskey;
use rootsentry_anchors::tracker::{KeySignature, Sighting};
use rootsentry_sentinel::dns::CLASS_IN;

use super::keys::ZoneKeys;
use crate::budget::Work;
use crate::clock::Now;
use crate::failure::{Code, Failure, Result};
use crate::lookup::Task;
use crate::rrset::Rrset;
use crate::{names, rdata};

/// The fields of an RRSIG before the signer's name.
const FIXED_LEN: usize = 18;

pub(super) struct Signature<'a> {
    fixed: &'a [u8; FIXED_LEN],
    pub(super) signer: Name,
    bytes: &'a [u8],
}

pub(super) struct Verified {
    /// The longest that the RRset may be kept.
    pub(super) ttl: u32,
    /// If the RRset came from a wildcard, the labels that the wildcard's parent has.
    pub(super) wildcard_depth: Option<usize>,
}

impl<'a> Signature<'a> {
    pub(super) fn all(rrset: &'a Rrset) -> impl Iterator<Item = Self> {
        rrset.signatures.iter().filter_map(|data| {
            let (fixed, rest) = data.split_first_chunk()?;
            let (signer, bytes) = names::read(rest)?;
            Some(Self { fixed, signer, bytes })
        })
    }

    fn number(&self, at: usize, len: usize) -> u32 {
        self.fixed[at..at + len].iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
    }

    fn labels(&self) -> usize {
        self.fixed[3].into()
    }

    fn original_ttl(&self) -> u32 {
        self.number(4, 4)
    }

    /// Times are compared as serial numbers (RFC 4034 §3.1.5).
    fn seconds_until_expiry(&self, now: Now) -> i32 {
        self.number(8, 4).wrapping_sub(now.serial()) as i32
    }

    fn seconds_since_inception(&self, now: Now) -> i32 {
        now.serial().wrapping_sub(self.number(12, 4)) as i32
    }

    fn may_be_by(&self, tag: u16, key: &Dnskey) -> bool {
        self.number(16, 2) == u32::from(tag)
            && self.fixed[2] == key.algorithm
            && Dnskey::is_supported(key.algorithm)
    }

    fn check_time(&self, rrset: &Rrset, now: Now) -> Result<()> {
        let (code, problem) =
            match (self.seconds_since_inception(now), self.seconds_until_expiry(now)) {
                (..0, _) => (Code::SignatureNotYetValid, "is not valid yet"),
                (_, ..0) => (Code::SignatureExpired, "has expired"),
                _ => return Ok(()),
            };
        // The root is never late with its signatures.
        let advice =
            if self.signer.is_root() { "; this resolver's clock is probably wrong" } else { "" };
        let text =
            format!("the signature of {} {} {problem}{advice}", rrset.name, rrset.record_type);
        Err(Failure::new(code, text))
    }

    /// The labels of the wildcard's parent, if the signer says that it signed a wildcard.
    fn wildcard_depth(&self, owner: &Name) -> Option<usize> {
        (self.labels() < owner.num_labels().into()).then_some(self.labels())
    }

    /// RFC 4034 §3.1.8.1.
    fn signed_data(&self, rrset: &Rrset) -> Vec<u8> {
        let mut header = Vec::new();
        match self.wildcard_depth(&rrset.name) {
            Some(labels) => names::write(&names::wildcard_at(&rrset.name, labels), &mut header),
            None => names::write(&rrset.name, &mut header),
        }
        header
            .extend([u16::from(rrset.record_type), CLASS_IN].map(u16::to_be_bytes).as_flattened());
        header.extend(self.original_ttl().to_be_bytes());
        let mut records: Vec<_> =
            rrset.data.iter().map(|data| rdata::canonical(rrset.record_type, data)).collect();
        records.sort_unstable();
        records.dedup();

        let mut signed = self.fixed.to_vec();
        names::write(&self.signer, &mut signed);
        for record in records {
            signed.extend(&header);
            signed.extend((record.len() as u16).to_be_bytes());
            signed.extend(record);
        }
        signed
    }
}

impl Task<'_> {
    /// One good signature is enough (RFC 6840 §5.4 and §5.11).
    pub(super) fn verify(&mut self, rrset: &Rrset, keys: &ZoneKeys) -> Result<Verified> {
        let (now, zone_depth) = (Now::read(), names::depth(&keys.zone));
        let subject = || format!("{} {}", rrset.name, rrset.record_type);
        let mut failure = None;
        let is_candidate = |signature: &Signature<'_>| {
            let is_apex_only = matches!(rrset.record_type, RecordType::SOA | RecordType::DNSKEY);
            let fewest_labels =
                if is_apex_only { rrset.name.num_labels().into() } else { zone_depth };
            signature.signer == keys.zone
                && keys.zone.zone_of(&rrset.name)
                && (fewest_labels..=names::depth(&rrset.name)).contains(&signature.labels())
        };
        for signature in Signature::all(rrset).filter(is_candidate) {
            for (_, key) in keys.keys.iter().filter(|(tag, key)| signature.may_be_by(*tag, key)) {
                if let Err(untimely) = signature.check_time(rrset, now) {
                    failure = Some(untimely);
                    break;
                }
                if self.is_genuine(key, &signature.signed_data(rrset), signature.bytes)? {
                    let ttl =
                        signature.original_ttl().min(signature.seconds_until_expiry(now) as u32);
                    let wildcard_depth = signature.wildcard_depth(&rrset.name);
                    return Ok(Verified { ttl: ttl.min(rrset.ttl), wildcard_depth });
                }
                failure = Some(Failure::new(
                    Code::Bogus,
                    format!("the signature of {} is wrong", subject()),
                ));
            }
        }
        Err(failure.unwrap_or_else(|| {
            let code =
                if rrset.signatures.is_empty() { Code::RrsigsMissing } else { Code::DnskeyMissing };
            Failure::new(code, format!("no trusted key of {} signs {}", keys.zone, subject()))
        }))
    }

    /// Finds which keys of a DNSKEY set have signed it, revoked ones too. Nothing is trusted here.
    /// Also returns why a genuine signature was passed over, if one was.
    pub(crate) fn sight(&mut self, rrset: &Rrset) -> Result<(Sighting, Option<Failure>)> {
        let keys: Vec<Dnskey> =
            rrset.data.iter().filter_map(|data| Dnskey::from_rdata(data)).collect();
        let tags: Vec<u16> = keys.iter().map(Dnskey::key_tag).collect();
        let (now, mut signatures, mut untimely) = (Now::read(), Vec::new(), None);
        let is_own = |signature: &Signature<'_>| {
            signature.signer == rrset.name && signature.labels() == names::depth(&rrset.name)
        };
        for signature in Signature::all(rrset).filter(is_own) {
            for (key, _) in keys
                .iter()
                .zip(&tags)
                .filter(|(key, tag)| key.has(Dnskey::ZONE) && signature.may_be_by(**tag, key))
            {
                if !self.is_genuine(key, &signature.signed_data(rrset), signature.bytes)? {
                    continue;
                }
                let from_now =
                    |seconds: i32| now.timestamp() + SignedDuration::from_secs(seconds.into());
                match signature.check_time(rrset, now) {
                    Err(failure) => untimely = Some(failure),
                    Ok(()) => signatures.push(KeySignature {
                        key: key.clone(),
                        inception: from_now(-signature.seconds_since_inception(now)),
                        expiration: from_now(signature.seconds_until_expiry(now)),
                        original_ttl: SignedDuration::from_secs(signature.original_ttl().into()),
                    }),
                }
            }
        }
        Ok((Sighting { keys, signatures }, untimely))
    }

    /// Remembers successes, so that no signature is verified twice.
    fn is_genuine(&mut self, key: &Dnskey, data: &[u8], signature: &[u8]) -> Result<bool> {
        let mut digest = Context::new(&SHA256);
        for part in [&key.public_key, data, signature] {
            digest.update(&part.len().to_ne_bytes());
            digest.update(part);
        }
        let mut fingerprint = [0; 32];
        fingerprint.copy_from_slice(digest.finish().as_ref());
        let (verified, now) = (&self.view.caches.verified, Now::read());
        if verified.get(&fingerprint, now).is_some() {
            return Ok(true);
        }
        self.budget.spend(Work::Signature)?;
        if check(key, data, signature).is_none() {
            return self
                .budget
                .spend(Work::FailedSignature)
                .map(|()| false)
                .map_err(|f| Failure { code: Code::Bogus, ..f });
        }
        verified.insert(fingerprint, (), now.lasting(u32::MAX));
        Ok(true)
    }
}

/// A legal RSA key that ring will not use.
pub(super) fn is_too_short(key: &Dnskey) -> bool {
    key.algorithm <= 10
        && key.rsa_parts().is_some_and(|(_, modulus)| (64..128).contains(&modulus.len()))
}

fn check(key: &Dnskey, data: &[u8], signature: &[u8]) -> Option<()> {
    let rsa = |parameters| {
        let unpadded = |number: &[u8]| {
            number.iter().copied().skip_while(|&byte| byte == 0).collect::<Vec<u8>>()
        };
        let (e, n) = key.rsa_parts()?;
        RsaPublicKeyComponents { n: unpadded(n), e: unpadded(e) }
            .verify(parameters, data, signature)
            .ok()
    };
    let ecdsa = |curve| {
        let uncompressed_point = [&[4], &*key.public_key].concat();
        UnparsedPublicKey::new(curve, uncompressed_point).verify(data, signature).ok()
    };
    match key.algorithm {
        5 | 7 => rsa(&algorithms::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY),
        8 => rsa(&algorithms::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
        10 => rsa(&algorithms::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY),
        13 => ecdsa(&algorithms::ECDSA_P256_SHA256_FIXED),
        14 => ecdsa(&algorithms::ECDSA_P384_SHA384_FIXED),
        15 => UnparsedPublicKey::new(&algorithms::ED25519, &key.public_key)
            .verify(data, signature)
            .ok(),
        _ => None,
    }
}
