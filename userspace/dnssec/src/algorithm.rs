//! The signature algorithms (RFC 8624 §3.1).

use num_bigint::BigUint;
use ring::digest;
use ring::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use rootsentry_anchors::Dnskey;

use crate::{ALLOCATION_OVERHEAD, HeapSize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm {
    RsaSha1,
    RsaSha256,
    RsaSha512,
    EcdsaP256Sha256,
    EcdsaP384Sha384,
    Ed25519,
}

impl Algorithm {
    pub(crate) fn from_number(number: u8) -> Option<Self> {
        Some(match number {
            // 7 differs from 5 only in announcing NSEC3 (RFC 5155 §2).
            5 | 7 => Self::RsaSha1,
            8 => Self::RsaSha256,
            10 => Self::RsaSha512,
            13 => Self::EcdsaP256Sha256,
            14 => Self::EcdsaP384Sha384,
            15 => Self::Ed25519,
            _ => return None,
        })
    }
}

/// A DNSKEY's key, parsed as far as ring allows. That has no way to keep a key in its inner form.
#[derive(Debug)]
pub(crate) enum PublicKey {
    /// ECDSA or Ed25519, with the point as ring takes it.
    Curve(&'static dyn VerificationAlgorithm, Box<[u8]>),
    Rsa(&'static Rsa, RsaPublicKeyComponents<Box<[u8]>>),
    ShortRsa(&'static Rsa, ShortRsaKey),
}

impl PublicKey {
    /// `None` if no signature by this key could be accepted.
    pub(crate) fn parse(dnskey: &Dnskey) -> Option<Self> {
        let key = &*dnskey.public_key;
        let uncompressed_point = || [&[4], key].concat().into();
        match Algorithm::from_number(dnskey.algorithm)? {
            Algorithm::RsaSha1 => Self::rsa(&RSA_SHA1, dnskey),
            Algorithm::RsaSha256 => Self::rsa(&RSA_SHA256, dnskey),
            Algorithm::RsaSha512 => Self::rsa(&RSA_SHA512, dnskey),
            Algorithm::EcdsaP256Sha256 => {
                Some(Self::Curve(&signature::ECDSA_P256_SHA256_FIXED, uncompressed_point()))
            }
            Algorithm::EcdsaP384Sha384 => {
                Some(Self::Curve(&signature::ECDSA_P384_SHA384_FIXED, uncompressed_point()))
            }
            Algorithm::Ed25519 => Some(Self::Curve(&signature::ED25519, key.into())),
        }
    }

    fn rsa(scheme: &'static Rsa, dnskey: &Dnskey) -> Option<Self> {
        let (exponent, modulus) = dnskey.rsa_parts()?;
        let (e, n) = (unpadded(exponent), unpadded(modulus));
        Some(if ShortRsaKey::MODULUS_LEN.contains(&n.len()) {
            Self::ShortRsa(scheme, ShortRsaKey::new(n, e)?)
        } else {
            Self::Rsa(scheme, RsaPublicKeyComponents { n: n.into(), e: e.into() })
        })
    }

    pub(crate) fn verifies(&self, data: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Curve(curve, point) => {
                UnparsedPublicKey::new(*curve, point).verify(data, signature).is_ok()
            }
            Self::Rsa(scheme, key) => key.verify(scheme.parameters, data, signature).is_ok(),
            Self::ShortRsa(scheme, key) => key.verifies(scheme, data, signature),
        }
    }
}

impl HeapSize for PublicKey {
    fn heap_size(&self) -> usize {
        match self {
            Self::Curve(_, point) => point.heap_size(),
            Self::Rsa(_, key) => key.n.heap_size() + key.e.heap_size(),
            Self::ShortRsa(..) => ShortRsaKey::MODULUS_LEN.end + 2 * ALLOCATION_OVERHEAD,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Rsa {
    parameters: &'static RsaParameters,
    digest: &'static digest::Algorithm,
    /// What precedes the digest in the signed block (RFC 3110 §3, RFC 5702 §3).
    prefix: &'static [u8],
}

static RSA_SHA1: Rsa = Rsa {
    parameters: &signature::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY,
    digest: &digest::SHA1_FOR_LEGACY_USE_ONLY,
    prefix: b"\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
};
static RSA_SHA256: Rsa = Rsa {
    parameters: &signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY,
    digest: &digest::SHA256,
    prefix: b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
};
static RSA_SHA512: Rsa = Rsa {
    parameters: &signature::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY,
    digest: &digest::SHA512,
    prefix: b"\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
};

#[derive(Debug)]
pub(crate) struct ShortRsaKey {
    modulus: BigUint,
    exponent: BigUint,
}

impl ShortRsaKey {
    /// Moduli of these many bytes are legal (RFC 5702 §2), but ring will not use them.
    const MODULUS_LEN: std::ops::Range<usize> = 64..128;
    /// A longer exponent would make a signature costly to check.
    const MAX_EXPONENT_LEN: usize = 5;

    fn new(modulus: &[u8], exponent: &[u8]) -> Option<Self> {
        (exponent.len() <= Self::MAX_EXPONENT_LEN).then_some(())?;
        let [modulus, exponent] = [modulus, exponent].map(BigUint::from_bytes_be);
        (exponent >= BigUint::from(3_u8)).then_some(Self { modulus, exponent })
    }

    /// RFC 8017 §8.2.2. The whole block is built and compared, so that nothing in it is parsed.
    fn verifies(&self, scheme: &Rsa, data: &[u8], signature: &[u8]) -> bool {
        const MIN_PADDING: usize = 8;
        let Self { modulus, exponent } = self;
        let digest = digest::digest(scheme.digest, data);
        let len = modulus.bits().div_ceil(8) as usize;
        let padding = len.saturating_sub(3 + scheme.prefix.len() + digest.as_ref().len());
        let block = [&[0, 1], &*vec![0xff; padding], &[0], scheme.prefix, digest.as_ref()].concat();
        let number = BigUint::from_bytes_be(signature);
        padding >= MIN_PADDING
            && number < *modulus
            && number.modpow(exponent, modulus) == BigUint::from_bytes_be(&block)
    }
}

fn unpadded(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

#[cfg(test)]
mod tests {
    use data_encoding::BASE64;

    use super::*;

    #[test]
    fn anchors_and_signatures_support_the_same_algorithms() {
        assert!((0..=255).all(|n| Algorithm::from_number(n).is_some() == Dnskey::is_supported(n)));
    }

    /// The key has 768 bits, and OpenSSL made the signatures.
    #[test]
    fn a_short_rsa_key_is_checked_with_each_digest() {
        let decode = |text: &str| BASE64.decode(text.as_bytes()).unwrap();
        let public_key = decode(
            "AwEAAcftwDSlYx40XhUPz0JL81htb8VS0OKBUyrdC0stMdaHLJAPZy/VhGhuBxu1jsMMAa\
             VsKajyvhmIljZB57TzEGyVegz7kYB4oHB+4ZsLNm1+I8rNyQJtoA6xRpViTE2IjQ==",
        );
        for (algorithm, signature) in [
            (
                5,
                "Aw+r5ybXg8qRfG94rWS5Xr4/SgzrPx7P7tgFjTO2ha/egAB+OvIJX3AmMEjf4/nTGe6CCP\
             v1WG+QgCQ7IdmqjqaAADaGrZTUEXIzSbGFJXBLqA/MowBnnUrQRzM3BUjI",
            ),
            (
                8,
                "XNrJJCjcTE5HiX3LnkRNKNEGQNiU4e6+qTDEaHvmuPFIzO1bDbz0cDH3Fn0G+LirEsaT4O\
             SKZrAHwHSrO81MIuPB27AOgvpoXXNJU+uZ8nkIjZkk4sP6u+WrHFhpefsd",
            ),
            (
                10,
                "HheaZpB4OYz0c6nqwG5gnVg+doZlYwo/5aYlPVd5FYOsAubfHBN+JXBAAwidns0slrp2kL\
             1KL8edvMmMcjXXEFH4UB3XgSdEGQTjdJNhXZmrNqDEDRQ2+e7LSZGZq2W0",
            ),
        ] {
            let dnskey = Dnskey { flags: 256, algorithm, public_key: public_key.clone() };
            let key = PublicKey::parse(&dnskey).unwrap();
            assert!(key.verifies(b"signed", &decode(signature)), "{algorithm}");
            assert!(!key.verifies(b"altered", &decode(signature)), "{algorithm}");
        }
    }
}
