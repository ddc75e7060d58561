//! Segments of one connection on two CPUs.

use crate::host::{
    FAILING, LEN, ORDINARY, PASSING, Wire, at_once, check, check_with_preemptions, query, respond,
    servfail,
};
use crate::stream::entry::Side::{Client, Server};
use crate::stream::entry::{FIN, Side};

/// Runs `scenario` with sequence numbers that coincide and wrap, and with each side's far behind
/// the other's. A number that is taken for one of the other stream's does harm in one of these.
fn check_connection(scenario: fn(&Wire, Wire)) {
    for first in [[u32::MAX - 7; 2], [3 << 29, 0], [0, 3 << 29]] {
        // These have many old values to read, and a second preemption would take minutes.
        check_with_preemptions(1, move || {
            let wire = Wire::open(first);
            scenario(&wire, wire.clone());
        });
    }
}

/// What the client must get.
fn verdict(id: u16, label: &str) -> Vec<u8> {
    if label == FAILING { servfail(id) } else { respond(&query(id, label)) }
}

#[test]
fn a_response_leaves_while_the_next_query_arrives() {
    fn scenario(wire: &Wire, other: Wire, [first, second]: [(u16, &'static str); 2]) {
        let response = respond(&wire.send(Client, 0, 0, &query(first.0, first.1)));
        let (arrived, left) = at_once(
            move || other.send(Client, LEN, 0, &query(second.0, second.1)),
            || wire.send(Server, 0, LEN, &response),
        );
        assert_eq!(left, verdict(first.0, first.1));
        assert_eq!(wire.send(Server, 0, LEN, &response), left, "the retransmission differs");
        assert_eq!(
            wire.send(Server, LEN, 2 * LEN, &respond(&arrived)),
            verdict(second.0, second.1)
        );
    }
    check_connection(|wire, other| scenario(wire, other, [(1, FAILING), (2, PASSING)]));
    check_connection(|wire, other| scenario(wire, other, [(1, PASSING), (2, FAILING)]));
    check_connection(|wire, other| scenario(wire, other, [(1, ORDINARY), (1, FAILING)]));
}

#[test]
fn an_exchange_is_freed_and_used_again_while_another_response_leaves() {
    check_connection(|wire, other| {
        let arrived = wire.send(Client, 0, 0, &[query(1, FAILING), query(2, PASSING)].concat());
        assert_eq!(wire.send(Server, 0, 2 * LEN, &respond(&arrived[..LEN])), servfail(1));
        let (third, left) = at_once(
            move || other.send(Client, 2 * LEN, LEN, &query(3, FAILING)),
            || wire.send(Server, LEN, 2 * LEN, &respond(&arrived[LEN..])),
        );
        assert_eq!(left, verdict(2, PASSING));
        assert_eq!(wire.send(Server, 2 * LEN, 3 * LEN, &respond(&third)), servfail(3));
    });
}

#[test]
fn a_header_that_is_cut_in_two_leaves_while_its_first_part_is_acknowledged() {
    check_connection(|wire, other| {
        let response = respond(&wire.send(Client, 0, 0, &query(1, FAILING)));
        let head = wire.send(Server, 0, LEN, &response[..7]);
        let (_, tail) = at_once(
            move || other.send(Client, LEN, 7, &query(2, PASSING)),
            || wire.send(Server, 7, LEN, &response[7..]),
        );
        assert_eq!([head, tail].concat(), servfail(1));
    });
}

#[test]
fn a_validator_answers_before_the_end_of_the_query() {
    check_connection(|wire, other| {
        let head = wire.send(Client, 0, 0, &query(1, PASSING)[..20]);
        let response = respond(&[&head, &query(1, PASSING)[20..]].concat());
        let (next, left) = at_once(
            move || {
                other.send(Client, 20, 0, &[&query(1, PASSING)[20..], &query(2, FAILING)].concat())
            },
            || wire.send(Server, 0, 20, &response),
        );
        assert_eq!(left, verdict(1, PASSING));
        assert_eq!(wire.send(Server, LEN, 2 * LEN, &respond(&next[LEN - 20..])), servfail(2));
    });
}

#[test]
fn the_last_response_and_the_fin_leave_while_an_old_ack_arrives() {
    check_connection(|wire, other| {
        let response = respond(&wire.send(Client, 0, 0, &query(1, FAILING)));
        let (_, left) = at_once(
            move || other.send(Client, LEN, 0, &[]),
            || wire.offer(Server, 0, LEN, FIN, &response),
        );
        assert_eq!(left, Some(servfail(1)));
        assert_eq!(wire.send(Server, 0, LEN, &response), servfail(1), "the retransmission differs");
    });
}

#[test]
fn a_query_of_an_earlier_connection_is_not_taken_for_one_of_this() {
    check(|| {
        let old = Wire::open([0, 0]);
        old.send(Client, 0, 0, &query(1, FAILING));
        let wire = old.reopened([5000, 5000]);
        // With no label to tell it by, only the ID is compared.
        let response = respond(&wire.send(Client, 0, 0, &query(1, ORDINARY)));
        let other = wire.clone();
        let (arrived, left) = at_once(
            move || other.send(Client, LEN, 0, &query(2, PASSING)),
            || wire.send(Server, 0, LEN, &response[..14]),
        );
        assert_eq!(left, response[..14]);
        wire.send(Server, 14, LEN, &response[14..]);
        assert_eq!(wire.send(Server, LEN, 2 * LEN, &respond(&arrived)), verdict(2, PASSING));
    });
}

/// Sends two segments from one side at once, and then again each that was dropped, as TCP would.
fn race(wire: &Wire, from: Side, ack: usize, segments: [(usize, u8, Vec<u8>); 2]) -> [Vec<u8>; 2] {
    let offer = move |wire: &Wire, (at, flags, data): &(usize, u8, Vec<u8>)| {
        wire.offer(from, *at, ack, *flags, data)
    };
    let (other, first) = (wire.clone(), segments[0].clone());
    let got = at_once(move || offer(&other, &first), || offer(wire, &segments[1]));
    [(got.0, &segments[0]), (got.1, &segments[1])]
        .map(|(got, segment)| got.or_else(|| offer(wire, segment)).expect("it was dropped twice"))
}

#[test]
fn data_runs_beside_a_bare_ack_or_a_fin_of_its_own_direction() {
    for flags in [0, FIN] {
        check(move || {
            let wire = Wire::open([0, 0]);
            let [arrived, _] =
                race(&wire, Client, 0, [(0, 0, query(1, FAILING)), (LEN, flags, vec![])]);
            let [left, _] =
                race(&wire, Server, LEN, [(0, 0, respond(&arrived)), (LEN, flags, vec![])]);
            assert_eq!(left, servfail(1));
        });
    }
}

#[test]
fn a_fin_that_overtakes_a_response_does_not_free_its_exchange() {
    check(|| {
        let wire = Wire::open([0, 0]);
        let response = respond(&wire.send(Client, 0, 0, &query(1, FAILING)));
        wire.offer(Server, LEN, LEN, FIN, &[]).unwrap();
        let other = wire.clone();
        let (_, left) = at_once(
            move || other.send(Client, LEN, 0, &[]),
            || wire.send(Server, 0, LEN, &response),
        );
        assert_eq!(left, servfail(1));
    });
}

#[test]
fn data_runs_beside_its_own_retransmission() {
    check(|| {
        let wire = Wire::open([0, 0]);
        let [arrived, again] = race(&wire, Client, 0, [(); 2].map(|()| (0, 0, query(1, FAILING))));
        assert_eq!(arrived, again);
        let left = race(&wire, Server, LEN, [(); 2].map(|()| (0, 0, respond(&arrived))));
        assert_eq!(left, [servfail(1), servfail(1)]);
    });
}

#[test]
fn data_runs_beside_the_data_that_follows_it() {
    for label in [ORDINARY, PASSING] {
        check(move || {
            let wire = Wire::open([0, 0]);
            let queries = [(0, 0, query(1, FAILING)), (LEN, 0, query(2, label))];
            let [first, second] = race(&wire, Client, 0, queries).map(|query| respond(&query));
            let left = race(&wire, Server, 2 * LEN, [(0, 0, first), (LEN, 0, second)]);
            assert_eq!(left, [servfail(1), verdict(2, label)]);
            let response = respond(&wire.send(Client, 2 * LEN, 2 * LEN, &query(3, FAILING)));
            assert_eq!(wire.send(Server, 2 * LEN, 3 * LEN, &response), servfail(3));
        });
    }
}
