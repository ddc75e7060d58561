//! DNSKEY and DS data (RFC 4034 §2 and §5), kept as bytes so that any algorithm can be held.

use std::fmt;

use data_encoding::{BASE64, HEXUPPER};
use hickory_proto::rr::Name;
use ring::digest;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Dnskey {
    pub flags: u16,
    pub algorithm: u8,
    pub public_key: Vec<u8>,
}

impl Dnskey {
    pub const ZONE: u16 = 0x0100;
    pub const REVOKE: u16 = 0x0080;
    pub const SEP: u16 = 0x0001;
    /// The only protocol that a valid key has (RFC 4034 §2.1.2).
    pub const PROTOCOL: u8 = 3;

    pub fn from_rdata(rdata: &[u8]) -> Option<Self> {
        let [high, low, Self::PROTOCOL, algorithm, ref public_key @ ..] = *rdata else {
            return None;
        };
        Some(Self {
            flags: u16::from_be_bytes([high, low]),
            algorithm,
            public_key: public_key.into(),
        })
    }

    pub fn rdata(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[Self::PROTOCOL, self.algorithm], &self.public_key]
            .concat()
    }

    /// RFC 4034 appendix B.
    pub fn key_tag(&self) -> u16 {
        let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
        let sum: u64 = self.rdata().chunks(2).map(word).sum();
        (sum + (sum >> 16 & 0xffff)) as u16
    }

    /// Whether we can check signatures of this algorithm.
    pub fn is_supported(algorithm: u8) -> bool {
        matches!(algorithm, 5 | 7 | 8 | 10 | 13..=15)
    }

    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// The key as it was before any revocation.
    pub fn unrevoked(&self) -> Self {
        Self { flags: self.flags & !Self::REVOKE, ..self.clone() }
    }

    /// The DS record for this key, or `None` if we lack the digest algorithm.
    pub fn ds(&self, zone: &Name, digest_type: u8) -> Option<Ds> {
        let mut context = digest::Context::new(Ds::algorithm_of(digest_type)?);
        for label in zone.iter() {
            context.update(&[label.len() as u8]);
            context.update(&label.to_ascii_lowercase());
        }
        context.update(&[0]);
        context.update(&self.rdata());
        let digest = context.finish().as_ref().to_vec();
        Some(Ds { key_tag: self.key_tag(), algorithm: self.algorithm, digest_type, digest })
    }

    /// The exponent and modulus, if the key has the layout of RFC 3110 §2.
    pub fn rsa_parts(&self) -> Option<(&[u8], &[u8])> {
        match self.public_key.as_slice() {
            [0, high, low, rest @ ..] => {
                rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())
            }
            [len, rest @ ..] => rest.split_at_checked((*len).into()),
            [] => None,
        }
    }
}

impl fmt::Display for Dnskey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = BASE64.encode(&self.public_key);
        write!(f, "{} {} {} {key}", self.flags, Self::PROTOCOL, self.algorithm)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Ds {
    pub key_tag: u16,
    pub algorithm: u8,
    pub digest_type: u8,
    pub digest: Vec<u8>,
}

impl Ds {
    pub const SHA1: u8 = 1;
    pub const SHA256: u8 = 2;

    pub fn from_rdata(rdata: &[u8]) -> Option<Self> {
        let [high, low, algorithm, digest_type, ref digest @ ..] = *rdata else { return None };
        let key_tag = u16::from_be_bytes([high, low]);
        Some(Self { key_tag, algorithm, digest_type, digest: digest.into() })
    }

    pub fn rdata(&self) -> Vec<u8> {
        [&self.key_tag.to_be_bytes()[..], &[self.algorithm, self.digest_type], &self.digest]
            .concat()
    }

    /// The length of a digest of this record's type, or `None` if we lack the algorithm.
    pub fn expected_len(&self) -> Option<usize> {
        Self::algorithm_of(self.digest_type).map(digest::Algorithm::output_len)
    }

    pub fn covers(&self, zone: &Name, key: &Dnskey) -> bool {
        self.algorithm == key.algorithm && key.ds(zone, self.digest_type).as_ref() == Some(self)
    }

    fn algorithm_of(digest_type: u8) -> Option<&'static digest::Algorithm> {
        match digest_type {
            Self::SHA1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            Self::SHA256 => Some(&digest::SHA256),
            4 => Some(&digest::SHA384),
            _ => None,
        }
    }
}

impl fmt::Display for Ds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digest = HEXUPPER.encode(&self.digest);
        write!(f, "{} {} {} {digest}", self.key_tag, self.algorithm, self.digest_type)
    }
}
