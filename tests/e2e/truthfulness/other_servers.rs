//! Only the verified validator's responses get a verdict, since another server's keys may differ.

use std::net::{IpAddr, SocketAddr};

use rootsentry_lab::{Daemon, Dig, Key, Lab, Namespace, Peer, SERVER_V4};

use super::discovery::dnsmasq_in;
use super::validator::{Validator, new_key};
use super::verdicts::{DIFFERS, await_agreement, await_status, await_warning, check, filter};
use crate::firewall::traffic::set_rules;
use crate::hosts::support::{has_line, within};
use crate::recipes::published_port::bridged_namespace;
use crate::serve::standard;

const UPSTREAM: [u8; 4] = [198, 51, 100, 53];

/// Whether the filter fails `not-ta` for `key` at `server`. UDP and TCP must agree.
#[track_caller]
fn is_judged(lab: &Lab, server: impl Into<IpAddr>, key: &Key) -> bool {
    let queries = ["+notcp", "+tcp"]
        .map(|how| format!("root-key-sentinel-not-ta-{:05}.signed. +noadflag {how}", key.tag));
    let replies = Dig::all(lab, server.into(), &queries);
    assert!(
        replies[0].status == replies[1].status && !replies.iter().any(|it| it.has("ad")),
        "{replies:?}"
    );
    assert!(["SERVFAIL", "NOERROR"].contains(&replies[0].status.as_str()), "{replies:?}");
    replies[0].status == "SERVFAIL"
}

#[track_caller]
fn await_naming(daemon: &Daemon, words: &[&str]) {
    let names = |status: &serde_json::Value| {
        has_line(&status["validator"]["other_servers"].to_string(), words)
    };
    await_status("the other server's name", || daemon.json("status"), names);
}

fn on_port_53(address: [u8; 4]) -> SocketAddr {
    (address, 53).into()
}

#[test]
fn a_second_validator_on_the_interface_gets_no_verdict_whichever_address_it_has() {
    for [ours, theirs] in [[[192, 0, 2, 53], [192, 0, 2, 54]], [[192, 0, 2, 54], [192, 0, 2, 53]]] {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        lab.server.shell("ip address add 192.0.2.54/24 dev eth0");
        let _upstream =
            Peer::Unbound.setup(&lab, &internet).at(UPSTREAM.into()).trusting(&[]).start();
        let other = dnsmasq_in(&lab, &lab.server, on_port_53(theirs), &[key, &extra]);
        let validator = dnsmasq_in(&lab, &lab.server, on_port_53(ours), &[key]);
        let daemon = filter(&lab, "--anchors root.ds");
        assert_eq!([ours, theirs].map(|server| is_judged(&lab, server, key)), [true, false]);
        assert_eq!(daemon.counter("egress", "foreign"), 2);
        await_agreement(&daemon, &[key]);
        await_naming(
            &daemon,
            &[&format!("process {}", other.id()), &on_port_53(theirs).to_string()],
        );

        // While the validator is away, the other does not take its place.
        drop(validator);
        await_status(
            "its absence",
            || daemon.json("status"),
            |it| it["validator"]["process"].is_null(),
        );
        assert!(!is_judged(&lab, theirs, key));
        let _validator = dnsmasq_in(&lab, &lab.server, on_port_53(ours), &[key]);
        assert!(is_judged(&lab, ours, key));
    }
}

#[test]
fn nor_does_one_that_starts_later_or_that_a_client_is_redirected_to() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let _validator = Peer::Dnsmasq.setup(&lab, &internet).start();
    lab.server.shell("ip address add 192.0.2.54/24 dev eth0");
    let daemon = filter(&lab, "--anchors root.ds");
    let _late = dnsmasq_in(&lab, &lab.server, on_port_53([192, 0, 2, 54]), &[key, &extra]);
    assert!(is_judged(&lab, SERVER_V4, key) && !is_judged(&lab, [192, 0, 2, 54], key));

    let _other = dnsmasq_in(&lab, &lab.server, (SERVER_V4, 5353).into(), &[key, &extra]);
    set_rules(
        &lab,
        "chain prerouting { type nat hook prerouting priority dstnat; meta l4proto { tcp, udp } th dport 53 redirect to 5353; }",
    );
    assert!(!is_judged(&lab, SERVER_V4, key));
    await_naming(&daemon, &["192.0.2.53:5353"]);
}

#[test]
fn nor_does_one_in_a_macvlan_container_on_a_host_with_nat() {
    let (lab, internet) = standard();
    let (key, extra, guest) = (&internet.root_key, new_key(&lab), Namespace::create());
    let _validator = Peer::Dnsmasq.setup(&lab, &internet).start();
    lab.server.shell(&format!(
        "ip link add guest link eth0 netns {0} type macvlan mode bridge
         ip link add up0 up type veth peer name up0 netns {0}
         ip address add 10.0.0.1/24 dev up0",
        guest.path()
    ));
    guest.shell(
        "ip address add 192.0.2.60/24 dev guest; ip link set guest up
         ip address add 10.0.0.2/24 dev up0; ip link set up0 up; ip route add default via 10.0.0.1",
    );
    set_rules(
        &lab,
        "chain prerouting { type nat hook prerouting priority dstnat; tcp dport 80 dnat ip to 10.0.0.2; }",
    );
    let _other = dnsmasq_in(&lab, &guest, on_port_53([192, 0, 2, 60]), &[key, &extra]);
    let daemon = filter(&lab, "--anchors root.ds");
    assert!(is_judged(&lab, SERVER_V4, key) && !is_judged(&lab, [192, 0, 2, 60], key));
    await_naming(&daemon, &["192.0.2.60"]);
}

