//! `ctl trace`.

use std::thread;

use hickory_proto::op::ResponseCode;
use rootsentry_lab::{
    CertificateAuthority, Daemon, Dig, Internet, Lab, Peer, Run, SERVER_V4, Wiring, Zone, wait_for,
};
use serde_json::{Value, json};

use crate::fixtures::{RELAY, SECOND_RELAY, expect, serve, serve_with_clock, sign, zone_at};
use crate::mock;
use crate::scripted::{Relay, Scripted, a, qname};
use crate::serve::standard;

/// Requires a line for each of `expected`, in that order. A line must have each of the pieces that
/// `…` separates. Returns the whole text, with single spaces.
#[track_caller]
fn shows(daemon: &Daemon, question: &str, expected: &[&str]) -> String {
    let text = daemon.ctl(&format!("trace {question}")).run();
    println!("$ rootsentry ctl trace {question}\n{text}");
    let squeezed = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
    let text: String = text.lines().map(squeezed).collect();
    let mut lines = text.lines();
    for wanted in expected {
        let is_shown = lines.any(|line| wanted.split('…').all(|piece| line.contains(piece)));
        assert!(is_shown, "no `{wanted}` in its place in\n{text}");
    }
    text
}

/// With an unsigned `z.`, whose servers have these addresses.
fn delegated_to(addresses: &[&str]) -> (Lab, Internet) {
    let lab = Lab::new(Wiring::default());
    let glue: String = addresses.iter().map(|address| format!("ns.z. A {address}\n")).collect();
    let internet =
        Internet::new(&lab, &Internet::standard_zones(&lab), &format!("z. NS ns.z.\n{glue}"));
    (lab, internet)
}

#[test]
fn each_server_and_each_link_of_the_chain_of_trust_is_shown() {
    let (lab, internet) = standard();
    let daemon = serve(&lab, "");
    let root = internet.root_key.tag;
    // Whatever clients have asked before.
    for _ in 0..2 {
        let text = shows(
            &daemon,
            "www.signed",
            &[
                "answer . NS 198.51.100.1 (udp, … ms): the root is served by ns.",
                "referral signed. A 198.51.100.1 …signed. is served by ns.signed.",
                "answer www.signed. A 198.51.100.2 …A 203.0.113.1",
                &format!("anchor . trusted: key {root}"),
                &format!("dnskey . accepted key {root}"),
                "ds signed. the root vouches for key",
                "dnskey signed. accepted key",
                "secure www.signed. A signed with key … of signed.",
                "NOERROR, Secure (AD)",
                "www.signed. … A 203.0.113.1",
            ],
        );
        assert!(!text.contains("cache"), "{text}");
        expect(&lab, &[("www.signed. A", "NoError AD 203.0.113.1")]);
    }
    shows(
        &daemon,
        "x.leaves.signed aaaa",
        &[
            "secure x.leaves.signed. AAAA",
            "insecure unsigned. the root proves that this delegation has no DS record",
            "insecure target.unsigned. AAAA",
            "AAAA 2001:db8:1::1",
        ],
    );
    shows(&daemon, "x.nxdomain.signed", &["denial x.nx…no such name", "NXDOMAIN, Secure", "SOA"]);
    shows(&daemon, "bogus.signed", &["bogus bogus.signed. A", "SERVFAIL", "extended error 6: "]);
    daemon.ctl("insecure add signed").run();
    shows(&daemon, "bogus.signed", &["insecure …because of --insecure signed.", "203.0.113.67"]);
}

