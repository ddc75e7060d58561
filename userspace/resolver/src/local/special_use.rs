//! Names that are answered here, because they mean nothing on the public internet (RFC 6303,
//! RFC 6761 §6.3 and §6.4, RFC 7686, RFC 7793, RFC 8375, RFC 9462).

use std::collections::HashSet;
use std::iter::empty;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use hickory_proto::rr::{Name, RecordType};
use rootsentry_dnssec::{Denial, Now, Question, Rrset, Step, names};

const TTL: u32 = 10_800;
const LOCALHOST: &[u8] = b"\x09localhost\0";

static ZONES: LazyLock<HashSet<Name>> = LazyLock::new(|| {
    let forward = ["localhost", "invalid", "onion", "home.arpa", "resolver.arpa"].map(String::from);
    let ipv4 = [
        "0",
        "10",
        "127",
        "254.169",
        "168.192",
        "2.0.192",
        "100.51.198",
        "113.0.203",
        "255.255.255.255",
    ];
    let ipv4 = (ipv4.map(String::from).into_iter())
        .chain((16..=31).map(|second| format!("{second}.172")))
        .chain((64..=127).map(|second| format!("{second}.100")))
        .map(|prefix| format!("{prefix}.in-addr.arpa"));
    let ipv6 = ["d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"];
    let zones =
        forward.into_iter().chain(ipv4).chain(ipv6.map(|prefix| format!("{prefix}.ip6.arpa")));
    let zones = zones.flat_map(|zone| Name::from_ascii(zone + "."));
    zones.chain([Ipv6Addr::UNSPECIFIED, Ipv6Addr::LOCALHOST].map(Name::from)).collect()
});

/// The built-in zone that holds `name`.
pub(super) fn zone_over(name: &Name) -> Option<Name> {
    names::ancestors(name).find(|zone| ZONES.contains(zone))
}

/// The root delegates none of those outside `arpa`.
pub(super) fn is_insecurely_delegated(name: &Name) -> bool {
    zone_over(name).is_some_and(|zone| names::depth(&zone) > 1)
}

pub(super) fn answer(question: &Question, now: Now) -> Option<Step> {
    let Question { name, qtype } = question;
    let top = name.iter().next_back()?;
    if !matches!(top, b"arpa" | b"localhost" | b"invalid" | b"onion") {
        return None;
    }
    // A downstream validator needs the parent's word that these zones are unsigned.
    let zone = zone_over(&question.borrowed_holder())?;
    let loopbacks = [Name::from(Ipv4Addr::LOCALHOST), Name::from(Ipv6Addr::LOCALHOST)];
    let soa = || {
        let times = [1, 3600, 1200, 604_800, TTL].map(u32::to_be_bytes);
        [LOCALHOST, b"\x06nobody\x07invalid\0", times.as_flattened()].concat()
    };
    let data = match qtype {
        RecordType::A if top == b"localhost" => Some(Ipv4Addr::LOCALHOST.octets().into()),
        RecordType::AAAA if top == b"localhost" => Some(Ipv6Addr::LOCALHOST.octets().into()),
        RecordType::PTR if loopbacks.contains(name) => Some(LOCALHOST.into()),
        RecordType::NS if *name == zone => Some(LOCALHOST.into()),
        RecordType::SOA if *name == zone => Some(soa()),
        _ => None,
    };
    let record = |name: &Name, qtype, data| Arc::new(Rrset::single(name.clone(), qtype, TTL, data));
    if let Some(data) = data {
        return Step::from_records(question, [record(name, *qtype, data)].iter(), empty(), now);
    }
    // RFC 9462 §6.1, §6.4: a forwarder would answer there with its own encrypted listeners.
    let is_discovery = zone.iter().next() == Some(b"resolver");
    let exists = *name == zone
        || is_discovery
        || top == b"localhost"
        || loopbacks.iter().any(|held| name.zone_of(held));
    let denial = if exists { Denial::NoData } else { Denial::NxDomain };
    let soa = record(&zone, RecordType::SOA, soa());
    Some(Step::from_denial(question, denial, Some(&soa), empty(), now))
}
