//! Data that reaches a client without validation must not affect any other answer.

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use rootsentry_lab::{Ask, Internet, Lab, Wiring};

use crate::fixtures::{
    RELAY, ask, delegation_to, expect, serve, serve_with_clock, sign, summary, zone_at,
};
use crate::scripted::{Relay, alter_addresses, cname, qname, qtype, soa};
use crate::serve::client;

/// RRSIG records are not signed, so nothing can tell that `forge` made the reply to `apex RRSIG`.
fn validation_survives(apex: &str, forge: fn(&Message, &mut Message), forged: &str) {
    let lab = Lab::new(Wiring::default());
    let zone = sign(&lab, zone_at(RELAY, "z.", "www A 203.0.113.1\n* A 203.0.113.2"), "");
    let mut internet = Internet::new(&lab, &[], &delegation_to(RELAY, &zone));
    let root = internet.root("").signed(&lab, &[&internet.root_key], "");
    internet.stop_root();
    let relays = [Relay::start(&lab, Internet::ROOT, &[root]), Relay::start(&lab, RELAY, &[zone])];
    for relay in &relays {
        relay.edit(move |query, reply| {
            if qtype(query) == RecordType::RRSIG {
                reply.take_all_sections().for_each(drop);
                forge(query, reply);
            } else if qname(query) == "www.z." {
                alter_addresses(reply);
            }
        });
    }
    let answers = [("www.z. A", "ServFail"), ("other.z. A", "NoError AD 203.0.113.2")];
    let daemon = serve(&lab, "");
    expect(&lab, &answers);
    drop(daemon);

    // The forgery comes first, while no keys are cached.
    let _daemon = serve(&lab, "");
    assert_eq!(summary(&ask(&lab, &format!("{apex} RRSIG"))), forged);
    assert!(relays.iter().any(|relay| relay.count(RecordType::RRSIG) > 0));
    expect(&lab, &answers);
    expect(&lab, &[(format!("{apex} SOA"), "NoError AD SOA")]);
    let sentinel = |sense| client(&lab).rcode(&Ask::sentinel(sense, internet.root_key.tag, "z."));
    assert_eq!(["is", "not"].map(sentinel), [0, 2]);
}

/// With an SOA, since a denial without one is not cached at all.
fn deny(query: &Message, reply: &mut Message) {
    reply.metadata.response_code = ResponseCode::NXDomain;
    reply.add_authority(soa(&qname(query)));
}

fn redirect(query: &Message, reply: &mut Message) {
    if qname(query) != "elsewhere." {
        reply.add_answer(cname(&qname(query), "elsewhere."));
    }
}

#[test]
fn nxdomain_for_an_rrsig_query_leaves_the_zone_secure() {
    validation_survives("z.", deny, "NXDomain");
}

#[test]
fn a_cname_for_an_rrsig_query_leaves_the_zone_secure() {
    validation_survives("z.", redirect, "NXDomain CNAME");
}

#[test]
fn nxdomain_for_an_rrsig_query_leaves_the_root_secure() {
    validation_survives(".", deny, "NXDomain");
}

#[test]
fn a_cname_for_an_rrsig_query_leaves_the_root_secure() {
    validation_survives(".", redirect, "NXDomain CNAME");
}

/// The longest that a client, or the resolver, may keep what was not validated.
const MAX_TTL: u32 = 30;

fn longest_ttl(reply: &Message) -> u32 {
    reply.all_sections().map(|record| record.ttl).max().expect("a record")
}

/// RFC 4035 §4.7.
#[test]
fn bogus_data_given_to_a_client_with_cd_is_soon_fetched_again() {
    let lab = Lab::new(Wiring::default());
    let records = "$TTL 86400\nwww A 203.0.113.1\ndenied A 203.0.113.1\nalias CNAME www";
    let zone = sign(&lab, zone_at(RELAY, "z.", records), "");
    let _internet = Internet::new(&lab, &[], &delegation_to(RELAY, &zone));
    let relay = Relay::start(&lab, RELAY, &[zone]);
    let unproven = relay.unedited(&lab, "z. TXT").authorities;
    relay.edit(move |query, reply| {
        alter_addresses(reply);
        if qname(query) == "denied.z." {
            reply.metadata.response_code = ResponseCode::NXDomain;
            reply.answers.clear();
            reply.authorities.clone_from(&unproven);
        }
    });
    let (_daemon, clock) = serve_with_clock(&lab, "");
    expect(&lab, &[("z. SOA", "NoError AD SOA"), ("www.z. A", "ServFail")]);
    let bogus = [
        ("www.z. A +cd", "NoError 203.0.113.66"),
        ("alias.z. A +cd", "NoError CNAME 203.0.113.66"),
        ("denied.z. A +cd", "NXDomain"),
    ];
    expect(&lab, &bogus);
    let ttls = bogus.map(|(text, _)| longest_ttl(&ask(&lab, text)));

    relay.edit(|_, _| ());
    clock.set_seconds(i64::from(MAX_TTL) + 1);
    expect(
        &lab,
        &[
            ("www.z. A +cd", "NoError 203.0.113.1"),
            ("alias.z. A +cd", "NoError CNAME 203.0.113.1"),
            ("denied.z. A +cd", "NoError 203.0.113.1"),
        ],
    );
    assert!(ttls.iter().all(|ttl| *ttl <= MAX_TTL), "{ttls:?}");
}

#[test]
fn the_answer_to_an_rrsig_query_is_kept_only_briefly() {
    let lab = Lab::new(Wiring::default());
    let zone = sign(&lab, zone_at(RELAY, "z.", "www A 203.0.113.1"), "");
    let _internet = Internet::new(&lab, &[], &delegation_to(RELAY, &zone));
    let relay = Relay::start(&lab, RELAY, &[zone]);
    let (_daemon, clock) = serve_with_clock(&lab, "");
    let replies = [(); 2].map(|()| ask(&lab, "www.z. RRSIG"));
    assert_eq!(summary(&replies[0]), "NoError");
    assert!(!replies[0].answers.is_empty());
    assert_eq!(relay.count(RecordType::RRSIG), 1);

    clock.set_seconds(i64::from(MAX_TTL) + 1);
    assert!(!ask(&lab, "www.z. RRSIG").answers.is_empty());
    assert_eq!(relay.count(RecordType::RRSIG), 2, "the answer was not fetched again");
    assert!(longest_ttl(&replies[0]) <= MAX_TTL, "{}", replies[0]);
}
