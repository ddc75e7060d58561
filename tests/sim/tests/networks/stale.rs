//! Expired data, while its servers are down (RFC 8767).

use std::net::Ipv4Addr;

use rootsentry_resolver::Options;
use rootsentry_sim::{Rcode, Reply, Simulation};

use crate::{AT_ONCE, DEADLINE, SECOND, assert_answered, assert_failed};

const STALE_ANSWER: u16 = 3;
const STALE_NXDOMAIN: u16 = 19;

const CACHED: &str = "zone a. minimum=60 nsec=60
                      set b.a. 60 A 192.0.2.1
                      ask b.a. A
                      ask c.a. A";

fn with_stale(scenario: &str) -> Simulation {
    let mut options = Options::default();
    options.serve_stale = true;
    Simulation::with_options(scenario, options)
}

#[track_caller]
fn assert_stale(reply: &Reply, extended_error: u16) {
    assert_eq!(reply.extended_error, Some(extended_error), "{reply:?}");
    assert!(matches!(reply.ttl, Some(1..=30)) && reply.took <= 2 * SECOND, "{reply:?}");
}

#[test]
fn an_expired_answer_is_served_while_its_servers_are_down() {
    let mut sim = with_stale(CACHED);
    sim.play("servers a. dead\nwait 100");
    for _ in 0..10 {
        let reply = sim.ask("b.a. A");
        assert_answered(&reply, 2 * SECOND);
        assert_stale(&reply, STALE_ANSWER);
        sim.wait(7 * SECOND);
    }
}

#[test]
fn an_expired_nxdomain_is_served_with_its_own_extended_error() {
    let mut sim = with_stale(CACHED);
    sim.play("servers a. dead\nwait 100");
    let reply = sim.ask("c.a. A");
    assert_eq!(reply.rcode, Rcode::NXDOMAIN);
    assert_stale(&reply, STALE_NXDOMAIN);
}

#[test]
fn nothing_stale_is_served_unless_that_is_asked_for() {
    let mut sim = Simulation::new(CACHED);
    sim.play("servers a. dead\nwait 100");
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
}

#[test]
fn fresh_data_takes_over_when_the_servers_are_back() {
    let mut sim = with_stale(CACHED);
    sim.play("servers a. outage=120\nset b.a. 60 A 192.0.2.2\nwait 100");
    assert_stale(&sim.ask("b.a. A"), STALE_ANSWER);
    sim.play("wait 21");
    let reply = sim.ask("b.a. A");
    assert_eq!(reply.addresses, [Ipv4Addr::new(192, 0, 2, 2)]);
    assert!(reply.extended_error.is_none() && reply.took <= AT_ONCE, "{reply:?}");
}

#[test]
fn stale_data_never_outlives_its_signature() {
    let mut sim = with_stale(
        "zone a. validity=120
         set b.a. 60 A 192.0.2.1
         ask b.a. A
         servers a. dead
         wait 100",
    );
    let reply = sim.ask("b.a. A");
    assert_stale(&reply, STALE_ANSWER);
    assert!(reply.ttl <= Some(20), "{reply:?}");
    // The signature is still good when this query is sent, but not when the old answer is due.
    sim.wait(19 * SECOND - reply.took);
    let reply = sim.ask("b.a. A");
    assert!(reply.rcode == Rcode::SERVFAIL || reply.took < SECOND, "{reply:?}");
    sim.play("wait 2");
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
}

#[test]
fn stale_data_is_kept_for_a_day_at_most() {
    let mut sim = with_stale(CACHED);
    sim.play("servers a. dead\nwait 86000");
    assert_stale(&sim.ask("b.a. A"), STALE_ANSWER);
    sim.play("wait 500");
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
}

#[test]
fn stale_data_never_replaces_a_bogus_result() {
    let mut sim = with_stale(CACHED);
    sim.play("servers a. dead\nwait 100");
    assert_stale(&sim.ask("b.a. A"), STALE_ANSWER);
    sim.play("wait 20\nservers a. no-signatures");
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
    // Nor does it come back when the server that gave the Bogus data falls silent.
    sim.play("servers a. dead\nwait 20");
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
}
