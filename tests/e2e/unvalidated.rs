//! Data that reaches a client without validation must not affect any other answer.

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use rootsentry_lab::{Ask, Daemon, Internet, Lab, Wiring};

use crate::fixtures::{RELAY, ask, delegation_to, expect, sign, summary, zone_at};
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
    let daemon = Daemon::serve(&lab, "");
    expect(&lab, &answers);
    drop(daemon);

    // The forgery comes first, while no keys are cached.
    let _daemon = Daemon::serve(&lab, "");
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
    reply.add_answer(cname(&qname(query), "elsewhere."));
}

#[test]
fn nxdomain_for_an_rrsig_query_leaves_the_zone_secure() {
    validation_survives("z.", deny, "NXDomain");
}

#[test]
fn a_cname_for_an_rrsig_query_leaves_the_zone_secure() {
    validation_survives("z.", redirect, "NoError CNAME");
}

#[test]
fn nxdomain_for_an_rrsig_query_leaves_the_root_secure() {
    validation_survives(".", deny, "NXDomain");
}

#[test]
fn a_cname_for_an_rrsig_query_leaves_the_root_secure() {
    validation_survives(".", redirect, "NoError CNAME");
}
