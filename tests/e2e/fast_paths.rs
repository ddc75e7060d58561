//! `serve --interface`: the AF_XDP workers and the in-kernel cache, held against the socket path.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{
    Ask, Client, Daemon, Internet, Key, Lab, Run, SERVER_V4, SERVERS, Wiring, Zone, wait_for,
};
use rootsentry_sentinel::frame::Datagram;

use crate::filter::without_ttls;
use crate::fixtures::{serve, serve_with_clock};
use crate::serve::{client, standard};

/// Asks until the kernel answers.
pub(crate) fn heat(daemon: &Daemon, client: &Client, ask: &Ask) {
    let before = daemon.counter("ingress", "cache_hit");
    wait_for("the in-kernel cache", || {
        (0..4).for_each(|_| _ = client.ask(ask));
        (daemon.counter("ingress", "cache_hit") > before).then_some(())
    });
}

fn random_query(random: &mut fastrand::Rng, tags: [u16; 2]) -> Vec<u8> {
    let zone = random
        .choice([
            "signed.",
            "nxdomain.signed.",
            "nodata.signed.",
            "alias.signed.",
            "bogus.signed.",
            "unsigned.",
        ])
        .unwrap();
    let ask = match random.u8(..4) {
        0 => Ask::new(format!(
            "{}.{}.{zone}",
            "n".repeat(random.usize(1..10)),
            "m".repeat(random.choice([1, 63]).unwrap())
        )),
        1 => Ask::new(format!("{0}.{0}.{zone}", "l".repeat(random.usize(41..46)))),
        _ => {
            Ask::sentinel(random.choice(["is", "not"]).unwrap(), random.choice(tags).unwrap(), zone)
        }
    };
    random_form(random, ask)
}

/// `ask` in one of the forms that clients send, with any case, type, flags and options.
pub(crate) fn random_form(random: &mut fastrand::Rng, mut ask: Ask) -> Vec<u8> {
    ask.name = ask
        .name
        .chars()
        .map(|letter| if random.bool() { letter.to_ascii_uppercase() } else { letter })
        .collect();
    let ask = ask.id(random.u16(..)).qtype(random.choice([1, 1, 1, 28, 16]).unwrap());
    let ask = match random.u8(..12) {
        0..2 => ask,
        2 => ask.ad(),
        3 => ask.cd().ad(),
        4 => ask.edns(random.u16(..)),
        5 | 6 => ask.edns(512).dnssec_ok(),
        7 => (0..5).fold(ask, |ask, code| ask.option(65_000 + code, &[1])),
        8 => ask.option(12, &vec![0; random.usize(..700)]),
        _ => ask.option(10, &random.u64(..).to_be_bytes()),
    };
    // One in ten has a byte spoilt: anywhere but in the name, which would make every name new.
    let mut wire = ask.wire();
    let at = random.usize(3..wire.len());
    if random.u8(..10) == 0 && !(12..13 + ask.name.len()).contains(&at) {
        wire[at] = random.u8(..);
    }
    wire
}

#[test]
fn all_three_paths_give_the_same_replies_while_anchors_change() {
    for wiring in [
        Wiring::default(),
        Wiring { queues: 4, offloads: false, mtu: 1500 },
        Wiring { mtu: 9000, ..Wiring::default() },
    ] {
        let lab = Lab::new(wiring);
        let internet = Internet::standard(&lab);
        let other = Key::generate(&lab, ".", Internet::ALGORITHM);
        lab.write("other", &other.ds);
        let daemon = Daemon::serve(&lab, "--interface eth0 --datapath xdp");
        let mut random = fastrand::Rng::with_seed(8509);
        for round in 0..4 {
            let server = SERVERS[round / 2];
            // A client on the server itself never crosses the interface.
            let [fast, socket] =
                [&lab.client, &lab.server].map(|namespace| Client::new(namespace, (server, 53)));
            let queries: Vec<_> = (0..400)
                .map(|_| random_query(&mut random, [internet.root_key.tag, other.tag]))
                .collect();
            for _ in 0..4 {
                for query in &queries {
                    let (fast, socket) = (fast.exchange(query), socket.exchange(query));
                    assert_eq!(without_ttls(fast), without_ttls(socket), "{query:?}");
                }
                sleep(Duration::from_millis(25));
            }
            daemon
                .ctl(&if round % 2 == 0 {
                    "anchors add other".into()
                } else {
                    format!("anchors remove {}", other.tag)
                })
                .run();
            assert_eq!(
                fast.rcode(&Ask::sentinel("is", other.tag, "signed.")),
                if round % 2 == 0 { 0 } else { 2 }
            );
        }
        for (stage, reason) in [
            ("ingress", "cache_hit"),
            ("ingress", "is_ta_servfail"),
            ("worker", "cache_hit"),
            ("worker", "resolved"),
        ] {
            assert!(
                daemon.counter(stage, reason) > 100,
                "{stage} {reason}: {}",
                daemon.counter(stage, reason)
            );
        }
    }
}

