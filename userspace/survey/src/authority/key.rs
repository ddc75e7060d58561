//! An ECDSA P-256 key that signs a whole zone.

use anyhow::{Result, anyhow};
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, DS};
use hickory_proto::dnssec::{Algorithm, DigestType, PublicKeyBuf};
use hickory_proto::rr::{Name, RData};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair};
use rootsentry_anchors::{Dnskey, Ds};

pub(super) const ALGORITHM: Algorithm = Algorithm::ECDSAP256SHA256;

pub struct Key {
    pair: EcdsaKeyPair,
    pkcs8: Vec<u8>,
    public: Dnskey,
}

impl Key {
    pub fn generate() -> Result<Self> {
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&P256, &SystemRandom::new());
        Self::from_pkcs8(pkcs8.map_err(|_| anyhow!("the system gave no random numbers"))?.as_ref())
    }

    pub fn from_pkcs8(pkcs8: &[u8]) -> Result<Self> {
        let pair = EcdsaKeyPair::from_pkcs8(&P256, pkcs8, &SystemRandom::new())
            .map_err(|problem| anyhow!("it is not an ECDSA P-256 key ({problem})"))?;
        // RFC 6605 §4 leaves out the byte that marks an uncompressed point.
        let public_key = pair.public_key().as_ref()[1..].to_vec();
        let public =
            Dnskey { flags: Dnskey::ZONE | Dnskey::SEP, algorithm: ALGORITHM.into(), public_key };
        Ok(Self { pair, pkcs8: pkcs8.into(), public })
    }

    /// The same key with the REVOKE bit, and so with another tag (RFC 5011 §3).
    pub fn revoked(&self) -> Result<Self> {
        let mut key = Self::from_pkcs8(&self.pkcs8)?;
        key.public.flags |= Dnskey::REVOKE;
        Ok(key)
    }

    pub fn pkcs8(&self) -> &[u8] {
        &self.pkcs8
    }

    pub fn tag(&self) -> u16 {
        self.public.key_tag()
    }

    fn ds(&self, zone: &Name) -> Ds {
        self.public.ds(zone, Ds::SHA256).expect("SHA-256 is supported")
    }

    /// The DS record, as a line of a zone file.
    pub fn ds_line(&self, zone: &Name) -> String {
        format!("{} IN DS {}", zone.to_ascii(), self.ds(zone))
    }

    pub(super) fn ds_data(&self, zone: &Name) -> RData {
        RData::DNSSEC(DNSSECRData::DS(DS::new(
            self.tag(),
            ALGORITHM,
            DigestType::SHA256,
            self.ds(zone).digest,
        )))
    }

    pub(super) fn dnskey_data(&self) -> RData {
        let public_key = PublicKeyBuf::new(self.public.public_key.clone(), ALGORITHM);
        RData::DNSSEC(DNSSECRData::DNSKEY(DNSKEY::with_flags(self.public.flags, public_key)))
    }

    pub(super) fn sign(&self, data: &[u8]) -> Result<Vec<u8>> {
        let signature = self.pair.sign(&SystemRandom::new(), data);
        Ok(signature.map_err(|_| anyhow!("the system gave no random numbers"))?.as_ref().into())
    }
}
