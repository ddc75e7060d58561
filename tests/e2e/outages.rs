//! Servers that are slow or silent, and a host that is short of descriptors.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};
use std::process::Command;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit};
use rootsentry_lab::{Dig, Internet, Lab, Run, SERVER_V4, Wiring};

use crate::fixtures::{RELAY, expect, serve};
use crate::scripted::{Scripted, answer_all, qname};
use crate::serve::standard;

const ANSWER: &str = "NoError 203.0.113.9";

#[test]
fn a_near_forwarder_is_given_time_for_a_name_that_it_lacks() {
    let (lab, _internet) = standard();
    let fetched = Mutex::new(HashSet::new());
    let _forwarder = Scripted::start(&lab, RELAY, move |query, mut reply| {
        if qname(query).starts_with("far") && fetched.lock().unwrap().insert(qname(query)) {
            sleep(Duration::from_secs(2));
        }
        (reply.metadata.authoritative, reply.metadata.recursion_available) = (false, true);
        answer_all(query, reply)
    });
    let _daemon = serve(&lab, &format!("--no-validation --forward {RELAY}"));
    let quick: Vec<_> = (0..20).map(|n| (format!("near{n}.zone. A"), ANSWER)).collect();
    expect(&lab, &quick);
    expect(&lab, &[("far.zone. A", ANSWER), ("far.zone. A", ANSWER)]);
}

#[test]
fn running_out_of_descriptors_is_reported_and_held_against_no_server() {
    const CAUSE: &str = "cannot send queries: Too many open files";
    let (lab, _internet) = standard();
    let daemon = serve(&lab, "");
    let limit = |descriptors: u64| {
        let (pid, soft) = (daemon.process.id(), format!("--nofile={descriptors}:"));
        Command::new("prlimit").args([format!("--pid={pid}"), soft]).run()
    };
    expect(&lab, &[("before.unsigned. A", "NoError 203.0.113.1")]);
    limit(3);
    // The socket of that query would do for the next ones, until it has been idle for a while.
    std::thread::sleep(Duration::from_secs(1));
    for n in 0..5 {
        let reply = Dig::one(&lab, SERVER_V4, &format!("n{n}.unsigned"));
        assert!(reply.status == "SERVFAIL" && reply.text.contains(CAUSE), "{}", reply.text);
    }
    assert!(daemon.process.log().contains(CAUSE), "{}", daemon.process.log());

    limit(getrlimit(Resource::RLIMIT_NOFILE).unwrap().1);
    let restored = Instant::now();
    expect(&lab, &[("n4.unsigned. A", "NoError 203.0.113.1")]);
    assert!(restored.elapsed() < Duration::from_secs(1), "{:?}", restored.elapsed());
}

/// A server, and the time of the first query that it got.
fn timed(lab: &Lab, address: IpAddr) -> (Scripted, Arc<OnceLock<Instant>>) {
    let first = Arc::new(OnceLock::new());
    let noted = Arc::clone(&first);
    let server = Scripted::start(lab, address, move |query, reply| {
        noted.get_or_init(Instant::now);
        if address.is_ipv4() { answer_all(query, reply) } else { Vec::new() }
    });
    (server, first)
}

#[test]
fn silence_over_ipv6_holds_up_only_the_first_few_zones() {
    const ZONES: u8 = 30;
    const TO_LEARN: usize = 6;
    let lab = Lab::new(Wiring::default());
    let v4 = |zone: u8| IpAddr::from([198, 51, 100, 100 + zone]);
    let v6 = |zone: u8| IpAddr::from(Ipv6Addr::new(0x2001, 0xdb8, 0x53, zone.into(), 0, 0, 0, 1));
    let delegation =
        |n| format!("z{n}. NS ns.z{n}.\nns.z{n}. A {}\nns.z{n}. AAAA {}\n", v4(n), v6(n));
    let delegations: String = (0..ZONES).map(delegation).collect();
    let _internet = Internet::new(&lab, &Internet::standard_zones(&lab), &delegations);
    let _daemon = serve(&lab, "");

    // Timed between the two servers, since the client's wait also depends on the machine's load.
    let wait_for_ipv4 = |zone| {
        let [(_live, live), (_silent, silent)] = [v4(zone), v6(zone)].map(|ip| timed(&lab, ip));
        expect(&lab, &[(format!("www.z{zone}. A"), ANSWER)]);
        silent.get().map_or(Duration::ZERO, |first| live.get().unwrap().duration_since(*first))
    };
    let waits: Vec<Duration> = (0..ZONES).map(wait_for_ipv4).collect();
    let held_up = waits[TO_LEARN..].iter().filter(|wait| **wait > Duration::from_millis(25));
    assert!(held_up.count() <= 1, "{waits:?}");
}
