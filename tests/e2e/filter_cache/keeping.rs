//! Which queries and responses the cache keeps, and which queries it takes for the same.

use rootsentry_lab::{Ask, Client, Lab};
use rootsentry_sentinel::dns::{AD, NOERROR, NXDOMAIN, RA, RD, SERVFAIL, TC};

use super::reply::{AA, REFUSED, Reply, address, record};
use super::validator::{Validator, new_name, serial, with_new_id};
use super::{bound_validator, has_cache, lab};
use crate::filter::without_ttls;
use crate::firewall::traffic::{BYSTANDER, Flow, PRIMARY, SECONDARY, SUBJECT};
use crate::mock::{self, OTHER, TRUSTED};

/// One more than it takes to teach the cache.
const REPEATS: usize = 3;
const CLIENT_SUBNET: [u8; 7] = [0, 1, 24, 0, 192, 0, 2];

#[test]
fn only_what_is_the_same_for_every_client_is_kept() {
    let lab = lab();
    let (validator, daemon) = (bound_validator(&lab), mock::filter(&lab, "--cache"));
    assert!(has_cache(&daemon));
    each_part_of_the_key_tells_queries_apart(&lab, &validator);
    for flow in Flow::both(BYSTANDER, PRIMARY) {
        let client = flow.connect(&lab);
        the_second_response_teaches(&validator, &client);
        whole_answers_and_denials_are_kept(&validator, &client);
        extended_errors_are_kept_in_answers_and_verdicts(&validator, &client);
        other_responses_are_not_kept(&validator, &client);
        unusual_queries_neither_hit_nor_teach(&validator, &client);
        a_response_to_another_question_teaches_nothing(&validator, &client);
        a_response_between_other_ends_teaches_nothing(&lab, &validator, flow);
        queries_that_share_a_port_and_id_teach_nothing(&validator, &client);
        sentinels_get_their_verdicts(&validator, &client);
    }
    assert_eq!(daemon.counter("ingress", "cache_hit"), validator.hits.get());
}

fn each_part_of_the_key_tells_queries_apart(lab: &Lab, validator: &Validator) {
    let plain = Ask::new("key.example.");
    let asks = [
        plain.clone(),
        Ask::new("kex.example."),
        // These differ by the bit that tells a letter's case.
        Ask::new("k[y.example."),
        Ask::new("k{y.example."),
        plain.clone().qtype(257),
        plain.clone().ad(),
        plain.clone().cd(),
        plain.clone().edns(1232),
        plain.clone().edns(1233),
        plain.clone().edns(0),
        plain.dnssec_ok(),
    ];
    let flows = [PRIMARY, SECONDARY].map(|server| Flow::both(BYSTANDER, server));
    for (number, flow) in flows.as_flattened().iter().enumerate() {
        let client = flow.connect(lab);
        validator.settle(&client);
        let replies = (number as u8 * 20..).map(Reply::address);
        for (ask, reply) in asks.iter().zip(replies.clone()) {
            validator.teach(&client, ask, &reply);
        }
        for (ask, reply) in asks.iter().zip(replies) {
            let query = Ask { name: ask.name.to_uppercase(), ..ask.clone() }.wire();
            let exchange = validator.exchange(&client, &query, &reply);
            assert!(exchange.is_hit, "{flow:?} {ask:?}");
            assert_eq!(without_ttls(exchange.reply), without_ttls(reply.to(&query)), "{ask:?}");
        }
    }
}

fn the_second_response_teaches(validator: &Validator, client: &Client) {
    let query = new_name().wire();
    let hits = [(); 3].map(|()| {
        validator.settle(client);
        validator.exchange(client, &query, &Reply::address(1)).is_hit
    });
    assert_eq!(hits, [false, false, true]);
}

