//! Segments that overtake each other, as they do when two CPUs carry one direction.

use rootsentry_lab::Ask;

use super::wire::Side::{Client, Server};
use super::wire::{Wire, rig};
use super::{own, query, respond, servfail};
use crate::mock::failing;

#[test]
fn ordinary_messages_may_overtake_and_later_verdicts_stand() {
    let mut rig = rig();
    let (plain, sentinel) = (Ask::new("a."), query(&failing()));
    for (port, cut) in (1..).zip(0..query(&plain).len()) {
        let wire = Wire::on_port(port).open(&mut rig);
        let mut shuffle = |from, ack, message: Vec<u8>| {
            let (len, stream) = (message.len(), message.repeat(4));
            for range in [0..cut, len..3 * len, 3 * len..4 * len, len..2 * len, cut..len] {
                let (at, bytes) = (range.start, &stream[range]);
                assert_eq!(wire.send(&mut rig, from, at, ack, bytes), bytes);
            }
            stream.len()
        };
        let asked = shuffle(Client, 0, query(&plain));
        let answered = shuffle(Server, asked, own(&plain));
        let response = respond(&wire.send(&mut rig, Client, asked, answered, &sentinel));
        let got = wire.send(&mut rig, Server, answered, asked + sentinel.len(), &response);
        assert_eq!(got, servfail(&failing()), "cut at {cut}");
    }
}

#[test]
fn a_sentinel_that_overtakes_gets_its_verdict_when_it_is_sent_again() {
    let mut rig = rig();
    let (wire, asks) = (Wire::on_port(1).open(&mut rig), [1, 2].map(|id| failing().id(id)));
    let mut swap = |from, ack, [first, second]: [Vec<u8>; 2]| {
        assert_eq!(wire.offer(&mut rig, from, first.len(), ack, &second), None);
        [(0, &first), (first.len(), &second)].map(|(at, it)| wire.send(&mut rig, from, at, ack, it))
    };
    let arrived = swap(Client, 0, asks.each_ref().map(query));
    let got = swap(Server, arrived.concat().len(), arrived.map(|query| respond(&query)));
    assert_eq!(got, asks.each_ref().map(servfail));
}

#[test]
fn a_gap_that_is_never_filled_does_not_stop_the_connection() {
    let mut rig = rig();
    let (wire, query) = (Wire::on_port(1).open(&mut rig), query(&failing()));
    let tries = [(); 6].map(|()| wire.offer(&mut rig, Client, 60, 0, &query).is_some());
    assert_eq!(tries, [false, false, false, true, true, true]);

    rig.programs.shared().beat(std::time::Duration::ZERO);
    assert_eq!(Wire::on_port(2).open(&mut rig).send(&mut rig, Client, 60, 0, &query), query);
}
