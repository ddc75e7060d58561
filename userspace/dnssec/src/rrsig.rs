//! The RRSIG record (RFC 4034 §3).

use hickory_proto::rr::{DNSClass, Name, RecordType};
use hickory_proto::serialize::binary::BinDecoder;

use crate::error::Result;
use crate::keys::TaggedKey;
use crate::{Error, InfoCode, Now, Rrset, names, rdata};

#[derive(Clone, Debug)]
pub(crate) struct Rrsig<'a> {
    pub(crate) type_covered: RecordType,
    pub(crate) algorithm: u8,
    pub(crate) labels: u8,
    pub(crate) original_ttl: u32,
    pub(crate) expiration: u32,
    pub(crate) inception: u32,
    pub(crate) key_tag: u16,
    pub(crate) signer: Name,
    pub(crate) signature: &'a [u8],
}

impl<'a> Rrsig<'a> {
    pub(crate) fn parse(data: &'a [u8]) -> Option<Self> {
        const FIXED_LEN: usize = 18;
        let (fixed, rest) = data.split_at_checked(FIXED_LEN)?;
        let (signer, signature) = names::read(rest)?;
        let mut fixed = BinDecoder::new(fixed);
        Some(Self {
            type_covered: fixed.read_u16().ok()?.unverified().into(),
            algorithm: fixed.read_u8().ok()?.unverified(),
            labels: fixed.read_u8().ok()?.unverified(),
            original_ttl: fixed.read_u32().ok()?.unverified(),
            expiration: fixed.read_u32().ok()?.unverified(),
            inception: fixed.read_u32().ok()?.unverified(),
            key_tag: fixed.read_u16().ok()?.unverified(),
            signer,
            signature,
        })
    }

    /// The record's data, up to the signature.
    pub(crate) fn header(&self) -> Vec<u8> {
        let mut header = Vec::with_capacity(256);
        header.extend(u16::from(self.type_covered).to_be_bytes());
        header.extend([self.algorithm, self.labels]);
        header.extend(self.original_ttl.to_be_bytes());
        header.extend(self.expiration.to_be_bytes());
        header.extend(self.inception.to_be_bytes());
        header.extend(self.key_tag.to_be_bytes());
        names::write(&self.signer, &mut header);
        header
    }

    /// Times are compared as serial numbers (RFC 4034 §3.1.5).
    pub(crate) fn seconds_until_expiration(&self, now: Now) -> i64 {
        self.expiration.wrapping_sub(now.serial()).cast_signed().into()
    }

    pub(crate) fn seconds_since_inception(&self, now: Now) -> i64 {
        now.serial().wrapping_sub(self.inception).cast_signed().into()
    }

    /// The inception may be `skew` seconds ahead.
    pub(crate) fn check_period(&self, rrset: &Rrset, now: Now, skew: i64) -> Result<()> {
        let (code, problem) = if self.seconds_since_inception(now) < -skew {
            (InfoCode::SignatureNotYetValid, "is not valid yet")
        } else if self.seconds_until_expiration(now) < 0 {
            (InfoCode::SignatureExpired, "has expired")
        } else {
            return Ok(());
        };
        // The root is never late with its signatures.
        let advice =
            if self.signer.is_root() { "; this resolver's clock is probably wrong" } else { "" };
        Err(Error::bogus(code, format!("the signature of {rrset} {problem}{advice}")))
    }

    pub(crate) fn may_be_by(&self, key: &TaggedKey) -> bool {
        self.key_tag == key.tag && self.algorithm == key.dnskey.algorithm
    }

    /// Whether `zone` could have made this signature over `rrset` (RFC 4035 §5.3.1).
    pub(crate) fn fits(&self, rrset: &Rrset, zone: &Name) -> bool {
        let owner = &rrset.name;
        let is_in_place = match rrset.record_type {
            RecordType::SOA => owner == zone,
            RecordType::DS => names::is_below(owner, zone),
            _ => zone.zone_of(owner),
        };
        // These would be of use to a forger at any name (RFC 4592 §4).
        let is_never_expanded = matches!(
            rrset.record_type,
            RecordType::SOA | RecordType::DNSKEY | RecordType::DS | RecordType::DNAME
        );
        names::are_equal(&self.signer, zone)
            && self.type_covered == rrset.record_type
            && is_in_place
            && (names::depth(zone)..=names::depth(owner)).contains(&self.labels.into())
            && !(is_never_expanded && self.wildcard_depth(owner).is_some())
    }

    /// The labels of the wildcard's parent, if the signer says that it signed a wildcard.
    pub(crate) fn wildcard_depth(&self, owner: &Name) -> Option<usize> {
        (self.labels < owner.num_labels()).then_some(self.labels.into())
    }

    /// RFC 4034 §3.1.8.1.
    pub(crate) fn signed_data(&self, rrset: &Rrset) -> Vec<u8> {
        let mut prefix = Vec::with_capacity(rrset.name.len() + 10);
        match self.wildcard_depth(&rrset.name) {
            Some(labels) => names::write(&names::wildcard_at(&rrset.name, labels), &mut prefix),
            None => names::write(&rrset.name, &mut prefix),
        }
        prefix.extend(u16::from(rrset.record_type).to_be_bytes());
        prefix.extend(u16::from(DNSClass::IN).to_be_bytes());
        prefix.extend(self.original_ttl.to_be_bytes());

        let mut records: Vec<Vec<u8>> =
            rrset.data.iter().map(|data| rdata::canonical(rrset.record_type, data)).collect();
        records.sort_unstable();
        records.dedup();

        let mut signed = self.header();
        for record in records {
            signed.extend(&prefix);
            signed.extend((record.len() as u16).to_be_bytes());
            signed.extend(record);
        }
        signed
    }
}