/// As PowerDNS Recursor 5 adds to what it makes from a cached NSEC record or wildcard.
fn extended_errors_are_kept_in_answers_and_verdicts(validator: &Validator, client: &Client) {
    for text_len in [0, 1, 7, 55] {
        let options = [&[0, 15, 0, 2 + text_len, 0, 29][..], &vec![b'e'; text_len.into()]].concat();
        let denial = Reply { options: options.clone(), ..Reply::denial(NXDOMAIN) };
        validator.teach(client, &new_name().edns(1232), &denial);
        let failing = Ask::sentinel("is", OTHER, &new_name().name).edns(1232);
        let verdict = validator.teach(
            client,
            &failing,
            &Reply { options: options.clone(), ..Reply::address(1) },
        );
        assert!(verdict[3] == 0x82 && verdict.ends_with(&options), "{verdict:x?}");
    }
}

fn addresses(count: u8) -> Reply {
    Reply::of((0..count).map(|host| address(host, 60)).collect())
}

/// Has `len` bytes after the question, to a query without EDNS.
fn sized(len: usize) -> Reply {
    Reply::of(vec![record(999, 60, &vec![7; len - 12])])
}

fn whole_answers_and_denials_are_kept(validator: &Validator, client: &Client) {
    for (ask, reply) in [
        (new_name().ad(), Reply::address(1).flipping(AD)),
        (new_name(), addresses(8)),
        (new_name().qtype(999), sized(336)),
        (new_name().qtype(999), sized(13)),
        (new_name().dnssec_ok(), Reply::denial(NXDOMAIN)),
        (new_name(), Reply::denial(NOERROR)),
    ] {
        validator.teach(client, &ask, &reply);
    }
}

/// Each of `queries` must reach the validator.
#[track_caller]
fn assert_not_kept(validator: &Validator, client: &Client, queries: &[(&str, Vec<u8>)]) {
    validator.settle(client);
    let kept = queries.iter().filter(|(_, query)| !validator.drops(client, query));
    let kept: Vec<_> = kept.map(|(what, _)| what).collect();
    assert!(kept.is_empty(), "answered from the cache: {kept:?}");
}

fn other_responses_are_not_kept(validator: &Validator, client: &Client) {
    let good = || Reply::address(1);
    let alias = || vec![record(5, 60, b"\x06target\0")];
    let referral = vec![record(2, 60, b"\x02ns\0")];
    let rows = [
        ("SERVFAIL", new_name(), Reply::denial(SERVFAIL)),
        ("REFUSED", new_name(), good().flipping(REFUSED)),
        ("an extended rcode", new_name().edns(1232), Reply { extended_rcode: 1, ..good() }),
        ("no RA", new_name(), good().flipping(RA)),
        ("AA", new_name(), good().flipping(AA)),
        ("TC", new_name(), good().flipping(TC)),
        ("an option", new_name().edns(1232), Reply { options: vec![0, 3, 0, 1, 7], ..good() }),
        (
            "an option after an error",
            new_name().edns(1232),
            Reply { options: vec![0, 15, 0, 2, 0, 29, 0, 3, 0, 0], ..good() },
        ),
        ("an additional", new_name(), Reply { additionals: vec![address(2, 60)], ..good() }),
        ("two additionals", new_name().edns(1232), Reply { additionals: alias(), ..good() }),
        ("nine records", new_name(), addresses(9)),
        ("337 bytes", new_name().qtype(999), sized(337)),
        ("a zero TTL", new_name(), Reply::of(vec![address(1, 60), address(2, 0)])),
        ("NXDOMAIN without SOA", new_name(), Reply::empty(NXDOMAIN)),
        ("an alias to NXDOMAIN without SOA", new_name(), Reply::of(alias()).flipping(NXDOMAIN)),
        ("NODATA without SOA", new_name(), Reply::empty(NOERROR)),
        ("a referral", new_name(), Reply { authorities: referral, ..Reply::empty(NOERROR) }),
        ("ANY", new_name().qtype(255), good()),
        ("a signal", Ask::new("_ta-4f66.").qtype(10), Reply::denial(NXDOMAIN)),
        ("a signal in capitals", Ask::new("_TA-9728.").qtype(10), Reply::denial(NXDOMAIN)),
        ("an Insecure sentinel", Ask::sentinel("is", OTHER, "insecure."), good().flipping(AD)),
    ];
    for (_, ask, reply) in &rows {
        (0..REPEATS).for_each(|_| _ = validator.exchange(client, &ask.wire(), reply));
    }
    assert_not_kept(validator, client, &rows.map(|(what, ask, _)| (what, ask.wire())));
}