#[test]
fn the_reply_is_the_one_that_a_client_gets_and_the_reason_is_given() {
    let lab = Lab::new(Wiring::default());
    let big: String = (0..20).map(|n| format!("big TXT {n}{}\\027\n", "x".repeat(99))).collect();
    let mut zones = Internet::standard_zones(&lab);
    zones.push(sign(&lab, Zone::new("z.", &format!("inside A 10.0.0.1\n{big}")), ""));
    let internet = Internet::new(&lab, &zones, "");
    lab.write("hosts", "# Ours\n192.168.1.10 nas.lan target.signed\n");
    let daemon = serve(&lab, "--hosts hosts --no-private-answers");
    let tag = internet.root_key.tag;
    let [is, not] = ["is", "not"].map(|sense| format!("root-key-sentinel-{sense}-ta-{tag:05}"));
    let rows: &[(&str, &[&str])] = &[
        (&format!("{is}.signed A"), &[&format!("stands: is-ta, and root key {tag} is trusted")]),
        (&format!("{not}.signed A"), &["secure root-key", "sentinel …SERVFAIL: not-ta, and root"]),
        ("to-sentinel.signed A", &["CNAME root-key-sentinel-is-ta-00000.signed."]),
        ("root-key-sentinel-is-ta-00000.signed A", &["SERVFAIL: is-ta, and root key 0 is not"]),
        (&format!("{not}.unsigned A"), &["sentinel …does not apply: the answer is not Secure"]),
        (&format!("{not}.signed TXT"), &["sentinel …neither A nor AAAA"]),
        (&format!("{not}.bogus.signed A"), &["bogus root-key", "sentinel …there is no answer"]),
        ("kskroll-sentinel-is-ta-0000.signed A", &["sentinel …no --dialect"]),
        ("root-key-sentinel-is-ta-42.signed A", &["sentinel …five digits"]),
        ("inside.z A", &["A 10.0.0.1", "policy …--no-private-answers", "extended error 15"]),
        ("nas.lan A", &["local nas.lan. A A 192.168.1.10 (hosts line 2)"]),
        ("x.alias.signed CNAME", &["CNAME target.signed."]),
        ("x.onion A", &["local …no such name (a special-use name)"]),
        ("big.z TXT", &["truncated big.z. TXT …(udp", "answer …(tcp…and 12 more", "x\\027\""]),
        (r"my\032pc.0/26.signed A", &[r"secure my\032pc.0/26.signed. A"]),
        ("www.signed TYPE65280", &["denial www.signed. TYPE65280"]),
    ];
    for (question, expected) in rows {
        shows(&daemon, question, expected);
        let trace = daemon.json(&format!("trace {question}"));
        let (reply, dig) = (&trace["reply"], Dig::one(&lab, SERVER_V4, question));
        let traced =
            json!([reply["rcode"], reply["secure"], reply["answer"].as_array().unwrap().len()]);
        assert_eq!(traced, json!([dig.status, dig.has("ad"), dig.count("ANSWER")]), "{question}");
    }
    shows(&daemon, "192.168.1.10", &["local 10.1.168.192.in-addr.arpa. PTR PTR nas.lan."]);
    shows(&daemon, "signed AXFR", &["REFUSED", "zone transfer"]);
}

#[test]
fn routes_are_shown_with_their_transport() {
    let (lab, internet) = standard();
    CertificateAuthority::standard(&lab);
    let _unbound = Peer::Unbound.setup(&lab, &internet).at(RELAY).encrypted().start();
    let _nsd = Zone::serve(&lab, SECOND_RELAY, &[zone_at(SECOND_RELAY, "corp.", "pc A 10.0.0.7")]);
    let forwarder = format!("tls://{RELAY}:853#{}", CertificateAuthority::HOST);
    let daemon = serve(
        &lab,
        &format!(
            "--tls-ca ca.pem --forward-zone signed={forwarder} --stub-zone corp={SECOND_RELAY} \
             --forward-zone unsigned=tls://{RELAY}#wrong.test"
        ),
    );
    let route = format!("route signed. forwarded to {forwarder}");
    shows(&daemon, "www.signed", &[&route, "answer www.signed. A …:853 (tls, ", "Secure (AD)"]);
    shows(&daemon, "www.unsigned", &["error www.unsigned. A …(tls…certificate", "SERVFAIL"]);
    shows(&daemon, "pc.corp", &["route corp. a stub zone", "bogus …add --insecure corp"]);
}

