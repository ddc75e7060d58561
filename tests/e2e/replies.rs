//! Replies that could be a denial, a referral, or the sign of a server that knows nothing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use rootsentry_lab::{Internet, Lab, Wiring, Zone};

use crate::fixtures::{RELAY, SECOND_RELAY, delegation_to, expect, serve, sign, zone_at};
use crate::scripted::{Relay, Scripted, a, ns, qname, qtype};

/// Turns an empty authoritative reply into what a useless server sends.
type Useless = fn(&mut Message);

const UPWARD: [(&str, Useless); 3] = [
    ("upward", |reply| {
        reply.metadata.authoritative = false;
        reply.add_authority(ns(".", "ns."));
    }),
    ("upward-aa", |reply| _ = reply.add_authority(ns(".", "ns."))),
    ("sideways-aa", |reply| _ = reply.add_authority(ns("other.", "ns.other."))),
];
const EMPTY: [(&str, Useless); 2] =
    [("empty", |reply| reply.metadata.authoritative = false), ("empty-aa", |_| ())];

/// The name of the top-level zone that a query is about.
fn top_level(query: &Message) -> String {
    query.queries[0].name().trim_to(1).to_ascii()
}

fn on_both_servers(zone: &str) -> String {
    format!(
        "{zone} NS one.{zone}\none.{zone} A {RELAY}\n\
         {zone} NS two.{zone}\ntwo.{zone} A {SECOND_RELAY}\n"
    )
}

/// Each zone has a useless server and a good one. The order in which a zone's servers are first
/// asked decides which is which, so both orders occur however the resolver chooses.
fn the_good_server_is_found(kinds: &[(&str, Useless)]) {
    let lab = Lab::new(Wiring::default());
    let mut zones = HashMap::new();
    for (kind, useless) in kinds {
        for (order, comes_first) in [("last", false), ("first", true), ("first-again", true)] {
            zones.insert(format!("{kind}-{order}."), (*useless, comes_first));
        }
    }
    let delegations: String = zones.keys().map(|zone| on_both_servers(zone)).collect();
    let _internet = Internet::new(&lab, &[], &delegations);
    let first_asked = Arc::new(Mutex::new(HashMap::new()));
    let _servers = [RELAY, SECOND_RELAY].map(|address| {
        let (zones, first_asked) = (zones.clone(), Arc::clone(&first_asked));
        Scripted::start(&lab, address, move |query, mut reply| {
            let (useless, comes_first) = zones[&top_level(query)];
            let first = *first_asked.lock().unwrap().entry(top_level(query)).or_insert(address);
            if (first == address) == comes_first {
                useless(&mut reply);
            } else {
                reply.add_answer(a(&qname(query), [203, 0, 113, 1]));
            }
            vec![reply]
        })
    });
    let _daemon = serve(&lab, "");

    let rows = |pattern: &str| -> Vec<_> {
        let row = |(kind, _): &(&str, _)| (pattern.replace("KIND", kind), "NoError 203.0.113.1");
        kinds.iter().map(row).collect()
    };
    expect(&lab, &rows("www.KIND-last. A"));
    // The longer name is minimised first.
    let patterns = ["www.KIND-first. A", "www.sub.KIND-first-again. A", "mail.KIND-first. A"];
    expect(&lab, &patterns.map(rows).concat());
}

#[test]
fn a_server_that_points_out_of_its_zone_is_passed_over_even_if_it_sets_aa() {
    the_good_server_is_found(&UPWARD);
}

#[test]
fn an_empty_reply_is_not_believed_while_another_server_may_answer() {
    the_good_server_is_found(&EMPTY);
}

/// Makes zones `KIND-one.` and `KIND-two.` with that many servers, all useless. Returns what each
/// server was asked.
fn every_server_is_useless(kinds: &'static [(&str, Useless)], expected: &str) -> [Vec<String>; 2] {
    let lab = Lab::new(Wiring::default());
    let delegation = |kind: &str| {
        let lone = delegation_to(RELAY, &Zone::new(&format!("{kind}-one."), ""));
        lone + &on_both_servers(&format!("{kind}-two."))
    };
    let delegations: String = kinds.iter().map(|(kind, _)| delegation(kind)).collect();
    let _internet = Internet::new(&lab, &[], &(delegations + &delegation("good")));
    let servers = [RELAY, SECOND_RELAY].map(|address| {
        Scripted::start(&lab, address, move |query, mut reply| {
            let zone = top_level(query);
            match kinds.iter().find(|(kind, _)| zone.rsplit_once('-').unwrap().0 == *kind) {
                Some((_, useless)) => useless(&mut reply),
                None => _ = reply.add_answer(a(&qname(query), [203, 0, 113, 1])),
            }
            vec![reply]
        })
    });
    let _daemon = serve(&lab, "");

    expect(&lab, &["www.good-one. A", "www.good-two. A"].map(|text| (text, "NoError 203.0.113.1")));
    let rows = kinds.iter().flat_map(|(kind, _)| {
        ["one", "two"].map(|servers| (format!("www.{kind}-{servers}. A"), expected))
    });
    expect(&lab, &rows.collect::<Vec<_>>());
    servers.map(|server| server.names())
}

