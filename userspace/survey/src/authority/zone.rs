//! Builds and signs zones, with NSEC.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use anyhow::{Context, Result};
use data_encoding::BASE64;
use hickory_proto::dnssec::TBS;
use hickory_proto::dnssec::rdata::{DNSSECRData, NSEC, RRSIG, SigInput};
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType, SerialNumber};
use jiff::{SignedDuration, Timestamp};

use super::key::{ALGORITHM, Key};

const TTL: u32 = 3600;
/// Short, so that what a resolver has cached hides little from a measurement.
const TEST_TTL: u32 = 60;
/// For validators whose clocks are slow.
const BACKDATING: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Default)]
pub(super) struct Rrset {
    pub(super) records: Vec<Record>,
    pub(super) signatures: Vec<Record>,
}

pub(super) type Node = BTreeMap<RecordType, Rrset>;

/// A zone that is being put together.
pub struct Zone {
    apex: Name,
    /// Hickory sorts names in DNSSEC's canonical order.
    nodes: BTreeMap<Name, Node>,
    /// Names whose addresses get a wrong signature on purpose.
    bogus: Vec<Name>,
}

pub struct SignedZone {
    pub(super) apex: Name,
    pub(super) nodes: BTreeMap<Name, Node>,
}

impl Zone {
    pub const VALIDITY: SignedDuration = SignedDuration::from_hours(30 * 24);

    /// A zone with one name server, `ns`, at `addresses`.
    pub fn new(apex: &Name, addresses: &[IpAddr]) -> Result<Self> {
        let mut zone = Self { apex: apex.clone(), nodes: BTreeMap::new(), bogus: Vec::new() };
        let server = apex.prepend_label("ns")?;
        zone.add(apex, TTL, RData::NS(NS(server.clone())));
        zone.add_addresses(&server, TTL, addresses);
        Ok(zone)
    }

    /// A zone for sentinel tests. Every name in it has `addresses`, and is validly signed unless
    /// it is `bogus` or lies below that.
    pub fn for_sentinel(apex: &Name, addresses: &[IpAddr]) -> Result<Self> {
        let mut zone = Self::new(apex, addresses)?;
        let bogus = apex.prepend_label("bogus")?;
        zone.bogus = vec![bogus.prepend_label("*")?, bogus];
        for name in [apex.clone(), apex.prepend_label("*")?, apex.prepend_label("control")?]
            .iter()
            .chain(&zone.bogus.clone())
        {
            zone.add_addresses(name, TEST_TTL, addresses);
        }
        Ok(zone)
    }

    pub fn delegate(&mut self, child: &Name, key: &Key) -> Result<()> {
        self.add(child, TTL, RData::NS(NS(self.apex.prepend_label("ns")?)));
        self.add(child, TTL, key.ds_data(child));
        Ok(())
    }

    /// Puts a key in the DNSKEY set.
    pub fn publish(&mut self, key: &Key) {
        self.add(&self.apex.clone(), TTL, key.dnskey_data());
    }

    fn add_addresses(&mut self, name: &Name, ttl: u32, addresses: &[IpAddr]) {
        addresses.iter().for_each(|&address| self.add(name, ttl, address.into()));
    }

    fn add(&mut self, name: &Name, ttl: u32, data: RData) {
        let rrset =
            self.nodes.entry(name.clone()).or_default().entry(data.record_type()).or_default();
        let record = Record::from_rdata(name.clone(), ttl, data);
        if !rrset.records.contains(&record) {
            rrset.records.push(record);
        }
    }

