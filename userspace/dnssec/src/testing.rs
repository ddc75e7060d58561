//! Signed records for unit tests and fuzz targets. Bad input panics.
//!
//! This signer shares the validator's canonical form. The simulated internet and the end-to-end
//! tests have signers that do not.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE32_DNSSEC;
use hickory_proto::dnssec::Nsec3HashAlgorithm;
use hickory_proto::rr::{Name, RecordType};
use ring::signature::{Ed25519KeyPair, KeyPair};
use rootsentry_anchors::{Anchor, Dnskey, Material};

use crate::rrsig::Rrsig;
use crate::{
    Budget, Cut, Denial, Error, Fingerprint, Now, Question, Rrset, SignatureMemo, Step, Trust,
    Validated, VerifiedSignature, Verifier, ZoneKeys, names,
};

/// The wall clock of [`now`], in seconds.
pub const NOW: u32 = 1_800_000_000;
pub const DAY: u32 = 86_400;

pub fn now() -> Now {
    after(0)
}

pub fn after(seconds: u32) -> Now {
    Now::new(Duration::from_secs(seconds.into()), Duration::from_secs((NOW + seconds).into()))
}

/// Understands `\000`, for the names of compact denials.
pub fn name(text: &str) -> Name {
    let text = text.replace("\\000", "\0");
    Name::from_labels(text.split('.').filter(|label| !label.is_empty()).map(str::as_bytes))
        .expect("a name")
}

pub fn question(owner: &str, qtype: RecordType) -> Question {
    Question { name: name(owner), qtype }
}

pub fn rrset(owner: &str, record_type: RecordType, data: &[u8]) -> Rrset {
    Rrset::single(name(owner), record_type, DAY, data.into())
}

pub fn a(owner: &str) -> Rrset {
    rrset(owner, RecordType::A, &[192, 0, 2, 1])
}

pub fn soa(zone: &str) -> Rrset {
    rrset(zone, RecordType::SOA, &[&[0; 18][..], &DAY.to_be_bytes()].concat())
}

pub fn nsec(owner: &str, next: &str, types: &[RecordType]) -> Rrset {
    let mut data = Vec::new();
    names::write(&name(next), &mut data);
    data.extend(bitmap(types));
    rrset(owner, RecordType::NSEC, &data)
}

/// A wildcard's records, as a server gives them for `owner`.
pub fn expanded(wildcard: Rrset, owner: &str) -> Rrset {
    Rrset { name: name(owner), ..wildcard }
}

/// The step that gives `rrset` to the question for it.
pub fn answer(rrset: Rrset, nsecs: impl IntoIterator<Item = Rrset>) -> Step {
    let question = Question::new(&rrset.name, rrset.record_type);
    let nsecs = nsecs.into_iter().map(Arc::new);
    Step::from_records(&question, [Arc::new(rrset)].iter(), nsecs, now()).expect("an answer")
}

