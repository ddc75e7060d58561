//! The filter's handling of single packets, seen against a validator whose bytes are known.

use std::net::UdpSocket;
use std::time::Duration;

use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{Ask, Client, Daemon, Lab, Process, SERVER_V4, SERVERS, Wiring, wait_for};
use rootsentry_sentinel::frame::Datagram;

use crate::mock::{self, OTHER, TRUSTED, Validator, answer, failing, passing, servfail};

#[track_caller]
pub fn assert_untouched(client: &Client, ask: &Ask) {
    assert_eq!(client.exchange(&ask.wire()), answer(&ask.wire()), "{ask:?}");
}

#[track_caller]
pub fn assert_rewritten(client: &Client, ask: &Ask) {
    assert_eq!(client.exchange(&ask.wire()), servfail(&ask.wire()), "{ask:?}");
}

pub fn each_style(ask: Ask) -> [Ask; 4] {
    [ask.clone(), ask.clone().ad(), ask.clone().dnssec_ok(), ask.option(10, b"a cookie")]
}

#[test]
fn replies_of_every_size_are_right_and_none_vanishes() {
    for offloads in [true, false] {
        let lab = Lab::new(Wiring { mtu: 9000, offloads, ..Wiring::default() });
        let (_validator, daemon) = (Validator::start(&lab, 53), mock::filter(&lab, ""));
        assert_eq!(daemon.json("status")["datapath"], "xdp-generic");
        assert!(daemon.process.log().contains("generic mode"));
        for server in SERVERS {
            let client = Client::new(&lab.client, (server, 53));
            // The workers' buffers end within the first range, and a page within the second.
            for size in (1720..1760).chain([2048, 3500, 4000, 4096, 8000]) {
                let zone = format!("s{size}.example.");
                for ask in each_style(Ask::sentinel("is", TRUSTED, &zone)) {
                    assert_untouched(&client, &ask);
                }
                for ask in each_style(Ask::sentinel("is", OTHER, &zone)) {
                    assert_rewritten(&client, &ask);
                }
            }
        }
        assert!(daemon.counter("worker", "is_ta_servfail") > 0);
        assert!(daemon.counter("egress", "is_ta_servfail") > 0);
    }
}

#[test]
fn fragmented_signed_and_malformed_packets_pass_and_are_counted() {
    let lab = Lab::new(Wiring::default());
    let (_validator, daemon) = (Validator::start(&lab, 53), mock::filter(&lab, ""));
    for server in SERVERS {
        let client = Client::new(&lab.client, (server, 53));
        for ask in each_style(Ask::sentinel("is", OTHER, "s3000.example.")) {
            assert_untouched(&client, &ask);
        }
        assert_untouched(&client, &failing().option(12, &[0; 2000]));
        for ask in [failing(), failing().ad()] {
            let mut signed = ask.wire();
            signed[11] = 1;
            signed.extend(b"\x03key\x00\x00\xfa\x00\xff\x00\x00\x00\x00\x00\x02ab");
            let trailing = [ask.wire(), vec![0]].concat();
            for query in [signed, trailing] {
                assert_eq!(client.exchange(&query), answer(&query));
            }
        }
    }
    for (stage, reason, count) in [
        ("ingress", "fragment", 2),
        ("egress", "fragment", 10),
        ("ingress", "signed", 4),
        ("worker", "signed", 2),
        ("ingress", "malformed", 4),
        ("worker", "malformed", 2),
    ] {
        assert_eq!(daemon.counter(stage, reason), count, "{stage} {reason}");
    }
}

#[test]
fn dialects_choose_the_labels_and_the_preconditions() {
    let lab = Lab::new(Wiring::default());
    let _validator = Validator::start(&lab, 53);
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    let draft_02 = Ask::new(format!("KSKroll-sentinel-not-ta-{TRUSTED:X}.example."));
    let asks = [failing(), failing().ad(), failing().ad().cd(), draft_02];
    for (flags, rewritten) in [
        ("", [true, true, false, false]),
        ("--dialect draft-10", [false, true, true, false]),
        ("--dialect draft-02", [false, false, false, true]),
        ("--dialect rfc8509 --dialect draft-10 --dialect draft-02", [true; 4]),
        ("--dialect draft-02 --no-sentinel", [false; 4]),
    ] {
        let _daemon = mock::filter(&lab, flags);
        for (ask, rewritten) in asks.iter().zip(rewritten) {
            if rewritten {
                assert_eq!(client.rcode(ask), 2, "{flags} {ask:?}");
            } else {
                assert_untouched(&client, ask);
            }
        }
    }
}

