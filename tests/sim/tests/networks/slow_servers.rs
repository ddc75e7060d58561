//! Servers that do answer, but late or not every time.

use rootsentry_sim::Simulation;

use crate::{DEADLINE, SECOND, assert_answered, assert_failed};

#[test]
fn a_near_forwarder_may_take_two_seconds_over_a_name() {
    let sim = Simulation::new(
        "forward
         zone a. unsigned
         set *.a. 60 A 192.0.2.1
         ask b.a. A
         servers forwarder delay=2000",
    );
    assert_answered(&sim.ask("c.a. A"), 3 * SECOND);
}

#[test]
fn a_server_that_takes_over_three_seconds_is_heard() {
    let sim = Simulation::new(
        "zone a. unsigned
         set *.a. 60 A 192.0.2.1
         servers a. delay=3300",
    );
    for name in ["b.a.", "c.a.", "d.a."] {
        assert_answered(&sim.ask(&format!("{name} A")), 4 * SECOND);
    }
}

#[test]
fn a_signed_zone_on_such_a_server_is_secure() {
    let sim = Simulation::new(
        "zone a.
         set b.a. 60 A 192.0.2.1
         servers a. delay=3300",
    );
    let reply = sim.ask("b.a. A");
    assert_answered(&reply, DEADLINE);
    assert!(reply.is_secure);
}

#[test]
fn losing_three_exchanges_in_ten_fails_under_one_query_in_two_hundred() {
    const QUERIES: usize = 4000;
    let sim = Simulation::new(
        "forward
         zone a. unsigned
         set *.a. 60 A 192.0.2.1
         servers forwarder delay=20 jitter=10 loss=30",
    );
    let fails = |number: &usize| sim.ask(&format!("n{number}.a. A")).addresses.is_empty();
    let failures = (0..QUERIES).filter(fails).count();
    assert!(failures < QUERIES / 200, "{failures} of {QUERIES} failed");
}

#[test]
fn what_was_only_slow_is_not_cached_as_a_failure() {
    // Three zones at four seconds each outlast one deadline, and leave little for the next try.
    let sim = Simulation::new(
        "zone a. unsigned
         zone b.a. unsigned
         zone c.b.a. unsigned
         set d.c.b.a. 60 A 192.0.2.1
         servers a. delay=4000
         servers b.a. delay=4000
         servers c.b.a. delay=4000",
    );
    assert_failed(&sim.ask("d.c.b.a. A"), DEADLINE);
    assert_answered(&sim.ask("d.c.b.a. A"), 5 * SECOND);
}

#[test]
fn a_client_that_joins_a_resolution_near_its_end_gets_its_own_deadline() {
    let sim = Simulation::new(
        "zone a. unsigned
         set *.a. 60 A 192.0.2.1
         servers a. delay=3300
         ask b.a. A
         servers a. delay=3300 outage=10",
    );
    let first = sim.send(0, "c.a. A +cd");
    sim.wait(9 * SECOND);
    let late = sim.send(1, "c.a. A +cd");
    assert_failed(&sim.receive(first), DEADLINE);
    assert_answered(&sim.receive(late), DEADLINE);
}