#[test]
fn clients_with_cookies_stay_in_the_kernel_until_a_flush_or_a_hang() {
    let (lab, _internet) = standard();
    let (daemon, client) = (serve(&lab, "--interface eth0"), client(&lab));
    let ask = Ask::new("www.signed.").ad().option(10, b"a cookie");
    heat(&daemon, &client, &ask);
    let before = daemon.counter("ingress", "cache_hit");
    (0..100).for_each(|_| assert!(client.ask(&ask).metadata.authentic_data));
    assert_eq!(daemon.counter("ingress", "cache_hit"), before + 100);

    let resolved = daemon.counter("worker", "resolved");
    daemon.ctl("flush").run();
    client.ask(&ask);
    assert_eq!(daemon.counter("worker", "resolved"), resolved + 1);

    heat(&daemon, &client, &ask);
    daemon.process.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(2));
    assert!(!client.is_answered(&ask));
}

#[test]
fn the_kernel_counts_ttls_down_and_honours_both_clocks() {
    let lab = Lab::new(Wiring::default());
    let _internet = Internet::new(
        &lab,
        &[Zone::new("zone.", "brief 3 A 203.0.113.1\nlong 600 A 203.0.113.1")],
        "",
    );
    let (daemon, clock) = serve_with_clock(&lab, "--interface eth0");
    let (client, brief, long) = (client(&lab), Ask::new("brief.zone."), Ask::new("long.zone."));
    heat(&daemon, &client, &brief);
    let mut ttls: Vec<u32> = (0..40)
        .inspect(|_| sleep(Duration::from_millis(100)))
        .map(|_| client.ask(&brief).answers[0].ttl)
        .collect();
    ttls.dedup();
    assert!(ttls.windows(3).any(|run| run == [2, 1, 3]), "{ttls:?}");

    heat(&daemon, &client, &long);
    let resolved = daemon.counter("worker", "resolved");
    clock.set_days(1);
    sleep(Duration::from_millis(1500));
    client.ask(&long);
    assert_eq!(daemon.counter("worker", "resolved"), resolved + 1);
}

#[test]
fn a_client_outside_allow_gets_no_cached_answer() {
    let (lab, _internet) = standard();
    lab.write("conf", "allow = ['192.0.2.1']");
    let flags = "--listen 0.0.0.0:5353 --listen [::]:5353 --root-hints root.hints --anchors root.ds --no-tracking";
    let daemon = Daemon::start(&lab, &format!("serve --interface eth0 --config conf {flags}"));
    let [inside, outside] = SERVERS.map(|server| Client::new(&lab.client, (server, 5353)));
    let ask = Ask::new("www.signed.");
    heat(&daemon, &inside, &ask);
    (0..20).for_each(|_| assert_eq!(outside.rcode(&ask), 5));
    lab.write("conf", "allow = ['2001:db8::1']");
    daemon.ctl("reload").run();
    (0..20).for_each(|_| assert_eq!(inside.rcode(&ask), 5));
    heat(&daemon, &outside, &ask);
    // The programs map IPv4 into IPv6, but no IPv6 network may hold it.
    lab.write("conf", "allow = ['::/0']");
    daemon.ctl("reload").run();
    heat(&daemon, &outside, &ask);
    (0..20).for_each(|_| assert_eq!(inside.rcode(&ask), 5));
}