#[test]
fn each_kind_of_bad_server_is_named() {
    let (lab, _internet) = delegated_to(&["198.51.100.9", "198.51.100.10", "198.51.100.11"]);
    let saying = |address, rcode| {
        Scripted::start(&lab, address, move |_, mut reply| {
            reply.metadata.response_code = rcode;
            vec![reply]
        })
    };
    let _servers =
        [saying(RELAY, ResponseCode::Refused), saying(SECOND_RELAY, ResponseCode::ServFail)];
    lab.add_address([198, 51, 100, 11].into());
    let daemon = serve(&lab, "");
    let text = shows(&daemon, "www.z", &["failure www.z. A no server of z. answered", "SERVFAIL"]);
    for (kind, server, said) in
        [("lame", 9, "REFUSED"), ("error", 10, "SERVFAIL"), ("error", 11, "Connection refused")]
    {
        let start = format!("{kind} www.z. A 198.51.100.{server} ");
        assert!(text.lines().any(|line| line.contains(&start) && line.contains(said)), "{text}");
    }
}

#[test]
fn slow_traces_are_limited_and_hold_up_nothing() {
    let (lab, _internet) = delegated_to(&["198.51.100.9"]);
    let server = Scripted::start(&lab, RELAY, |query, mut reply| {
        reply.add_answer(a(&qname(query), [203, 0, 113, 9]));
        if qname(query).starts_with("dead") { Vec::new() } else { vec![reply] }
    });
    let daemon = serve(&lab, "");
    thread::scope(|scope| {
        let daemon = &daemon;
        let expected = ["timeout dead…198.51.100.9 (udp, …no reply", "SERVFAIL", "error 22"];
        let traces = ["dead0.z", "dead1.z", "dead2.z", "dead3.z"]
            .map(|name| scope.spawn(move || shows(daemon, name, &expected)));
        wait_for("four traces", || {
            let names = server.names();
            (0..4).all(|n| names.contains(&format!("dead{n}.z."))).then_some(())
        });
        assert!(daemon.ctl("trace www.signed").fail().contains("4 traces are running"));
        daemon.ctl("reload").run();
        expect(&lab, &[("www.z. A", "NoError 203.0.113.9")]);
        assert!(traces.iter().all(|trace| !trace.is_finished()));
    });
    shows(&daemon, "www.z", &["NOERROR"]);
}

#[test]
fn the_caches_are_neither_used_nor_changed_but_what_they_hold_is_told() {
    let (lab, _internet) = delegated_to(&["198.51.100.9"]);
    let relay = Relay::start(&lab, RELAY, &[zone_at(RELAY, "z.", "* 60 A 203.0.113.1")]);
    let (daemon, clock) = serve_with_clock(&lab, "--serve-stale");
    expect(&lab, &[("old.z. A", "NoError 203.0.113.1")]);
    let state = || -> Value {
        let mut status = daemon.json("status");
        json!([status["cache_bytes"].take(), status["counters"].take()])
    };
    let before = state();

    relay.edit(|query, reply| reply.answers = vec![a(&qname(query), [203, 0, 113, 2])]);
    shows(&daemon, "old.z", &["NOERROR", "A 203.0.113.2", "from the cache", "A 203.0.113.1"]);
    shows(&daemon, "new.z", &["NOERROR", "A 203.0.113.2"]);
    relay.edit(|_, reply| reply.metadata.response_code = ResponseCode::Refused);
    shows(&daemon, "failed.z", &["lame failed.z.", "SERVFAIL"]);
    assert_eq!(state(), before);

    relay.edit(|_, _| ());
    expect(&lab, &["old.z. A", "new.z. A", "failed.z. A"].map(|ask| (ask, "NoError 203.0.113.1")));

    relay.edit(|_, reply| reply.metadata.response_code = ResponseCode::ServFail);
    clock.set_seconds(120);
    let stale = ["SERVFAIL", "from the cache", "extended error 3", "A 203.0.113.1"];
    shows(&daemon, "old.z", &stale);
}

#[test]
fn a_bad_question_or_a_daemon_without_a_resolver_is_an_error() {
    let lab = Lab::new(Wiring::default());
    let filter = mock::filter(&lab, "");
    for (arguments, expected) in [
        ("www.example", "this daemon hosts no resolver"),
        ("www..example", "`www..example` is not a valid name: it has an empty label"),
        ("https://www.example/", "is a URL, and not a name"),
        ("www.example AAA", "`AAA` is not a record type"),
    ] {
        let error = filter.ctl(&format!("trace {arguments}")).fail();
        assert!(error.contains(expected), "{error}");
    }
}
