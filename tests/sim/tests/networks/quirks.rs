//! Servers that bend the rules in ways that cost no security.

use rootsentry_resolver::Options;
use rootsentry_sim::{Rcode, Simulation, check};

use crate::{AT_ONCE, SECOND, assert_answered, assert_failed};

#[test]
fn a_signer_whose_clock_is_a_little_fast_is_secure() {
    for seconds in [3, 300] {
        let tally = check(&format!(
            "zone a. clock-ahead={seconds}
             set b.a. 60 A 192.0.2.1
             ask b.a. A"
        ));
        assert_eq!(tally.secure, 1);
    }
}

#[test]
fn a_signature_from_further_in_the_future_is_bogus() {
    const SIGNATURE_NOT_YET_VALID: u16 = 8;
    let sim = Simulation::new("zone a. clock-ahead=302\nset b.a. 60 A 192.0.2.1");
    let reply = sim.ask("b.a. A");
    assert_failed(&reply, SECOND);
    assert_eq!(reply.extended_error, Some(SIGNATURE_NOT_YET_VALID));
}

#[test]
fn an_unsigned_nxdomain_is_kept_to_its_own_type() {
    for mode in ["", "minimise"] {
        let sim = Simulation::new(&format!(
            "{mode}
             zone a. unsigned
             set b.a. 60 A 192.0.2.1
             servers a. false-nxdomain"
        ));
        assert_eq!(sim.ask("b.a. AAAA").rcode, Rcode::NXDOMAIN);
        assert_answered(&sim.ask("b.a. A"), AT_ONCE);
    }
}

#[test]
fn nothing_is_inferred_from_an_nsec3_made_on_the_spot() {
    let tally = check(
        "zone a. nsec3 spot-proofs
         set b.a. 60 A 192.0.2.1
         ask b.a. AAAA
         ask b.a. A",
    );
    assert_eq!(tally.secure, 2);
}

#[test]
fn nothing_is_inferred_from_an_nsec_made_on_the_spot() {
    let tally = check(
        "zone a. spot-proofs
         set b.a. 60 A 192.0.2.1
         ask b.a. AAAA
         ask b.a. A",
    );
    assert_eq!(tally.secure, 2);
}

#[test]
fn inference_from_proofs_can_be_turned_off() {
    let cost_of_a_covered_name = |no_aggressive_nsec| {
        let mut options = Options::default();
        options.no_aggressive_nsec = no_aggressive_nsec;
        let mut sim = Simulation::with_options("zone a.\nask b.a. A", options);
        let before = sim.upstream_queries();
        sim.play("ask c.a. A");
        sim.upstream_queries() - before
    };
    assert_eq!(cost_of_a_covered_name(false), 0);
    assert_eq!(cost_of_a_covered_name(true), 1);
}

#[test]
fn a_missing_opt_record_does_not_spoil_a_good_answer() {
    let sim = Simulation::new(
        "zone a.
         set b.a. 60 A 192.0.2.1
         servers a. missing-opt",
    );
    let reply = sim.ask("b.a. A");
    assert_answered(&reply, AT_ONCE);
    assert!(reply.is_secure);
}