#[test]
fn bad_checksums_tags_and_strangers_are_left_to_the_stack() {
    for offloads in [true, false] {
        let lab = Lab::new(Wiring { offloads, ..Wiring::default() });
        let _internet = Internet::standard(&lab);
        let (daemon, ask) = (Daemon::serve(&lab, "--interface eth0"), Ask::new("www.signed."));
        for (ipv6, server) in [false, true].into_iter().zip(SERVERS) {
            heat(&daemon, &Client::new(&lab.client, (server, 53)), &ask);
            let (tap, route) = (Tap::open(&lab.client), Route { ipv6, vlan: None });
            let good = route.query(&ask.wire());
            tap.send(&good);
            let reply = tap.receive().unwrap();
            let mut refinished = reply.clone();
            let datagram = Datagram::parse(&reply).unwrap();
            datagram.finish(&mut refinished, datagram.payload().len());
            assert_eq!(reply, refinished, "its checksums are right");

            // The UDP checksum, the destination MAC and the destination address.
            for at in [datagram.payload().start, 5, datagram.payload().start - 9] {
                let mut bad = good.clone();
                bad[at] ^= 1;
                tap.send(&bad);
            }
            // This host is not on VLAN 7.
            tap.send(&Route { vlan: Some(7), ..route }.query(&ask.wire()));
            assert_eq!(tap.receive(), None);
        }
    }
}

#[test]
fn a_reply_that_is_routed_another_way_is_left_to_the_stack() {
    let (lab, _internet) = standard();
    let (daemon, client, ask) =
        (Daemon::serve(&lab, "--interface eth0"), client(&lab), Ask::new("www.signed."));
    heat(&daemon, &client, &ask);
    lab.server.shell(&format!(
        "ip link add eth1 up type veth peer name eth1 address 02:00:00:00:01:01 netns {}",
        lab.client.path()
    ));
    lab.client.shell("ip link set eth1 up");
    lab.server.shell("ip neighbour add 192.0.2.1 lladdr 02:00:00:00:01:01 dev eth1; ip route add 192.0.2.1 dev eth1");
    wait_for("the new route", || {
        (client.is_answered(&ask) && daemon.counter("socket", "cache_hit") > 0).then_some(())
    });
    let fast = || daemon.counter("ingress", "cache_hit") + daemon.counter("ingress", "diverted");
    let before = fast();
    (0..20).for_each(|_| assert_eq!(client.rcode(&ask), 0));
    assert_eq!(fast(), before);
}

#[test]
fn replies_at_the_size_limit_arrive_with_busy_polling_and_a_peer_that_cannot_take_xdp_tx() {
    let lab = Lab::new(Wiring::default());
    lab.client.shell("ethtool -K eth0 gro off");
    let records: String = (1170..1200)
        .map(|len| format!("n{len} TYPE999 \\# {len} {}\n", "00".repeat(len)))
        .collect();
    let _internet =
        Internet::new(&lab, &[Zone::new("zone.", &format!("{records}www A 203.0.113.1"))], "");
    let mut daemon = Daemon::serve(&lab, "--interface eth0 --busy-poll");
    assert_eq!(daemon.json("status")["interfaces"][0]["kernel_cache"], false);
    for server in SERVERS {
        let client = Client::new(&lab.client, (server, 53));
        (0..20).for_each(|_| assert_eq!(client.rcode(&Ask::new("www.zone.")), 0));
        for len in 1170..1200 {
            let reply = client.ask(&Ask::new(format!("n{len}.zone.")).qtype(999).edns(4096));
            assert_eq!(reply.metadata.truncation, len + 51 > 1232, "{len}");
        }
    }
    assert!(daemon.counter("worker", "cache_hit") > 50);

    daemon.process.stop(Signal::SIGKILL);
    let _restarted = Daemon::serve(&lab, "--interface eth0 --datapath xdp");
    assert_eq!(Client::new(&lab.client, (SERVER_V4, 53)).rcode(&Ask::new("www.zone.")), 0);
}
