//! Responses to queries that the cache did not see, or that went to another server.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{Ask, Client, SERVER_V4};
use rootsentry_sentinel::dns::AD;
use rootsentry_sentinel::message::be16;

use super::reply::Reply;
use super::validator::{Validator, new_name, serial};
use super::{bound_validator, lab};
use crate::firewall::traffic::{BYSTANDER, Flow, PRIMARY, SUBJECT, set_rules};
use crate::hosts::support::{FALLBACK, assert_warns};
use crate::mock;

/// The bystander keeps asking with AD, and must get it each time.
#[track_caller]
fn assert_gets_ad(validator: &Validator, bystander: &Client, ask: &Ask) {
    validator.settle(bystander);
    for _ in 0..4 {
        let reply = validator.exchange(bystander, &ask.wire(), &Reply::address(1)).reply;
        assert_ne!(be16(&reply, 2).unwrap() & AD, 0);
    }
}

#[test]
fn a_query_behind_an_extension_header_teaches_nothing_under_anothers_id() {
    let lab = lab();
    let (validator, daemon) = (bound_validator(&lab), mock::filter(&lab, "--cache"));
    let socket = lab.client.enter(|| std::net::UdpSocket::bind("[2001:db8::1]:40000")).unwrap();
    socket.connect("[2001:db8::53]:53").unwrap();
    let (client, tap, ask) = (Client(socket), Tap::open(&lab.client), new_name());
    for _ in 0..3 {
        let ask = ask.clone().id(serial());
        let mut frame = Route { ipv6: true, vlan: None }.query(&ask.wire());
        // Destination options, with padding alone.
        frame.splice(54..54, [17, 0, 1, 4, 0, 0, 0, 0]);
        (frame[19], frame[20]) = (frame[19] + 8, 60);
        tap.send(&frame);
        let hidden = validator.receive(&client).unwrap();
        // A validator may take the second for a repeat, and answer once.
        if validator.send(&client, &ask.ad().wire()).is_ok() {
            hidden.respond(&client, &Reply::address(1).to(&hidden.query));
        }
        sleep(Duration::from_millis(30));
    }
    assert_gets_ad(&validator, &Flow::both(SUBJECT, PRIMARY)[1].connect(&lab), &ask.ad());
    assert_eq!(daemon.counter("ingress", "unusual"), 3);
}

#[test]
fn nor_does_one_that_came_by_another_interface() {
    let lab = lab();
    lab.server.shell(&format!(
        "ip link add eth1 address 02:00:00:00:01:53 up type veth peer name eth1 netns {}",
        lab.client.path()
    ));
    lab.client.shell(
        "ip link set eth1 up; ip neighbour add 192.0.2.53 lladdr 02:00:00:00:01:53 dev eth1",
    );
    let (validator, _daemon) = (bound_validator(&lab), mock::filter(&lab, "--cache"));
    let (client, ask) = (Client::new(&lab.client, (SERVER_V4, 53)), new_name());
    let asks = [(); 3].map(|()| ask.clone().id(serial()));
    lab.client.shell("ip route add 192.0.2.53 dev eth1 src 192.0.2.1");
    let hidden = asks.each_ref().map(|ask| validator.send(&client, &ask.wire()).unwrap());
    lab.client.shell("ip route del 192.0.2.53");
    let seen = asks.map(|ask| validator.send(&client, &ask.ad().wire()).unwrap());
    for open in hidden.iter().chain(&seen) {
        open.respond(&client, &Reply::address(1).to(&open.query));
    }
    assert_gets_ad(&validator, &Flow::both(SUBJECT, PRIMARY)[0].connect(&lab), &ask.ad());
}

/// It may answer by the address that it is asked at, as BIND's `match-destinations` does.
#[test]
fn nor_does_a_wildcard_validator_that_one_client_reaches_at_another_address() {
    let lab = lab();
    let validator = Validator::bind(&lab.server, &[Ipv4Addr::UNSPECIFIED.into()], 53);
    set_rules(
        &lab,
        "chain prerouting { type nat hook prerouting priority dstnat; ip saddr 192.0.2.11 udp dport 53 dnat ip to 192.0.2.54; }",
    );
    lab.server.shell("ip route add 192.0.2.11 dev eth0 src 192.0.2.54");
    let (daemon, ask) = (mock::filter(&lab, "--cache"), new_name());
    let subject = Flow::both(SUBJECT, PRIMARY)[0].connect(&lab);
    for _ in 0..5 {
        assert!(!validator.exchange(&subject, &ask.wire(), &Reply::address(99)).is_hit);
        sleep(Duration::from_millis(30));
    }
    assert_warns(&daemon, FALLBACK, &["eth0", "NAT"]);
}

#[test]
fn a_wildcard_server_that_one_client_is_sent_to_teaches_nothing() {
    let lab = lab();
    let validator = Validator::bind(&lab.server, &[SERVER_V4], 53);
    let blocker = Validator::bind(&lab.server, &[Ipv4Addr::UNSPECIFIED.into()], 53);
    set_rules(
        &lab,
        "chain prerouting {
            type nat hook prerouting priority dstnat
            ip saddr 192.0.2.11 udp dport 53 dnat ip to 192.0.2.54
        }",
    );
    // A real server would choose its replies' source address itself.
    lab.server.shell("ip route add 192.0.2.11 dev eth0 src 192.0.2.54");
    let (daemon, ask) = (mock::filter(&lab, "--cache"), new_name());
    let [subject, bystander] =
        [SUBJECT, BYSTANDER].map(|client| Flow::both(client, PRIMARY)[0].connect(&lab));
    for _ in 0..5 {
        assert!(!blocker.exchange(&subject, &ask.wire(), &Reply::address(99)).is_hit);
        sleep(Duration::from_millis(30));
    }
    validator.settle(&bystander);
    assert!(validator.drops(&bystander, &ask.wire()));
    assert_warns(&daemon, FALLBACK, &["eth0", "NAT"]);
}
