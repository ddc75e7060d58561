//! Which connection gets which of a bucket's two places.

use crate::host::{FAILING, LEN, ORDINARY, Wire, at_once, check, query, respond, servfail};
use crate::stream::entry::Side::{Client, Server};
use crate::stream::entry::{FIN, RST};
use crate::stream::table::Miss;

/// The server sends a SYN that was dropped again.
fn accept_again(wire: &Wire, accepted: Result<(), Miss>) {
    if accepted == Err(Miss::Contended) {
        wire.accept().unwrap();
    }
}

#[test]
fn two_connections_that_open_at_once_get_a_place_each() {
    check(|| {
        let old = Wire::open([0, 0]);
        let [one, two] = [2, 3].map(|port| old.beside(port, 2));
        let other = one.clone();
        let accepted = at_once(move || other.accept(), || two.accept());
        accept_again(&one, accepted.0);
        accept_again(&two, accepted.1);
        assert!(one.is_followed() && two.is_followed());
    });
}

#[test]
fn a_repeated_syn_runs_beside_the_first_query() {
    check(|| {
        let wire = Wire::open([0, 0]);
        let (other, query) = (wire.clone(), query(1, FAILING));
        let (_, arrived) = at_once(move || other.accept(), || wire.offer(Client, 0, 0, 0, &query));
        let arrived = arrived.unwrap_or_else(|| wire.send(Client, 0, 0, &query));
        assert_eq!(wire.send(Server, 0, LEN, &respond(&arrived)), servfail(1));
    });
}

#[test]
fn a_connection_that_is_being_evicted_gets_both_ad_and_its_verdict_or_neither() {
    check(|| {
        let oldest = Wire::open([0, 0]);
        oldest.beside(2, 20).accept().unwrap();
        let (new, query) = (oldest.beside(3, 30), query(1, FAILING));
        let other = new.clone();
        let (accepted, arrived) =
            at_once(move || other.accept(), || oldest.offer(Client, 0, 0, 0, &query));
        accept_again(&new, accepted);
        let arrived = arrived.unwrap_or_else(|| oldest.send(Client, 0, 0, &query));
        let expected = if arrived == query { respond(&query) } else { servfail(1) };
        assert_eq!(oldest.send(Server, 0, LEN, &respond(&arrived)), expected);
        assert!(new.is_followed());
    });
}

#[test]
fn a_closed_connection_goes_before_one_that_has_been_idle_however_long() {
    for (closer, flags) in [(Server, FIN), (Client, FIN), (Server, RST), (Client, RST)] {
        for idle_for in [21, 86_400] {
            check(move || {
                let idle = Wire::open([0, 0]);
                idle.send(Client, 0, 0, &query(1, ORDINARY));
                for port in 2..5 {
                    let brief = idle.beside(port, 1 + idle_for);
                    brief.accept().unwrap();
                    brief.offer(closer, 0, 0, flags, &[]).unwrap();
                    brief.send(if closer == Client { Server } else { Client }, 0, 0, &[]);
                }
                let arrived = idle.send(Client, LEN, 0, &query(2, FAILING));
                assert_eq!(idle.send(Server, 0, 2 * LEN, &respond(&arrived)), servfail(2));
            });
        }
    }
}
