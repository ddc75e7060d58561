//! The rare turns that a connection can take, one by one, through the eBPF programs.

use std::time::Duration;

use rootsentry_lab::{Ask, Rig};
use rootsentry_sentinel::{Reason, Stage};

use super::wire::Side::{Client, Server};
use super::wire::{Wire, rig};
use super::{framed, messages, own, query, respond, servfail};
use crate::mock::{failing, passing};

/// The first exchange of a connection.
fn exchange(rig: &mut Rig, wire: Wire, queries: &[u8]) -> Vec<u8> {
    let arrived = wire.send(rig, Client, 0, 0, queries);
    wire.send(rig, Server, 0, queries.len(), &respond(&arrived))
}

#[test]
fn every_pair_of_cuts_gets_the_verdict() {
    let mut rig = rig();
    let ask = failing().edns(1232);
    let (query, mut first) = (query(&ask), 0);
    for query_cut in 0..query.len() {
        for response_cut in 0..50 {
            first += 1000;
            let wire = Wire { first: [first; 2], ..Wire::on_port(1) }.open(&mut rig);
            let mut in_two = |from, ack, bytes: &[u8], cut| {
                let head = wire.send(&mut rig, from, 0, ack, &bytes[..cut]);
                [head, wire.send(&mut rig, from, cut, ack, &bytes[cut..])].concat()
            };
            let response = respond(&in_two(Client, 0, &query, query_cut));
            let got = in_two(Server, query.len(), &response, response_cut);
            assert_eq!(got, servfail(&ask), "cuts at {query_cut} and {response_cut}");
        }
    }
}

#[test]
fn a_query_in_the_syn_gets_its_verdict_whether_or_not_the_server_takes_it() {
    let mut rig = rig();
    let query = query(&failing());
    for (port, taken) in [(1, query.len()), (2, 0)] {
        let wire = Wire::on_port(port);
        let arrived = wire.syn(&mut rig, Client, 0, &query);
        wire.syn(&mut rig, Server, taken, &[]);
        assert_eq!(wire.send(&mut rig, Client, taken, 0, &query[taken..]), arrived[taken..]);
        let response = wire.send(&mut rig, Server, 0, query.len(), &respond(&arrived));
        assert_eq!(response, servfail(&failing()));
    }
}

#[test]
fn stray_syns_resets_and_keep_alives_do_not_lose_a_mark() {
    let mut rig = rig();
    let (wire, query) = (Wire::on_port(1).open(&mut rig), query(&passing()));
    let arrived = wire.send(&mut rig, Client, 0, 0, &query);
    assert_ne!(arrived, query);
    wire.syn(&mut rig, Server, 0, &[]);
    assert_eq!(Wire { first: [77, 0], ..wire }.syn(&mut rig, Client, 0, &query), query);
    let mut reset = wire.header(Client, 9999, 0);
    reset.rst = true;
    wire.pass(&mut rig, Client, reset, &[]);
    wire.send(&mut rig, Client, query.len() - 1, 0, &[0xff]);
    assert_eq!(wire.send(&mut rig, Server, 0, query.len(), &respond(&arrived)), own(&passing()));
}

#[test]
fn streams_that_cannot_be_followed_pass_untouched_and_are_counted() {
    let mut rig = rig();
    let query = query(&failing());
    let proxy_v1 = b"PROXY TCP4 192.0.2.1 192.0.2.53 40000 53\r\n".as_slice();
    let proxy_v2 = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0".as_slice();
    for (port, prefix) in [(1, proxy_v1), (2, proxy_v2), (3, &[0, 1, 0])] {
        let stream = [prefix, &query].concat();
        assert_eq!(
            Wire::on_port(port).open(&mut rig).send(&mut rig, Client, 0, 0, &stream),
            stream
        );
    }
    // One opened before the filter came, one has a gap, and one gets responses by another way.
    assert_eq!(Wire::on_port(4).send(&mut rig, Client, 0, 0, &query), query);
    let gapped = Wire::on_port(5).open(&mut rig);
    gapped.send(&mut rig, Server, 0, 60, &[]);
    assert_eq!(gapped.send(&mut rig, Client, 60, 0, &query), query);
    assert_eq!(Wire::on_port(6).open(&mut rig).send(&mut rig, Client, 0, 60, &query), query);
    assert_eq!(rig.counters().get(Stage::Ingress, Reason::Unusual), 6);
}

#[test]
fn ad_is_cleared_even_after_a_gap_in_the_responses() {
    let mut rig = rig();
    let (wire, query) = (Wire::on_port(1).open(&mut rig), query(&failing()));
    let response = respond(&wire.send(&mut rig, Client, 0, 0, &query));
    wire.send(&mut rig, Client, query.len(), 100, &[]);
    for _transmission in 0..2 {
        assert_eq!(wire.send(&mut rig, Server, 100, query.len(), &response), own(&failing()));
    }
    assert_eq!(rig.counters().get(Stage::Egress, Reason::Unusual), 2);
}

