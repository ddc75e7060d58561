//! Servers that say nothing: some of a zone's, all of them, or only to one type.

use std::time::Duration;

use rootsentry_sim::{Rcode, Simulation};

use crate::{AT_ONCE, DEADLINE, SECOND, assert_answered, assert_failed};

const DEAD_ZONE: &str = "zone a. unsigned servers=4
                         set *.a. 60 A 192.0.2.1
                         servers a. dead";

/// New names in `a.`, over long enough for the resolver to wonder about its dead servers again.
#[track_caller]
fn assert_new_names_are_fast(sim: &Simulation) {
    for number in 0..60 {
        assert_answered(&sim.ask(&format!("n{number}.a. A")), AT_ONCE);
        sim.wait(2 * SECOND);
    }
}

#[test]
fn a_dead_server_with_glue_slows_only_the_first_name() {
    let sim = Simulation::new(
        "zone p. unsigned
         zone a. unsigned servers=5 hosts=a.,p.,p.,p.,p.
         set *.a. 60 A 192.0.2.1
         servers a. only=1 dead",
    );
    assert_answered(&sim.ask("first.a. A"), 2 * SECOND);
    assert_new_names_are_fast(&sim);
}

#[test]
fn a_dead_provider_of_glueless_servers_does_not_hold_up_a_live_one() {
    for hosts in ["p.,p.,p.,q.", "q.,p.,p.,p."] {
        for dead in ["p.", "q."] {
            let sim = Simulation::new(&format!(
                "zone p. unsigned servers=2
                 zone q. unsigned servers=2
                 zone a. unsigned servers=4 hosts={hosts}
                 set *.a. 60 A 192.0.2.1
                 servers {dead} dead"
            ));
            assert_answered(&sim.ask("first.a. A"), 2 * SECOND);
            assert_new_names_are_fast(&sim);
        }
    }
}

#[test]
fn a_server_that_ignores_aaaa_is_not_dead_for_a() {
    let sim = Simulation::new(
        "zone a. unsigned
         set *.a. 60 A 192.0.2.1
         servers a. ignores=AAAA",
    );
    for number in 0..5 {
        // It takes two waits to tell this from an outage.
        let limit = if number < 2 { DEADLINE } else { SECOND };
        assert_failed(&sim.ask(&format!("n{number}.a. AAAA")), limit);
        assert_answered(&sim.ask(&format!("n{number}.a. A")), AT_ONCE);
    }
}

#[test]
fn ignored_aaaa_queries_do_not_drive_a_to_a_far_server() {
    let sim = Simulation::new(
        "zone a. unsigned servers=2
         set *.a. 60 A 192.0.2.1
         servers a. only=1 ignores=AAAA
         servers a. only=2 delay=300
         ask b.a. A
         ask c.a. A",
    );
    for number in 0..10 {
        sim.ask(&format!("n{number}.a. AAAA"));
        assert_answered(&sim.ask(&format!("n{number}.a. A")), AT_ONCE);
    }
}

#[test]
fn a_zone_whose_servers_are_all_dead_fails_fast() {
    let sim = Simulation::new(DEAD_ZONE);
    assert_failed(&sim.ask("first.a. A"), DEADLINE);
    for number in 0..30 {
        assert_failed(&sim.ask(&format!("n{number}.a. A")), SECOND);
    }
}

#[test]
fn a_zone_whose_provider_is_dead_too_fails_fast() {
    let sim = Simulation::new(
        "zone p. unsigned servers=2
         zone a. unsigned servers=4 hosts=a.,p.,p.,p.
         servers p. dead
         servers a. dead",
    );
    assert_failed(&sim.ask("first.a. A"), DEADLINE);
    for number in 0..30 {
        assert_failed(&sim.ask(&format!("n{number}.a. A")), SECOND);
    }
}

#[test]
fn answers_resume_within_two_seconds_of_an_outage() {
    for mode in ["", "minimise", "forward"] {
        for name in ["same.a.", "other.a."] {
            let mut sim = Simulation::new(&format!("{mode}\n{DEAD_ZONE}\nservers forwarder dead"));
            for _ in 0..8 {
                sim.wait(6 * SECOND);
                assert_failed(&sim.ask("same.a. A"), DEADLINE);
            }
            sim.play("servers a.\nservers forwarder");
            sim.wait(2 * SECOND - AT_ONCE);
            assert_answered(&sim.ask(&format!("{name} A")), AT_ONCE);
        }
    }
}

#[test]
fn answers_resume_as_soon_if_the_servers_come_back_slow() {
    for failures in 1..10 {
        let mut sim = Simulation::new(DEAD_ZONE);
        for number in 0..failures {
            assert_failed(&sim.ask(&format!("n{number}.a. A")), DEADLINE);
        }
        sim.play("servers a. delay=1000");
        let mut waited = Duration::ZERO;
        for number in failures.. {
            let reply = sim.ask(&format!("n{number}.a. A"));
            if reply.rcode == Rcode::NOERROR {
                break;
            }
            waited += reply.took;
            assert!(waited <= 2 * SECOND, "still failing after {waited:?}");
        }
    }
}

#[test]
fn a_type_that_met_an_outage_is_waited_for_again_once_another_is_answered() {
    let mut sim = Simulation::new(DEAD_ZONE);
    assert_failed(&sim.ask("b.a. MX"), DEADLINE);
    sim.play("servers a.\nwait 2\nask b.a. A\nservers a. outage=1");
    assert_eq!(sim.ask("c.a. MX").rcode, Rcode::NOERROR);
}

#[test]
fn a_query_that_waits_through_an_outage_is_answered_within_two_seconds_of_its_end() {
    for seconds in 1..=7 {
        let sim = Simulation::new(&format!(
            "zone a. unsigned
             set *.a. 60 A 192.0.2.1
             ask b.a. A
             servers a. outage={seconds}"
        ));
        assert_answered(&sim.ask("c.a. A"), (seconds + 2) * SECOND);
    }
}

#[test]
fn checking_disabled_does_not_double_the_wait_for_a_dead_zone() {
    for zone in ["zone a. servers=4", "zone a. unsigned servers=4"] {
        let sim = Simulation::new(&format!("{zone}\nservers a. dead"));
        assert_failed(&sim.ask("b.a. A +cd"), DEADLINE);
    }
}

#[test]
fn checking_disabled_gets_data_whose_keys_cannot_be_fetched() {
    let sim = Simulation::new(
        "zone a. servers=4
         set b.a. 60 A 192.0.2.1
         servers a. ignores=DNSKEY",
    );
    let reply = sim.ask("b.a. A +cd");
    assert_answered(&reply, DEADLINE);
    assert!(!reply.is_secure);
    assert_failed(&sim.ask("b.a. A"), DEADLINE);
}
