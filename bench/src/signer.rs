//! Writes large zones, and signs them with ECDSA P-256 several times as fast as ldns does.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Result, anyhow};
use data_encoding::HEXLOWER;
use ring::digest::{SHA256, digest};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair};
use rootsentry_lab::Zone;
use rootsentry_sentinel::dns::TYPE_A;

use crate::authority::Authority;

const NS: u16 = 2;
const SOA: u16 = 6;
const RRSIG: u16 = 46;
const NSEC: u16 = 47;
const DNSKEY: u16 = 48;

const TTL: u32 = 3600;
const ALGORITHM: u8 = 13;
/// The starts of 2020 and 2037, as for the lab's other zones.
const INCEPTION: u32 = 1_577_836_800;
const EXPIRATION: u32 = 2_114_380_800;

/// A zone of the [`Authority`], with no delegation or wildcard. Names are in lower case.
pub(crate) struct Draft {
    apex: String,
    /// By labels from the right, which is the canonical order (RFC 4034 §6.1).
    nodes: BTreeMap<Vec<String>, RrSets>,
}

type RrSets = BTreeMap<u16, Vec<Vec<u8>>>;

impl Draft {
    pub(crate) fn new(apex: &str) -> Self {
        let mut draft = Self { apex: apex.into(), nodes: BTreeMap::new() };
        let server = format!("ns.{apex}");
        let timers = [1, 3600, 600, 86400, TTL].map(u32::to_be_bytes).concat();
        draft.add(apex, SOA, [wire(&server), wire(&format!("hostmaster.{apex}")), timers].concat());
        draft.add(apex, NS, wire(&server));
        draft.add(&server, TYPE_A, Authority::ADDRESS.octets().into());
        draft
    }

    pub(crate) fn add(&mut self, owner: &str, rtype: u16, rdata: Vec<u8>) {
        let labels = owner.split_terminator('.').rev().map(String::from).collect();
        self.nodes.entry(labels).or_default().entry(rtype).or_default().push(rdata);
    }

    pub(crate) fn finish(mut self, is_signed: bool) -> Result<Zone> {
        let signer = is_signed.then(|| Signer::generate(&self.apex)).transpose()?;
        if let Some(signer) = &signer {
            self.add(&signer.zone, DNSKEY, signer.dnskey.clone());
        }
        let owner = |labels: &Vec<String>| labels.iter().rev().map(|l| l.clone() + ".").collect();
        let owners: Vec<String> = self.nodes.keys().map(owner).collect();
        let mut text = format!("$TTL {TTL}\n");
        for (at, (owner, mut rrsets)) in owners.iter().zip(self.nodes.into_values()).enumerate() {
            if is_signed {
                let next = wire(&owners[(at + 1) % owners.len()]);
                let types = bitmap(rrsets.keys().copied().chain([RRSIG, NSEC]));
                rrsets.insert(NSEC, vec![[next, types].concat()]);
            }
            let mut rrsets: Vec<_> = rrsets.into_iter().collect();
            rrsets.sort_by_key(|(rtype, _)| *rtype != SOA);
            for (rtype, mut rrset) in rrsets {
                rrset.sort();
                rrset.iter().try_for_each(|rdata| write_record(&mut text, owner, rtype, rdata))?;
                if let Some(signer) = &signer {
                    write_record(&mut text, owner, RRSIG, &signer.sign(owner, rtype, &rrset)?)?;
                }
            }
        }
        Ok(Zone { name: self.apex, text, ds: signer.map(|key| key.ds()).unwrap_or_default() })
    }
}

/// In the generic form of RFC 3597 §5.
fn write_record(text: &mut String, owner: &str, rtype: u16, rdata: &[u8]) -> std::fmt::Result {
    writeln!(text, "{owner} TYPE{rtype} \\# {} {}", rdata.len(), HEXLOWER.encode(rdata))
}

pub(crate) fn wire(name: &str) -> Vec<u8> {
    name.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())).collect()
}

/// RFC 4034 §4.1.2, for types below 256.
fn bitmap(types: impl Iterator<Item = u16>) -> Vec<u8> {
    let mut bits = Vec::new();
    for rtype in types.map(usize::from) {
        bits.resize(bits.len().max(rtype / 8 + 1), 0);
        bits[rtype / 8] |= 0x80 >> (rtype % 8);
    }
    [vec![0, bits.len() as u8], bits].concat()
}

struct Signer {
    zone: String,
    pair: EcdsaKeyPair,
    dnskey: Vec<u8>,
    tag: u16,
}

impl Signer {
    fn generate(zone: &str) -> Result<Self> {
        let random = SystemRandom::new();
        let pair = EcdsaKeyPair::generate_pkcs8(&P256, &random)
            .ok()
            .and_then(|key| EcdsaKeyPair::from_pkcs8(&P256, key.as_ref(), &random).ok())
            .ok_or_else(|| anyhow!("cannot make a key for {zone}"))?;
        let dnskey = [&[1, 1, 3, ALGORITHM], &pair.public_key().as_ref()[1..]].concat();
        // RFC 4034 appendix B.
        let sum: u32 = dnskey.chunks(2).map(|two| u32::from(two[0]) << 8 | u32::from(two[1])).sum();
        Ok(Self { zone: zone.into(), pair, dnskey, tag: (sum + (sum >> 16)) as u16 })
    }

    fn ds(&self) -> String {
        let hash = digest(&SHA256, &[wire(&self.zone), self.dnskey.clone()].concat());
        format!("{} DS {} {ALGORITHM} 2 {}\n", self.zone, self.tag, HEXLOWER.encode(hash.as_ref()))
    }

    /// The RRSIG's data for a sorted RRset (RFC 4034 §3.1.8.1).
    fn sign(&self, owner: &str, rtype: u16, rrset: &[Vec<u8>]) -> Result<Vec<u8>> {
        let mut rrsig = Vec::from(rtype.to_be_bytes());
        rrsig.extend([ALGORITHM, owner.matches('.').count() as u8]);
        rrsig.extend([TTL, EXPIRATION, INCEPTION].into_iter().flat_map(u32::to_be_bytes));
        rrsig.extend(self.tag.to_be_bytes());
        rrsig.extend(wire(&self.zone));
        let mut signed = rrsig.clone();
        for rdata in rrset {
            signed.extend(wire(owner));
            signed.extend([rtype, 1].into_iter().flat_map(u16::to_be_bytes));
            signed.extend(TTL.to_be_bytes());
            signed.extend((rdata.len() as u16).to_be_bytes());
            signed.extend(rdata);
        }
        let signature = self.pair.sign(&SystemRandom::new(), &signed);
        rrsig.extend(signature.map_err(|_| anyhow!("cannot sign {owner}"))?.as_ref());
        Ok(rrsig)
    }
}
