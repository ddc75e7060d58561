//! Makes RRSIG records, as they are needed (RFC 4034 §3.1).

use std::collections::HashMap;

use ring::signature::Signature;

use super::Zone;
use super::keys::{Dnskey, ED25519, Keyring, Role};
use crate::dns::{Name, Record, Rrset, Time, Type};
use crate::scenario::ZoneSpec;

/// When the signatures that a zone serves at `now` were made.
fn inception(zone: &ZoneSpec, now: Time) -> Time {
    match zone.clock_ahead {
        Some(seconds) => now.saturating_add(seconds),
        None => now - now % (zone.validity / 2),
    }
}

/// When the signatures that a zone serves at `now` expire.
pub(crate) fn expiration(zone: &ZoneSpec, now: Time) -> Time {
    inception(zone, now).saturating_add(zone.validity)
}

#[derive(Default)]
pub(crate) struct Signer {
    pub(super) keyring: Keyring,
    /// By the data that was signed, which names the key.
    signatures: HashMap<Vec<u8>, Signature>,
}

impl Signer {
    pub(crate) fn trust_anchor(&mut self) -> Dnskey {
        self.keyring.key(&Name::ROOT, Role::KeySigning, 0).dnskey.clone()
    }

    /// `None` if the zone is not signed.
    pub(crate) fn sign(&mut self, zone: &Zone, rrset: &Rrset, now: Time) -> Option<Record> {
        let Rrset { owner, rtype, ttl, .. } = rrset;
        let role = if *rtype == Type::DNSKEY { Role::KeySigning } else { Role::ZoneSigning };
        let key = self.keyring.key(zone.apex(), role, zone.signing_generation?);
        let labels = owner.depth() - usize::from(owner.is_wildcard());

        let mut rdata = rtype.0.to_be_bytes().to_vec();
        rdata.extend([ED25519, labels as u8]);
        rdata.extend(ttl.to_be_bytes());
        rdata.extend(expiration(&zone.spec, now).to_be_bytes());
        rdata.extend(inception(&zone.spec, now).to_be_bytes());
        rdata.extend(key.dnskey.key_tag().to_be_bytes());
        rdata.extend(zone.apex().wire());

        let mut records: Vec<Record> = rrset.records().collect();
        records.sort_by(|a, b| a.rdata.cmp(&b.rdata));
        let mut signed = rdata.clone();
        for record in records {
            record.write(&mut signed);
        }
        let signature =
            self.signatures.entry(signed).or_insert_with_key(|data| key.pair.sign(data));
        rdata.extend(signature.as_ref());
        Some(Record { owner: owner.clone(), rtype: Type::RRSIG, ttl: *ttl, rdata })
    }
}
