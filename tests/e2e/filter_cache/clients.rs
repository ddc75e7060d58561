//! Whom the cache answers, and for how long.

use std::thread::sleep;
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use rootsentry_lab::{Ask, Client, Lab};
use rootsentry_sentinel::dns::{NXDOMAIN, RA, SERVFAIL};

use super::reply::{AA, REFUSED, Reply, address};
use super::validator::{Validator, new_name, serial};
use super::{bound_validator, lab};
use crate::firewall::traffic::{BYSTANDER, Flow, PRIMARY, SECONDARY, STRANGER, SUBJECT, set_rules};
use crate::mock;

/// How long the manual says that an entry and a client's standing last.
const HOLD: Duration = Duration::from_secs(5);
const STANDING: Duration = Duration::from_secs(30);

/// The other checks fill the half minute that the first takes.
#[test]
fn only_clients_that_the_validator_answers_are_answered_and_not_for_long() {
    let lab = lab();
    let (validator, daemon) = (bound_validator(&lab), mock::filter(&lab, "--cache"));
    let connect = |client| Flow::both(client, PRIMARY).map(|flow| flow.connect(&lab));
    let (bystanders, subjects) = (connect(BYSTANDER), connect(SUBJECT));
    let (popular, reply) = (new_name(), Reply::address(1));
    subjects.iter().for_each(|subject| _ = validator.teach(subject, &popular, &reply));
    let last_answered = Instant::now();

    for (bystander, stranger) in bystanders.iter().zip(&connect(STRANGER)) {
        only_a_recursive_answer_gives_standing(&validator, bystander, stranger);
        a_refusal_ends_it(&validator, bystander, stranger);
    }
    standing_is_for_one_address_and_never_passes_the_firewall(&lab, &validator);
    let asked_once = new_name().wire();
    validator.exchange(&bystanders[0], &asked_once, &reply);
    entries_count_down_and_end(&validator, &bystanders[0], [300, 60], HOLD);
    entries_count_down_and_end(&validator, &bystanders[1], [2, 60], Duration::from_secs(2));

    // Hits must not renew a client's standing. The validator drops all that the subjects send it.
    let mut hits = 0;
    loop {
        let is_over = last_answered.elapsed() > STANDING;
        for (bystander, subject) in bystanders.iter().zip(&subjects) {
            validator.await_hit(bystander, &popular, &reply);
            let is_hit = !validator.drops(subject, &popular.wire());
            assert!(!(is_hit && is_over), "answered after {:?}", last_answered.elapsed());
            hits += u32::from(is_hit);
        }
        if is_over {
            break;
        }
        sleep(Duration::from_millis(200));
    }
    assert!(hits > 0, "the subjects had no standing to lose");

    validator.exchange(&bystanders[0], &asked_once, &reply);
    validator.settle(&bystanders[0]);
    assert!(validator.drops(&bystanders[0], &asked_once), "taught by responses far apart");
    assert_eq!(daemon.counter("ingress", "cache_hit"), validator.hits.get());
}

/// Whether `client` gets an answer that `bystander` has just been given from the cache.
fn has_standing(validator: &Validator, bystander: &Client, client: &Client) -> bool {
    let ask = new_name();
    validator.teach(bystander, &ask, &Reply::address(1));
    !validator.drops(client, &ask.wire())
}

fn only_a_recursive_answer_gives_standing(
    validator: &Validator,
    bystander: &Client,
    client: &Client,
) {
    for _ in 0..2 {
        assert!(!has_standing(validator, bystander, client), "by a dropped query");
    }
    for reply in [
        Reply::empty(REFUSED),
        Reply::empty(SERVFAIL),
        Reply::address(1).flipping(RA),
        Reply::address(1).flipping(AA),
    ] {
        validator.exchange(client, &new_name().wire(), &reply);
        assert!(!has_standing(validator, bystander, client), "by {reply:?}");
    }
    let ask = new_name().id(serial());
    let open = validator.send(client, &ask.wire()).unwrap();
    open.respond(client, &Reply::address(1).to(&Ask { id: !ask.id, ..ask }.wire()));
    assert!(!has_standing(validator, bystander, client), "by a response to no query");

    validator.exchange(client, &new_name().wire(), &Reply::denial(NXDOMAIN));
    assert!(has_standing(validator, bystander, client));
}

fn a_refusal_ends_it(validator: &Validator, bystander: &Client, client: &Client) {
    let popular = new_name();
    for (ask, is_bare) in
        [(new_name(), false), (new_name().option(10, b"a cookie"), false), (new_name(), true)]
    {
        validator.await_hit(client, &popular, &Reply::address(1));
        let open = validator.send(client, &ask.clone().id(serial()).wire()).unwrap();
        let mut refusal = Reply::empty(REFUSED).flipping(RA).to(&open.query);
        if is_bare {
            // Some servers refuse with a header alone.
            refusal.truncate(12);
            refusal[4..].fill(0);
        }
        open.respond(client, &refusal);
        assert!(validator.drops(client, &popular.wire()), "{ask:?}, bare: {is_bare}");
        assert!(!has_standing(validator, bystander, client));
    }
}

/// The subjects have standing with the primary address.
fn standing_is_for_one_address_and_never_passes_the_firewall(lab: &Lab, validator: &Validator) {
    let rules = "
        chain input {
            type filter hook input priority filter
            ip saddr 192.0.2.11 ip daddr 192.0.2.54 drop
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::54 drop
        }";
    set_rules(lab, rules);
    let connect = |client| Flow::both(client, SECONDARY).map(|flow| flow.connect(lab));
    for (bystander, subject) in connect(BYSTANDER).iter().zip(&connect(SUBJECT)) {
        let ask = new_name();
        validator.teach(bystander, &ask, &Reply::address(1));
        (0..3).for_each(|_| assert!(!subject.is_answered(&ask)));
    }
}

fn entries_count_down_and_end(
    validator: &Validator,
    client: &Client,
    ttls: [u32; 2],
    hold: Duration,
) {
    let (ask, lowest) = (new_name(), ttls[0].min(ttls[1]));
    let began = Instant::now();
    validator.teach(client, &ask, &Reply::of(vec![address(1, ttls[0]), address(2, ttls[1])]));
    let taught = Instant::now();
    loop {
        let least_age = taught.elapsed();
        let Err(cached) = validator.send(client, &ask.clone().id(serial()).wire()) else { break };
        assert!(least_age < hold, "held for {least_age:?}");
        let answers = Message::from_vec(&cached).unwrap().answers;
        assert_eq!(answers[0].ttl, answers[1].ttl);
        let ages = least_age.as_secs()..=began.elapsed().as_secs() + 1;
        assert!(ages.contains(&(lowest - answers[0].ttl).into()), "{answers:?} at {least_age:?}");
        sleep(Duration::from_millis(100));
    }
    assert!(began.elapsed() > hold - Duration::from_secs(1), "held for {:?}", began.elapsed());
}