/// Queries that have the key of `plain`, with or without EDNS, but that are not for the cache.
fn unusual_queries(plain: &Ask) -> [(&'static str, Vec<u8>); 10] {
    let edited = |ask: Ask, from_end: usize, byte: u8| {
        let mut wire = ask.wire();
        *wire.iter_mut().nth_back(from_end).unwrap() = byte;
        wire
    };
    let signed = |ask: Ask| {
        let mut wire = ask.wire();
        wire[11] += 1;
        wire.extend(b"\x03key\x00\x00\xfa\x00\xff\x00\x00\x00\x00\x00\x02ab");
        wire
    };
    [
        ("no RD", Ask { flags: 0, ..plain.clone() }.wire()),
        ("NOTIFY", Ask { flags: RD | 4 << 11, ..plain.clone() }.wire()),
        ("class CH", edited(plain.clone(), 0, 3)),
        ("EDNS version 1", edited(plain.clone().edns(1232), 4, 1)),
        ("a cookie", plain.clone().option(10, b"a cookie").wire()),
        ("a client subnet", plain.clone().option(8, &CLIENT_SUBNET).wire()),
        ("an empty option", plain.clone().option(65_001, &[]).wire()),
        ("TSIG", signed(plain.clone())),
        ("TSIG after OPT", signed(plain.clone().edns(1232))),
        ("a trailing byte", [plain.wire(), vec![0]].concat()),
    ]
}

fn unusual_queries_neither_hit_nor_teach(validator: &Validator, client: &Client) {
    let (plain, reply) = (new_name(), Reply::address(1));
    let queries = unusual_queries(&plain);
    for (what, query) in &queries {
        (0..REPEATS).for_each(|_| _ = validator.exchange(client, query, &reply));
        let usual = [plain.wire(), plain.clone().edns(1232).wire()];
        assert_not_kept(validator, client, &usual.map(|query| (*what, query)));
    }
    validator.teach(client, &plain, &reply);
    validator.teach(client, &plain.edns(1232), &reply);
    assert_not_kept(validator, client, &queries);
}

fn a_response_to_another_question_teaches_nothing(validator: &Validator, client: &Client) {
    type Change = fn(Ask) -> Ask;
    let rows: [(&str, Ask, Change); 8] = [
        ("ID", new_name(), |ask| Ask { id: !ask.id, ..ask }),
        ("name", new_name(), |ask| Ask { name: ask.name.replace('n', "m"), ..ask }),
        ("type", new_name(), |ask| ask.qtype(28)),
        ("CD set", new_name(), Ask::cd),
        ("CD cleared", new_name().cd(), |ask| Ask { flags: RD, ..ask }),
        ("DO", new_name().edns(1232), Ask::dnssec_ok),
        ("EDNS added", new_name(), |ask| ask.edns(1232)),
        ("EDNS dropped", new_name().edns(1232), |ask| Ask { edns: None, ..ask }),
    ];
    let mut queries = Vec::new();
    for (what, ask, change) in rows {
        for _ in 0..REPEATS {
            let ask = ask.clone().id(serial());
            let open = validator.send(client, &ask.wire()).expect(what);
            open.respond(client, &Reply::address(66).to(&change(ask).wire()));
        }
        queries.extend([(what, ask.wire()), (what, change(ask).wire())]);
    }
    assert_not_kept(validator, client, &queries);
}

/// The response is right, but for its client, its port or the address that it comes from.
fn a_response_between_other_ends_teaches_nothing(lab: &Lab, validator: &Validator, flow: Flow) {
    let client = flow.connect(lab);
    for (other_client, server) in [(BYSTANDER, PRIMARY), (SUBJECT, PRIMARY), (BYSTANDER, SECONDARY)]
    {
        let mut other = flow;
        (other.client, other.server) = (other_client, server);
        let (other, query) = (other.connect(lab), new_name().wire());
        let elsewhere = validator.send(&other, &new_name().id(serial()).wire()).unwrap();
        for _ in 0..REPEATS {
            let open = validator.send(&client, &with_new_id(&query)).unwrap();
            elsewhere.respond(&other, &Reply::address(66).to(&open.query));
        }
        for client in [&client, &other] {
            assert_not_kept(validator, client, &[("a stray response", query.clone())]);
        }
    }
}

/// Nothing in the response to a query with a client subnet need tell it from the other's.
fn queries_that_share_a_port_and_id_teach_nothing(validator: &Validator, client: &Client) {
    type Twin = fn(Ask) -> Ask;
    let twins: [(&str, Twin); 3] = [
        ("a client subnet", |ask| ask.option(8, &CLIENT_SUBNET)),
        ("AD", Ask::ad),
        ("another size", |ask| ask.edns(512)),
    ];
    let mut queries = Vec::new();
    for (what, twin) in twins {
        for [asked_first, answered_first] in [[0, 0], [0, 1], [1, 0], [1, 1]] {
            let ask = new_name().edns(1232);
            for _ in 0..REPEATS {
                let ask = ask.clone().id(serial());
                let mut pair = [ask.clone(), twin(ask)];
                pair.rotate_left(asked_first);
                let mut open = pair.map(|ask| validator.send(client, &ask.wire()).expect(what));
                open.rotate_left(answered_first);
                for open in open {
                    open.respond(client, &Reply::address(66).to(&open.query));
                }
            }
            queries.extend([(what, ask.wire()), (what, twin(ask).wire())]);
        }
    }
    assert_not_kept(validator, client, &queries);
}

/// The first response leaves a query open, whose response must not be taken for that to a third.
#[test]
fn a_third_query_with_the_same_port_and_id_teaches_nothing() {
    let lab = lab();
    let (validator, _daemon) = (bound_validator(&lab), mock::filter(&lab, "--cache"));
    let (client, name) = (Flow::both(BYSTANDER, PRIMARY)[0].connect(&lab), new_name());
    for _ in 0..REPEATS {
        let ask = name.clone().id(serial());
        let [first, second] = [(); 2].map(|()| validator.send(&client, &ask.wire()).unwrap());
        first.respond(&client, &Reply::address(1).to(&first.query));
        let Ok(third) = validator.send(&client, &ask.ad().wire()) else { break };
        for open in [second, third] {
            open.respond(&client, &Reply::address(1).to(&open.query));
        }
    }
    assert_not_kept(&validator, &client, &[("an answer that lacks its AD", name.ad().wire())]);
}

fn sentinels_get_their_verdicts(validator: &Validator, client: &Client) {
    for (sense, tag, fails) in
        [("is", TRUSTED, false), ("is", OTHER, true), ("not", TRUSTED, true), ("not", OTHER, false)]
    {
        for reply in [Reply::address(1), Reply::denial(NXDOMAIN)] {
            let stub = || Ask::sentinel(sense, tag, &new_name().name);
            for ask in [stub(), stub().ad(), stub().edns(512), stub().dnssec_ok()] {
                let cached = validator.teach(client, &ask, &reply);
                // The validator sees AD in both, so either may teach the other's answer.
                let twin = Ask { flags: ask.flags ^ AD, ..ask.clone() };
                for (got, ask) in
                    [(cached, &ask), (validator.await_hit(client, &twin, &reply), &twin)]
                {
                    if fails {
                        assert_eq!(got[2..10], [0x81, 0x82, 0, 1, 0, 0, 0, 0], "{ask:?}");
                    } else {
                        assert_eq!(
                            without_ttls(got),
                            without_ttls(reply.to(&ask.wire())),
                            "{ask:?}"
                        );
                    }
                }
            }
        }
    }
}
