//! Pipelined queries, with the client on one CPU and the validator on another.
//!
//! `TCP_QUERIES` sets how many each test sends.

use std::io::{BufReader, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rootsentry_lab::{Ask, Daemon, Lab, Namespace, SERVER_V4, Wiring};

use super::{failed, framed, receive};
use crate::mock::{self, TRUSTED, answer, passing};

/// Each connection has new sequence numbers, and some faults show only with half of all pairs.
const QUERIES_PER_CONNECTION: usize = 10_000;
/// Below the filter's limit of 128.
const IN_FLIGHT: usize = 100;

fn pin_to_nth_cpu(nth: usize) {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread).unwrap();
    let cpu = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).nth(nth);
    let mut only = CpuSet::new();
    only.set(cpu.expect("this test needs two CPUs")).unwrap();
    sched_setaffinity(this_thread, &only).unwrap();
}

fn validate(mut stream: &TcpStream) {
    pin_to_nth_cpu(1);
    let mut queries = BufReader::new(stream);
    for _ in 0..QUERIES_PER_CONNECTION {
        stream.write_all(&framed(&answer(&receive(&mut queries)))).unwrap();
    }
}

/// Returns how many responses were wrong.
fn ask(mut stream: &TcpStream, seed: u64) -> usize {
    pin_to_nth_cpu(0);
    let mut rng = Rng::with_seed(seed);
    let not_ta = Ask::sentinel("not", TRUSTED, "example.").wire();
    let (is_ta, ordinary) = (passing().wire(), Ask::new("example.").wire());
    let case = |id: usize| {
        let (query, must_fail) = match rng.u8(..8) {
            0 => (&ordinary, false),
            1 => (&is_ta, false),
            _ => (&not_ta, true),
        };
        let query = [&(id as u16).to_be_bytes(), &query[2..]].concat();
        let own = answer(&query);
        (framed(&query), if must_fail { failed(&own) } else { own })
    };
    let (queries, expected): (Vec<_>, Vec<_>) = (0..QUERIES_PER_CONNECTION).map(case).unzip();
    let (mut responses, mut sent, mut wrong) = (BufReader::new(stream), 0, 0);
    for (received, expected) in expected.iter().enumerate() {
        while sent < queries.len().min(received + IN_FLIGHT) {
            stream.write_all(&queries[sent]).unwrap();
            sent += 1;
        }
        wrong += usize::from(receive(&mut responses) != *expected);
    }
    wrong
}

fn assert_no_wrong_verdict(lab: &Lab, daemon: &Daemon, client: &Namespace, server: IpAddr) {
    let queries: usize = std::env::var("TCP_QUERIES").map_or(100_000, |n| n.parse().unwrap());
    let listener = lab.server.enter(|| TcpListener::bind(("::", 53))).unwrap();
    let converse = |seed: usize| {
        let asking = client.enter(|| TcpStream::connect((server, 53))).unwrap();
        let (answering, _) = listener.accept().unwrap();
        for stream in [&asking, &answering] {
            // Under Nagle's algorithm, an ACK makes the validator's CPU send the client's data.
            stream.set_nodelay(seed.is_multiple_of(2)).unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        }
        std::thread::scope(|scope| {
            scope.spawn(|| validate(&answering));
            scope.spawn(|| ask(&asking, seed as u64)).join().unwrap()
        })
    };
    let (started, connections) = (Instant::now(), queries.div_ceil(QUERIES_PER_CONNECTION));
    let wrong: Vec<usize> = (0..connections).map(converse).filter(|&wrong| wrong != 0).collect();
    let counts = ["unusual", "overloaded"]
        .map(|reason| (reason, ["ingress", "egress"].map(|stage| daemon.counter(stage, reason))));
    println!("{queries} queries to {server} in {:.1?}; in and out: {counts:?}", started.elapsed());
    assert!(wrong.is_empty(), "wrong responses, for each connection that had any: {wrong:?}");
}

#[test]
fn no_verdict_is_wrong_over_a_veth() {
    let lab = Lab::new(Wiring::default());
    assert_no_wrong_verdict(&lab, &mock::filter(&lab, ""), &lab.client, SERVER_V4);
}

#[test]
fn no_verdict_is_wrong_over_loopback() {
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "--interface lo");
    assert_no_wrong_verdict(&lab, &daemon, &lab.server, Ipv4Addr::LOCALHOST.into());
}
