//! Zones' keys, and the DNSKEY and DS records made from them (RFC 4034 §2 and §5).

use std::collections::HashMap;

use ring::digest::{SHA256, digest};
use ring::signature::{Ed25519KeyPair, KeyPair};

use crate::dns::Name;

const ZONE_KEY: u16 = 0x0100;
const SECURE_ENTRY_POINT: u16 = 0x0001;
const PROTOCOL: u8 = 3;
const RSASHA256: u8 = 8;
/// Its signatures are deterministic, so a run can be repeated to the byte.
pub(super) const ED25519: u8 = 15;
const DIGEST_SHA256: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Role {
    KeySigning,
    ZoneSigning,
    Standby,
}

pub(super) struct Key {
    pub(super) pair: Ed25519KeyPair,
    pub(super) dnskey: Dnskey,
}

/// Derives each key from its zone, role and generation, when it is first wanted.
#[derive(Default)]
pub(super) struct Keyring(HashMap<(Name, Role, u32), Key>);

impl Keyring {
    pub(super) fn key(&mut self, apex: &Name, role: Role, generation: u32) -> &Key {
        // The trust anchor stays, so the root rolls only its zone-signing key.
        let generation = if apex.is_root() && role == Role::KeySigning { 0 } else { generation };
        self.0.entry((apex.clone(), role, generation)).or_insert_with(|| {
            let seed = digest(&SHA256, format!("{apex} {role:?} {generation}").as_bytes());
            let pair = Ed25519KeyPair::from_seed_unchecked(seed.as_ref()).expect("32 bytes");
            let sep = if role == Role::ZoneSigning { 0 } else { SECURE_ENTRY_POINT };
            let public_key = pair.public_key().as_ref().into();
            Key { dnskey: Dnskey { flags: ZONE_KEY | sep, algorithm: ED25519, public_key }, pair }
        })
    }
}

#[derive(Clone)]
pub(crate) struct Dnskey {
    pub(crate) flags: u16,
    pub(crate) algorithm: u8,
    pub(crate) public_key: Vec<u8>,
}

impl Dnskey {
    /// It never signs, so any odd number of the right length will do for a modulus.
    pub(super) fn rsa768() -> Self {
        let exponent = [3, 0x01, 0x00, 0x01];
        let public_key = [&exponent[..], &[0xc5; 96]].concat();
        Self { flags: ZONE_KEY | SECURE_ENTRY_POINT, algorithm: RSASHA256, public_key }
    }

    pub(super) fn rdata(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[PROTOCOL, self.algorithm], &self.public_key].concat()
    }

    /// RFC 4034 appendix B.
    pub(super) fn key_tag(&self) -> u16 {
        let weights = [0x100, 1].into_iter().cycle();
        let bytes = self.rdata().into_iter().map(u32::from);
        let sum: u32 = bytes.zip(weights).map(|(byte, weight)| byte * weight).sum();
        (sum + (sum >> 16)) as u16
    }

    pub(super) fn ds_rdata(&self, apex: &Name) -> Vec<u8> {
        let hash = digest(&SHA256, &[apex.wire(), self.rdata()].concat());
        [&self.key_tag().to_be_bytes(), &[self.algorithm, DIGEST_SHA256], hash.as_ref()].concat()
    }
}
