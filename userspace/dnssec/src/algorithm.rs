//! The signature algorithms (RFC 8624 §3.1).

use num_bigint::BigUint;
use ring::digest;
use ring::signature::{self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey};
use rootsentry_anchors::Dnskey;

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

    pub(crate) fn verifies(self, key: &Dnskey, data: &[u8], signature: &[u8]) -> bool {
        let ecdsa = |curve| {
            let uncompressed_point = [&[4], &*key.public_key].concat();
            UnparsedPublicKey::new(curve, uncompressed_point).verify(data, signature).is_ok()
        };
        match self {
            Self::RsaSha1 => RSA_SHA1.verifies(key, data, signature),
            Self::RsaSha256 => RSA_SHA256.verifies(key, data, signature),
            Self::RsaSha512 => RSA_SHA512.verifies(key, data, signature),
            Self::EcdsaP256Sha256 => ecdsa(&signature::ECDSA_P256_SHA256_FIXED),
            Self::EcdsaP384Sha384 => ecdsa(&signature::ECDSA_P384_SHA384_FIXED),
            Self::Ed25519 => UnparsedPublicKey::new(&signature::ED25519, &key.public_key)
                .verify(data, signature)
                .is_ok(),
        }
    }
}

struct Rsa {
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

impl Rsa {
    /// Moduli of these many bytes are legal (RFC 5702 §2), but ring will not use them.
    const SHORT_MODULUS: std::ops::Range<usize> = 64..128;
    /// A longer exponent would make a signature costly to check.
    const MAX_EXPONENT_LEN: usize = 5;

    fn verifies(&self, key: &Dnskey, data: &[u8], signature: &[u8]) -> bool {
        let Some((exponent, modulus)) = key.rsa_parts() else { return false };
        let key = RsaPublicKeyComponents { n: unpadded(modulus), e: unpadded(exponent) };
        if Self::SHORT_MODULUS.contains(&key.n.len()) {
            self.verifies_short(&key, data, signature)
        } else {
            key.verify(self.parameters, data, signature).is_ok()
        }
    }

    /// RFC 8017 §8.2.2. The whole block is built and compared, so that nothing in it is parsed.
    fn verifies_short(
        &self,
        key: &RsaPublicKeyComponents<&[u8]>,
        data: &[u8],
        signature: &[u8],
    ) -> bool {
        const MIN_PADDING: usize = 8;
        let digest = digest::digest(self.digest, data);
        let padding = key.n.len().saturating_sub(3 + self.prefix.len() + digest.as_ref().len());
        let block = [&[0, 1], &*vec![0xff; padding], &[0], self.prefix, digest.as_ref()].concat();
        let [modulus, exponent, number] = [key.n, key.e, signature].map(BigUint::from_bytes_be);
        padding >= MIN_PADDING
            && key.e.len() <= Self::MAX_EXPONENT_LEN
            && exponent >= BigUint::from(3_u8)
            && number < modulus
            && number.modpow(&exponent, &modulus) == BigUint::from_bytes_be(&block)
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
        let key = Dnskey { flags: 256, algorithm: 8, public_key };
        for (algorithm, signature) in [
            (
                Algorithm::RsaSha1,
                "Aw+r5ybXg8qRfG94rWS5Xr4/SgzrPx7P7tgFjTO2ha/egAB+OvIJX3AmMEjf4/nTGe6CCP\
             v1WG+QgCQ7IdmqjqaAADaGrZTUEXIzSbGFJXBLqA/MowBnnUrQRzM3BUjI",
            ),
            (
                Algorithm::RsaSha256,
                "XNrJJCjcTE5HiX3LnkRNKNEGQNiU4e6+qTDEaHvmuPFIzO1bDbz0cDH3Fn0G+LirEsaT4O\
             SKZrAHwHSrO81MIuPB27AOgvpoXXNJU+uZ8nkIjZkk4sP6u+WrHFhpefsd",
            ),
            (
                Algorithm::RsaSha512,
                "HheaZpB4OYz0c6nqwG5gnVg+doZlYwo/5aYlPVd5FYOsAubfHBN+JXBAAwidns0slrp2kL\
             1KL8edvMmMcjXXEFH4UB3XgSdEGQTjdJNhXZmrNqDEDRQ2+e7LSZGZq2W0",
            ),
        ] {
            assert!(algorithm.verifies(&key, b"signed", &decode(signature)), "{algorithm:?}");
            assert!(!algorithm.verifies(&key, b"altered", &decode(signature)), "{algorithm:?}");
        }
    }
}