#[test]
fn of_two_containers_with_published_ports_only_the_validator_gets_verdicts() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let _upstream = Peer::Unbound.setup(&lab, &internet).at(UPSTREAM.into()).trusting(&[]).start();
    let (first, second) = (bridged_namespace(&lab), Namespace::create());
    lab.server.shell(&format!(
        "ip address add 192.0.2.54/24 dev eth0
         ip link add veth1 up master docker0 type veth peer name eth0 netns {}",
        second.path()
    ));
    second.shell("ip link set eth0 up; ip address add 172.17.0.3/16 dev eth0; ip route add default via 172.17.0.1");
    let publish = |selector: &str| {
        let chain = format!(
            "chain prerouting {{
                type nat hook prerouting priority dstnat
                iifname eth0 {selector} meta l4proto {{ tcp, udp }} th dport 53 dnat ip to 172.17.0.3
                iifname eth0 meta l4proto {{ tcp, udp }} th dport 53 dnat ip to 172.17.0.2
            }}"
        );
        set_rules(&lab, &chain);
    };
    publish("ip daddr 192.0.2.54");
    let _validator = dnsmasq_in(&lab, &first, on_port_53([172, 17, 0, 2]), &[key]);
    let _other = dnsmasq_in(&lab, &second, on_port_53([172, 17, 0, 3]), &[key, &extra]);
    let daemon = filter(&lab, "--anchors root.ds");
    assert!(is_judged(&lab, SERVER_V4, key) && !is_judged(&lab, [192, 0, 2, 54], key));
    await_naming(&daemon, &["172.17.0.3"]);
    assert_eq!(daemon.warnings(), "");

    publish("ip saddr 192.0.2.7");
    within(10, "warning", || daemon.warnings().contains("another container"));
}

#[test]
fn the_validator_is_found_whichever_server_is_first_in_address_or_in_time() {
    let (lab, internet) = standard();
    let (key, extra, ours) = (&internet.root_key, new_key(&lab), [192, 0, 2, 55]);
    lab.server
        .shell("ip address add 192.0.2.54/24 dev eth0; ip address add 192.0.2.55/24 dev eth0");
    let _upstream = Peer::Unbound.setup(&lab, &internet).at(UPSTREAM.into()).trusting(&[]).start();
    let _other_keys = dnsmasq_in(&lab, &lab.server, on_port_53([192, 0, 2, 54]), &[key, &extra]);
    let daemon = filter(&lab, "--anchors root.ds");
    let _own_sentinel = Peer::Unbound.setup(&lab, &internet).start();
    let validator = dnsmasq_in(&lab, &lab.server, on_port_53(ours), &[key]);
    let process = format!("dnsmasq, process {}", validator.id());
    await_status(
        "the validator",
        || daemon.json("status"),
        |it| it["validator"]["process"] == process,
    );
    assert!(is_judged(&lab, ours, key) && !is_judged(&lab, [192, 0, 2, 54], key));
}

#[test]
fn one_at_an_anycast_address_with_our_keys_goes_before_one_on_the_interface() {
    let (lab, internet) = standard();
    let (key, extra, anycast) = (&internet.root_key, new_key(&lab), [192, 0, 2, 99]);
    let _upstream = Peer::Unbound.setup(&lab, &internet).at(UPSTREAM.into()).trusting(&[]).start();
    lab.add_address(anycast.into());
    let _other = dnsmasq_in(&lab, &lab.server, (SERVER_V4, 53).into(), &[key, &extra]);
    let _validator = dnsmasq_in(&lab, &lab.server, on_port_53(anycast), &[key]);
    let _daemon = filter(&lab, "--anchors root.ds");
    assert!(is_judged(&lab, anycast, key) && !is_judged(&lab, SERVER_V4, key));
}

#[test]
fn a_validator_behind_a_redirect_keeps_its_verdicts_under_syn_cookies_and_beside_a_newcomer() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let _upstream = Peer::Unbound.setup(&lab, &internet).at(UPSTREAM.into()).trusting(&[]).start();
    let _validator = dnsmasq_in(&lab, &lab.server, (SERVER_V4, 5353).into(), &[key]);
    set_rules(
        &lab,
        "chain prerouting { type nat hook prerouting priority dstnat; iifname eth0 meta l4proto { tcp, udp } th dport 53 redirect to 5353; }",
    );
    let daemon = filter(&lab, "--anchors root.ds");
    lab.server.shell("sysctl -qw net.ipv4.tcp_syncookies=2");
    assert!(is_judged(&lab, SERVER_V4, key));

    lab.server.shell("sysctl -qw net.ipv4.tcp_syncookies=1");
    let _newcomer = dnsmasq_in(&lab, &lab.server, (SERVER_V4, 53).into(), &[key, &extra]);
    await_naming(&daemon, &["192.0.2.53:53"]);
    assert!(is_judged(&lab, SERVER_V4, key));
}

#[test]
fn an_address_that_comes_back_is_no_restart() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let mut validator = Validator::start(Peer::Dnsmasq, &lab, &internet, &[key]);
    validator.replace_setting("bind-interfaces", "bind-dynamic");
    validator.restart();
    let daemon = filter(&lab, &validator.shared_anchors());
    await_agreement(&daemon, &[key]);
    validator.write_anchors(&[key, &extra]);
    await_warning(&daemon, DIFFERS, &[&extra.tag]);
    lab.server.shell(
        "ip address del 192.0.2.53/24 dev eth0; sleep 0.3; ip address add 192.0.2.53/24 dev eth0",
    );
    check(&lab, &validator.shared_anchors(), &daemon.control, 1);
    assert!(
        !daemon.json("status")["validator"]["verified"]
            .to_string()
            .contains(&extra.tag.to_string())
    );
}