/// Runs `check` at [`now`], with a whole budget.
pub fn verifier<T>(check: impl FnOnce(&mut Verifier<'_>) -> T) -> T {
    struct NoMemo;
    impl SignatureMemo for NoMemo {
        fn recall(&self, _: &Fingerprint) -> Option<VerifiedSignature> {
            None
        }
        fn keep(&self, _: Fingerprint, _: VerifiedSignature) {}
    }
    check(&mut Verifier { now: now(), budget: &mut Budget::default(), memo: &NoMemo })
}

/// For types below 256.
fn bitmap(types: &[RecordType]) -> Vec<u8> {
    let mut bits = [0; 32];
    for number in types.iter().map(|&record_type| usize::from(u16::from(record_type))) {
        bits[number / 8] |= 0x80 >> (number % 8);
    }
    [&[0, 32][..], &bits].concat()
}

/// A zone with one Ed25519 key.
pub struct Signer {
    zone: String,
    pair: Ed25519KeyPair,
    pub dnskey: Dnskey,
}

impl Signer {
    pub fn new(zone: &str) -> Self {
        Self::with_seed(zone, 1)
    }

    pub fn with_seed(zone: &str, seed: u8) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).expect("a seed of 32 bytes");
        let public_key = pair.public_key().as_ref().into();
        let dnskey = Dnskey { flags: Dnskey::ZONE | Dnskey::SEP, algorithm: 15, public_key };
        Self { zone: zone.into(), pair, dnskey }
    }

    /// Adds a signature that is valid from a day before [`now`] until ten days after.
    pub fn sign(&self, rrset: Rrset) -> Rrset {
        self.sign_with(rrset, |_| {})
    }

    pub(crate) fn sign_with(&self, mut rrset: Rrset, edit: impl FnOnce(&mut Rrsig<'_>)) -> Rrset {
        let mut rrsig = Rrsig {
            type_covered: rrset.record_type,
            algorithm: self.dnskey.algorithm,
            labels: rrset.name.num_labels(),
            original_ttl: rrset.ttl,
            expiration: NOW + 10 * DAY,
            inception: NOW - DAY,
            key_tag: self.dnskey.key_tag(),
            signer: name(&self.zone),
            signature: &[],
        };
        edit(&mut rrsig);
        let signature = self.pair.sign(&rrsig.signed_data(&rrset));
        rrset.signatures.push([&rrsig.header(), signature.as_ref()].concat().into());
        rrset
    }

    /// Anchors this zone alone.
    pub fn trust(&self) -> Trust {
        let anchor = Anchor::new(name(&self.zone), Material::Key(self.dnskey.clone()));
        Trust { anchors: Arc::new([anchor].into_iter().collect()), insecure: Vec::new() }
    }

    pub fn keys(&self) -> ZoneKeys {
        let Some(Ok(Cut::Signed(entry_points))) = self.trust().cut_at(&name(&self.zone), now())
        else {
            panic!("the zone is anchored");
        };
        let step =
            answer(self.sign(rrset(&self.zone, RecordType::DNSKEY, &self.dnskey.rdata())), []);
        verifier(|verifier| verifier.validate_dnskeys(&step, &entry_points)).expect("good keys").1
    }

    pub fn validate(&self, step: &Step) -> Result<Validated, Error> {
        verifier(|verifier| verifier.validate(step, &self.keys()))
    }

    /// A denial with the zone's signed SOA.
    pub fn denial(
        &self,
        owner: &str,
        qtype: RecordType,
        denial: Denial,
        nsecs: impl IntoIterator<Item = Rrset>,
    ) -> Step {
        let soa = self.sign(soa(&self.zone)).into();
        let nsecs = nsecs.into_iter().map(Arc::new);
        Step::from_denial(&question(owner, qtype), denial, Some(&soa), nsecs, now())
    }

    /// `names` are in canonical order. Those with no types are empty non-terminals.
    pub fn nsec_chain(&self, names: &[(&str, &[RecordType])]) -> Vec<Rrset> {
        let owners = || names.iter().filter(|(_, types)| !types.is_empty());
        let links = owners().zip(owners().cycle().skip(1));
        links.map(|((owner, types), (next, _))| self.sign(nsec(owner, next, types))).collect()
    }

    pub fn nsec3_chain(
        &self,
        names: &[(&str, &[RecordType])],
        iterations: u16,
        opt_out: bool,
    ) -> Vec<Rrset> {
        let hash =
            |owner| Nsec3HashAlgorithm::SHA1.hash(&[], &name(owner), iterations).expect("a hash");
        let hashed: BTreeMap<Vec<u8>, _> =
            names.iter().map(|(owner, types)| (hash(owner).as_ref().into(), *types)).collect();
        let [high, low] = iterations.to_be_bytes();
        let fixed = [1, opt_out.into(), high, low, 0, 20];
        let links = hashed.iter().zip(hashed.keys().cycle().skip(1));
        let records = links.map(|((owner, types), next)| {
            let owner = format!("{}.{}", BASE32_DNSSEC.encode(owner), self.zone);
            self.sign(rrset(
                &owner,
                RecordType::NSEC3,
                &[&fixed[..], next, &bitmap(types)].concat(),
            ))
        });
        records.collect()
    }
}