#[test]
fn a_zone_whose_servers_all_point_out_of_it_gets_servfail() {
    every_server_is_useless(&UPWARD, "ServFail");
}

#[test]
fn an_empty_reply_is_nodata_once_every_server_has_given_it() {
    for asked in every_server_is_useless(&EMPTY, "NoError") {
        for (kind, _) in EMPTY {
            let name = format!("www.{kind}-two.");
            assert!(asked.contains(&name), "one server was not asked for {name}, only {asked:?}");
        }
    }
}

/// A forwarder does not refer, so an NS set without an SOA does not make its reply a referral.
fn a_forwarder_denies_with_an_ns_set(flags: &str, in_signed_zone: &str) {
    let lab = Lab::new(Wiring::default());
    let records = "* A 203.0.113.1\nalias CNAME www";
    let zones = [Zone::new("u.", records), sign(&lab, Zone::new("s.", records), "")];
    let internet = Internet::new(&lab, &zones, "");
    let root = internet.root("").signed(&lab, &[&internet.root_key], "");
    let forwarder = Relay::start(&lab, RELAY, &[&zones[..], &[root]].concat());
    forwarder.edit(|query, reply| {
        reply.metadata.authoritative = false;
        reply.metadata.recursion_available = qname(query) != "no-ra.u.";
        if qtype(query) == RecordType::AAAA {
            let zone = if qname(query) == "root.u." { ".".into() } else { top_level(query) };
            reply.authorities = vec![ns(&zone, "ns.u.")];
        }
    });
    let _daemon = serve(&lab, &format!("--forward {RELAY} {flags}"));

    expect(&lab, &[("www.u. A", "NoError 203.0.113.1"), ("www.u. TXT", "NoError")]);
    expect(
        &lab,
        &[
            ("www.u. AAAA", "NoError"),
            ("root.u. AAAA", "NoError"),
            ("alias.u. AAAA", "NoError CNAME"),
            ("www.s. AAAA", in_signed_zone),
            // Without RA it is a referral, from a server that does not resolve for us.
            ("no-ra.u. AAAA", "ServFail"),
        ],
    );
}

#[test]
fn a_forwarders_nodata_may_have_an_ns_set_and_no_soa() {
    a_forwarder_denies_with_an_ns_set("--no-validation", "NoError");
}

#[test]
fn a_forwarders_nodata_with_an_ns_set_needs_a_proof_only_in_a_signed_zone() {
    a_forwarder_denies_with_an_ns_set("", "ServFail");
}

#[test]
fn the_parent_is_asked_for_glue_that_its_referral_left_out() {
    let lab = Lab::new(Wiring::default());
    let children = ["glued", "a", "left", "right", "lost", "lost-left", "lost-right"]
        .map(|label| Zone::new(&format!("{label}.p."), "www A 203.0.113.1"));
    let records = format!(
        "{}a NS ns.a\nleft NS ns.right\nright NS ns.left\n\
         lost NS ns.lost\nlost-left NS ns.lost-right\nlost-right NS ns.lost-left",
        children[0].delegation()
    );
    let parent = sign(&lab, zone_at(RELAY, "p.", &records), "");
    let _internet = Internet::new(&lab, &children, &delegation_to(RELAY, &parent));
    let relay = Relay::start(&lab, RELAY, &[parent]);
    assert!(relay.unedited(&lab, "www.a.p. A").additionals.is_empty());
    relay.edit(|query, reply| {
        let host = qname(query);
        if ["ns.a.p.", "ns.left.p.", "ns.right.p."].contains(&&*host)
            && qtype(query) == RecordType::A
        {
            reply.metadata.authoritative = true;
            reply.authorities.clear();
            reply.add_answer(a(&host, [198, 51, 100, 2]));
        }
    });
    let _daemon = serve(&lab, "");

    expect(&lab, &[("www.glued.p. A", "NoError 203.0.113.1")]);
    expect(
        &lab,
        &[
            ("www.a.p. A", "NoError 203.0.113.1"),
            ("www.left.p. A", "NoError 203.0.113.1"),
            ("www.right.p. A", "NoError 203.0.113.1"),
        ],
    );

    // Where the parent only refers again, the search soon ends.
    let before = relay.count(RecordType::A);
    expect(&lab, &[("www.lost.p. A", "ServFail"), ("www.lost-left.p. A", "ServFail")]);
    let queries = relay.count(RecordType::A) - before;
    assert!(queries <= 20, "{queries} queries");
}