    pub fn sign(mut self, key: &Key, now: Timestamp) -> Result<SignedZone> {
        let (apex, serial) = (self.apex.clone(), now.as_second() as u32);
        let (server, contact) = (apex.prepend_label("ns")?, apex.prepend_label("hostmaster")?);
        self.add(
            &apex,
            TTL,
            RData::SOA(SOA::new(server, contact, serial, 3600, 600, 1_209_600, TEST_TTL)),
        );
        self.publish(key);
        let names: Vec<Name> = self.nodes.keys().cloned().collect();
        for (name, next) in names.iter().zip(names.iter().cycle().skip(1)) {
            let types =
                self.nodes[name].keys().copied().chain([RecordType::NSEC, RecordType::RRSIG]);
            self.add(
                name,
                TEST_TTL,
                RData::DNSSEC(DNSSECRData::NSEC(NSEC::new(next.clone(), types))),
            );
        }

        for (name, node) in &mut self.nodes {
            // RFC 4035 §2.2: a delegation's NS records are the child's to sign.
            for (&record_type, rrset) in
                node.iter_mut().filter(|(t, _)| **t != RecordType::NS || *name == apex)
            {
                let is_bogus = self.bogus.contains(name) && record_type.is_ip_addr();
                rrset.sign(&apex, key, now, is_bogus)?;
            }
        }
        Ok(SignedZone { apex, nodes: self.nodes })
    }
}

impl SignedZone {
    /// Has another published key sign the DNSKEY set, as a revoked one must (RFC 5011 §2.1).
    pub fn countersign(&mut self, key: &Key, now: Timestamp) -> Result<()> {
        let keys =
            self.nodes.get_mut(&self.apex).and_then(|node| node.get_mut(&RecordType::DNSKEY));
        keys.context("the zone has no keys")?.sign(&self.apex, key, now, false)
    }
}

impl Rrset {
    fn sign(&mut self, apex: &Name, key: &Key, now: Timestamp, is_bogus: bool) -> Result<()> {
        let first = &self.records[0];
        let input = SigInput {
            type_covered: first.record_type(),
            algorithm: ALGORITHM,
            num_labels: first.name.num_labels(),
            original_ttl: first.ttl,
            sig_expiration: SerialNumber::from((now + Zone::VALIDITY).as_second() as u32),
            sig_inception: SerialNumber::from((now - BACKDATING).as_second() as u32),
            key_tag: key.tag(),
            signer_name: apex.clone(),
        };
        let data = TBS::from_input(&first.name, DNSClass::IN, &input, self.records.iter())?;
        let signature = key.sign(if is_bogus { b"bogus on purpose" } else { data.as_ref() })?;
        let data = RData::DNSSEC(DNSSECRData::RRSIG(RRSIG::from_sig(input, signature)));
        self.signatures.push(Record::from_rdata(first.name.clone(), first.ttl, data));
        Ok(())
    }
}

/// As a zone file.
impl fmt::Display for SignedZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rrsets: Vec<(&RecordType, &Rrset)> = self.nodes.values().flatten().collect();
        rrsets.sort_by_key(|(record_type, _)| **record_type != RecordType::SOA);
        let mut records =
            rrsets.into_iter().flat_map(|(_, rrset)| rrset.records.iter().chain(&rrset.signatures));
        records.try_for_each(|record| match &record.data {
            RData::DNSSEC(DNSSECRData::RRSIG(rrsig)) => write_signature(f, record, rrsig),
            _ => writeln!(f, "{record}"),
        })
    }
}

/// RFC 4034 §3.2 also allows times in seconds, as Hickory writes them, but NSD reads only dates.
fn write_signature(f: &mut fmt::Formatter<'_>, record: &Record, rrsig: &RRSIG) -> fmt::Result {
    let SigInput { type_covered, num_labels, original_ttl, key_tag, signer_name, .. } =
        rrsig.input();
    let [expiration, inception] =
        [rrsig.input().sig_expiration, rrsig.input().sig_inception].map(|time| {
            (Timestamp::UNIX_EPOCH + SignedDuration::from_secs(time.get().into()))
                .strftime("%Y%m%d%H%M%S")
        });
    writeln!(
        f,
        "{} {} IN RRSIG {type_covered} {} {num_labels} {original_ttl} {expiration} {inception} \
         {key_tag} {signer_name} {}",
        record.name,
        record.ttl,
        u8::from(rrsig.input().algorithm),
        BASE64.encode(rrsig.sig())
    )
}