#[test]
fn queries_that_share_an_id_are_told_apart_by_their_labels() {
    let mut rig = rig();
    let (wire, asks) =
        (Wire::on_port(1).open(&mut rig), [failing(), passing(), Ask::new("a.").ad()]);
    let arrived = wire.send(&mut rig, Client, 0, 0, &asks.each_ref().map(query).concat());
    let reversed: Vec<u8> = messages(&arrived).into_iter().rev().flat_map(framed).collect();
    let got = wire.send(&mut rig, Server, 0, arrived.len(), &respond(&reversed));
    assert_eq!(got, [own(&asks[2]), own(&asks[1]), servfail(&asks[0])].concat());
}

#[test]
fn a_connection_has_room_for_128_sentinels_until_their_responses_are_acknowledged() {
    let mut rig = rig();
    let wire = Wire::on_port(1).open(&mut rig);
    let (mut asked, mut answered) = (0, 0);
    for id in 0..131 {
        let ask = failing().id(id);
        let ack = if id == 130 { answered } else { 0 };
        let arrived = wire.send(&mut rig, Client, asked, ack, &query(&ask));
        asked += arrived.len();
        let response = wire.send(&mut rig, Server, answered, asked, &respond(&arrived));
        answered += response.len();
        assert_eq!(response, if matches!(id, 128 | 129) { own(&ask) } else { servfail(&ask) });
    }
    assert_eq!(rig.counters().get(Stage::Ingress, Reason::Overloaded), 2);
}

#[test]
fn with_a_stale_heartbeat_old_promises_are_kept_and_no_new_ones_made() {
    let mut rig = rig();
    let [judged, marked, late] = [1, 2, 3].map(|port| Wire::on_port(port).open(&mut rig));
    let query = query(&failing());
    assert_eq!(exchange(&mut rig, judged, &query), servfail(&failing()));
    let response = respond(&marked.send(&mut rig, Client, 0, 0, &query));
    rig.programs.shared().beat(Duration::ZERO);
    assert_eq!(judged.send(&mut rig, Server, 0, query.len(), &response), servfail(&failing()));
    assert_eq!(marked.send(&mut rig, Server, 0, query.len(), &response), own(&failing()));
    assert_eq!(late.send(&mut rig, Client, 0, 0, &query), query);
}

#[test]
fn a_flood_of_syns_evicts_neither_a_mark_nor_an_idle_connection() {
    let mut rig = rig();
    let [marked, idle] = [1, 2].map(|port| Wire::on_port(port).open(&mut rig));
    let (ordinary, query) = (query(&Ask::new("a.")), query(&failing()));
    let response = respond(&marked.send(&mut rig, Client, 0, 0, &query));
    idle.send(&mut rig, Client, 0, 0, &ordinary);
    for port in 10..10_000 {
        Wire::on_port(port).syn(&mut rig, Server, 0, &[]);
    }
    assert_eq!(marked.send(&mut rig, Server, 0, query.len(), &response), servfail(&failing()));
    assert_ne!(idle.send(&mut rig, Client, ordinary.len(), 0, &query), query);
    let fresh = Wire::on_port(3).open(&mut rig);
    assert_eq!(exchange(&mut rig, fresh, &query), servfail(&failing()));
}

#[test]
fn connections_that_have_closed_in_any_way_make_room_before_an_idle_one() {
    let (ordinary, query) = (query(&Ask::new("a.")), query(&failing()));
    for (closer, is_reset) in [(Server, false), (Client, false), (Server, true), (Client, true)] {
        let mut rig = rig();
        let idle = Wire::on_port(1).open(&mut rig);
        idle.send(&mut rig, Client, 0, 0, &ordinary);
        for port in 10..6010 {
            let wire = Wire::on_port(port).open(&mut rig);
            wire.send(&mut rig, Client, 0, 0, &ordinary);
            let header = |from| match from {
                Client => wire.header(Client, ordinary.len(), 0),
                Server => wire.header(Server, 0, ordinary.len()),
            };
            let mut last = header(closer);
            (last.fin, last.rst) = (!is_reset, is_reset);
            wire.pass(&mut rig, closer, last, &[]);
            let other = if closer == Client { Server } else { Client };
            wire.pass(&mut rig, other, header(other), &[]);
        }
        let arrived = idle.send(&mut rig, Client, ordinary.len(), 0, &query);
        assert_ne!(arrived, query, "closed by the {closer:?}, with a reset: {is_reset}");
    }
}

#[test]
fn a_flood_of_marked_connections_costs_only_verdicts_and_ends_with_them() {
    let mut rig = rig();
    let query = query(&failing());
    let ask = |port| {
        let wire = Wire::on_port(port).open(&mut rig);
        (wire, wire.send(&mut rig, Client, 0, 0, &query))
    };
    let flood: Vec<_> = (1..=6000).map(ask).collect();
    let mut verdicts = 0;
    for (wire, arrived) in &flood {
        let got = wire.send(&mut rig, Server, 0, query.len(), &respond(arrived));
        assert_eq!(got, if *arrived == query { own(&failing()) } else { servfail(&failing()) });
        verdicts += u64::from(*arrived != query);
        wire.send(&mut rig, Client, query.len(), got.len(), &[]);
    }
    assert_eq!(verdicts, 2048);
    assert_eq!(rig.counters().get(Stage::Egress, Reason::Overloaded), 6000 - verdicts);
    let after = Wire::on_port(7000).open(&mut rig);
    assert_eq!(exchange(&mut rig, after, &query), servfail(&failing()));
}