#[test]
fn only_the_configured_port_is_filtered_and_loopback_can_be() {
    let lab = Lab::new(Wiring::default());
    let _validators = [53, 5300].map(|port| Validator::start(&lab, port));
    let daemon = mock::filter(&lab, "--port 5300 --interface lo --log-level debug");
    assert_untouched(&Client::new(&lab.client, (SERVER_V4, 53)), &failing());
    assert_rewritten(&Client::new(&lab.client, (SERVER_V4, 5300)), &failing());
    let local = Client::new(&lab.server, ([127, 0, 0, 1], 5300));
    assert_rewritten(&local, &failing());
    assert_untouched(&local, &passing());
    wait_for("the eBPF log", || daemon.process.log().contains("set AD on a query").then_some(()));
}

#[test]
fn only_this_hosts_addresses_are_filtered() {
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "");
    let (server, client) = (Tap::open(&lab.server), Tap::open(&lab.client));
    let query = failing().ad().wire();
    let frame = Route::default().response(&answer(&query));
    let relayed = || {
        server.send(&frame);
        client.receive().unwrap()
    };
    assert_eq!(relayed(), Route::default().response(&servfail(&query)));
    lab.server.shell("ip address del 192.0.2.53/24 dev eth0");
    wait_for("the address to go", || (relayed() == frame).then_some(()));
    assert_eq!(daemon.counter("egress", "foreign"), 1);
    lab.add_address(SERVER_V4);
    wait_for("the address to come", || (relayed() != frame).then_some(()));
}

#[test]
fn tagged_frames_keep_their_tag() {
    for offloads in [true, false] {
        let lab = Lab::new(Wiring { offloads, ..Wiring::default() });
        let _daemon = mock::filter(&lab, "");
        let log = lab.path("capture");
        let mut tcpdump = lab.client.command("tcpdump");
        let mut tcpdump =
            Process::spawn(tcpdump.args("-Q in -lenvv -i eth0 --immediate-mode".split(' ')), &log);
        tcpdump
            .wait_until("tcpdump", || std::fs::read_to_string(&log).unwrap().contains("listening"));
        for ipv6 in [false, true] {
            let (client, server) = (Tap::open(&lab.client), Tap::open(&lab.server));
            let (tagged, untagged) = (Route { ipv6, vlan: Some(7) }, Route { ipv6, vlan: None });
            for (ask, expected) in [(failing(), servfail as fn(&[u8]) -> _), (passing(), answer)] {
                client.send(&tagged.query(&ask.wire()));
                assert_eq!(server.receive().unwrap(), untagged.query(&ask.clone().ad().wire()));
                server.send(&tagged.response(&answer(&ask.clone().ad().wire())));
                assert_eq!(client.receive().unwrap(), untagged.response(&expected(&ask.wire())));
            }
        }
        wait_for("four tagged replies", || {
            (tcpdump.log().matches("vlan 7").count() == 4).then_some(())
        });
        assert_eq!(tcpdump.log().matches("udp sum ok").count(), 4);
    }
}

#[test]
fn a_query_with_a_bad_checksum_stays_bad() {
    let lab = Lab::new(Wiring { offloads: false, ..Wiring::default() });
    let _daemon = mock::filter(&lab, "");
    let (validator, client) = (mock::bind(&lab, 53), Tap::open(&lab.client));
    for ipv6 in [false, true] {
        let mut frame = Route { ipv6, vlan: None }.query(&failing().wire());
        client.send(&frame);
        assert!(mock::receive(&validator, &mut [0; 512]).is_ok());
        let id = Datagram::parse(&frame).unwrap().payload().start;
        frame[id] ^= 1;
        client.send(&frame);
        assert!(mock::receive(&validator, &mut [0; 512]).is_err());
    }
}

#[test]
fn a_slow_reply_loses_its_ad_after_a_flood_and_a_retransmission() {
    let lab = Lab::new(Wiring::default());
    let daemon: Daemon = mock::filter(&lab, "");
    let validator: UdpSocket = mock::bind(&lab, 53);
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    client.0.send(&passing().wire()).unwrap();
    let mut held = [0; 512];
    let (len, address) = mock::receive(&validator, &mut held).unwrap();

    for _ in 0..4 {
        let flood = Client::new(&lab.client, (SERVER_V4, 53));
        for id in 0..=u16::MAX {
            let ask = if id % 2 == 0 { passing() } else { passing().ad() };
            flood.0.send(&ask.id(id).wire()).unwrap();
        }
    }
    assert!(daemon.counter("ingress", "ad_set") > 65_536);
    for _ in 0..2 {
        validator.send_to(&answer(&held[..len]), address).unwrap();
        assert_eq!(client.receive(Duration::from_secs(5)).unwrap(), answer(&passing().wire()));
    }
}
