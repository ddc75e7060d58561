//! Scenarios that once broke a law, as the simulation shrank them.

use rootsentry_sim::check;

#[test]
fn a_synthesised_denial_ends_with_its_oldest_proof() {
    check(
        "set a.d.a.c. 600 A 192.0.2.1
         ask a.c. A
         wait 65
         ask *.a.d.a.c. A
         ask d.*.c. NSEC +do",
    );
}

#[test]
fn an_unvalidated_denial_does_not_raise_the_ttl_of_its_proofs() {
    check(
        "zone d. island nsec=60
         ask c.d. A +do",
    );
    check(
        "zone . nsec=5
         ask c.d. RRSIG +do",
    );
}

#[test]
fn an_insecure_wildcard_answer_does_not_raise_the_ttl_of_its_proof() {
    check(
        "zone d. island nsec=60
         set *.d. 600 A 192.0.2.1
         ask c.d. A +do",
    );
}

#[test]
fn a_parents_and_a_childs_nsec_with_one_owner_stay_apart() {
    check(
        "forward
         zone a.c.
         set *.c. 86400 CNAME a.c.
         ask b.c. TXT",
    );
}

#[test]
fn a_childs_wildcard_is_not_joined_to_its_parents_proof() {
    check(
        "zone . nsec3
         zone c.
         zone d.c.
         set *.c. 60 CNAME .
         ask a. NSEC
         ask *.c. CNAME
         ask d.c. A",
    );
}

#[test]
fn the_reply_to_an_rrsig_query_answers_no_other_type() {
    check(
        "ask a. RRSIG
         ask a. DNSKEY",
    );
}

#[test]
fn insecure_ends_with_the_proof_and_not_with_the_referral() {
    check(
        "zone . nsec=60
         zone b. island
         ask b.b. RRSIG
         sign b.
         wait 64
         ask a.b. A",
    );
}

#[test]
fn no_delegation_outlives_the_one_above_it() {
    check(
        "zone d. unsigned delegation=60
         zone c.d. unsigned delegation=86400
         set *.c.d. 5 A 192.0.2.1
         ask a.c.d. A
         withdraw d.
         wait 75
         ask b.c.d. A",
    );
}

#[test]
fn a_short_key_left_alone_in_its_set_does_not_make_a_zone_insecure() {
    let tally = check(
        "zone b.d. rsa768-key
         ask b.d. DNSKEY tamper=8198",
    );
    assert_eq!(tally.servfail, 1);
}

#[test]
fn a_dead_zone_is_tried_again_though_its_server_is_slow_to_look_up() {
    let tally = check(
        "zone c.a. hosts=. ns=0
         servers . delay=900
         servers c.a. outage=12
         ask c.d.*.c.a. CNAME
         ask *.c.a. CNAME",
    );
    assert_eq!(tally.promised, 1);
}
