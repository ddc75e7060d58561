//! Expired answers, for a zone whose server is down (RFC 8767).

use std::net::UdpSocket;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Daemon, Dig, Internet, Key, Lab, Run, SERVER_V4, Wiring, Zone, wait_for};

use crate::fixtures::{RELAY, ask, delegation_to, expect, serve, sign, zone_at};
use crate::scripted::{Relay, alter_addresses};

const TTL: u64 = 2;
const SECURE: &str = "NoError AD 203.0.113.1";

/// Serves `z.`, which is signed, and whose addresses and denials last for [`TTL`].
fn start(flags: &str) -> (Lab, Internet, Relay, Daemon) {
    let lab = Lab::new(Wiring::default());
    lab.write("conf", "");
    let records = ["www", "other", "*.wild"].map(|name| format!("{name} {TTL} A 203.0.113.1\n"));
    let zone = zone_at(RELAY, "z.", &records.concat());
    let text = zone.text.replace("86400 3600", &format!("86400 {TTL}"));
    let zone = sign(&lab, Zone { text, ..zone }, "");
    let internet =
        Internet::new(&lab, &Internet::standard_zones(&lab), &delegation_to(RELAY, &zone));
    let (relay, daemon) = (Relay::start(&lab, RELAY, &[zone]), serve(&lab, flags));
    (lab, internet, relay, daemon)
}

fn let_expire() {
    sleep(Duration::from_secs(TTL + 1));
}

#[track_caller]
fn assert_stale(lab: &Lab, name: &str, status: &str, error: &str) {
    let reply = Dig::one(lab, SERVER_V4, name);
    assert!(reply.status == status && reply.text.contains(error), "{}", reply.text);
}

#[test]
fn an_expired_answer_stands_in_for_a_silent_server_and_says_so() {
    let (lab, _internet, relay, _daemon) = start("--serve-stale");
    expect(&lab, &[("www.z. A", SECURE), ("absent.z. A", "NXDomain AD")]);
    drop(relay);
    let _silent = wait_for("the port", || lab.server.enter(|| UdpSocket::bind((RELAY, 53))).ok());
    let_expire();

    let asked = Instant::now();
    let reply = ask(&lab, "www.z. A");
    assert!(asked.elapsed() < Duration::from_secs(3), "{:?}", asked.elapsed());
    assert!((1..=30).contains(&reply.answers[0].ttl), "{reply}");
    assert_stale(&lab, "www.z", "NOERROR", "EDE: 3 ");
    assert_stale(&lab, "absent.z +tcp", "NXDOMAIN", "EDE: 19 ");
}

#[test]
fn a_stale_answer_gets_the_sentinels_verdict_and_goes_with_its_anchor() {
    let (lab, internet, relay, daemon) = start("--serve-stale");
    let tag = internet.root_key.tag;
    let [is, not] =
        ["is", "not"].map(|sense| format!("root-key-sentinel-{sense}-ta-{tag:05}.wild.z."));
    let rows = [(format!("{is} A"), SECURE), (format!("{not} A"), "ServFail")];
    expect(&lab, &rows);
    expect(&lab, &[("www.z. A", SECURE)]);
    drop(relay);
    let_expire();
    expect(&lab, &rows);
    assert_eq!(daemon.counter("socket", "not_ta_servfail"), 2);
    assert_stale(&lab, &is, "NOERROR", "EDE: 3 ");

    expect(&lab, &[("www.z. A", SECURE)]);
    lab.write("successor", Key::generate(&lab, ".", Internet::ALGORITHM).dnskey);
    daemon.ctl("anchors add successor").run();
    daemon.ctl(&format!("anchors remove {tag}")).run();
    expect(&lab, &[("www.z. A", "ServFail")]);
}

#[test]
fn nothing_stale_is_served_by_default() {
    let (lab, _internet, relay, _daemon) = start("");
    expect(&lab, &[("www.z. A", SECURE)]);
    drop(relay);
    let_expire();
    expect(&lab, &[("www.z. A", "ServFail")]);
}

#[test]
fn a_reload_turns_stale_answers_on_and_off() {
    let (lab, _internet, relay, daemon) = start("--config conf");
    let reload = |text: &str| {
        lab.write("conf", text);
        daemon.ctl("reload").run()
    };
    reload("serve-stale = true");
    expect(&lab, &[("www.z. A", SECURE)]);
    drop(relay);
    let_expire();
    assert_stale(&lab, "www.z", "NOERROR", "EDE: 3 ");
    reload("");
    assert_eq!(Dig::one(&lab, SERVER_V4, "www.z").status, "SERVFAIL");
}

#[test]
fn a_bogus_result_is_not_covered_up_by_the_answer_before_it() {
    let (lab, _internet, relay, _daemon) = start("--serve-stale");
    expect(&lab, &[("www.z. A", SECURE), ("other.z. A", SECURE)]);
    relay.edit(|_, reply| alter_addresses(reply));
    let_expire();
    expect(&lab, &[("www.z. A", "ServFail")]);

    drop(relay);
    // Past the five seconds for which the failure itself is cached.
    sleep(Duration::from_secs(6));
    expect(&lab, &[("www.z. A", "ServFail"), ("other.z. A", SECURE)]);
}
