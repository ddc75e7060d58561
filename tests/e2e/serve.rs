//! The hosted resolver, from the client's side.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use hickory_proto::op::Message;
use rootsentry_lab::{
    Ask, Client, Daemon, Dig, Internet, Key, Lab, Peer, Run, SERVER_V4, Wiring, Zone, wait_for,
};

use crate::fixtures::{expect, serve, sign};
use crate::truth_table;

pub fn standard() -> (Lab, Internet) {
    let lab = Lab::new(Wiring::default());
    let internet = Internet::standard(&lab);
    (lab, internet)
}

pub fn client(lab: &Lab) -> Client {
    Client::new(&lab.client, (SERVER_V4, 53))
}

fn table_holds_on_both_transports(lab: &Lab, internet: &Internet) {
    for transport in ["+notcp", "+tcp"] {
        truth_table::holds(lab, internet.root_key.tag, transport);
    }
}

#[test]
fn the_truth_table_holds_on_sockets() {
    let (lab, internet) = standard();
    let daemon = Daemon::serve(&lab, "");
    assert_eq!(daemon.json("status")["datapath"], "socket");
    table_holds_on_both_transports(&lab, &internet);
}

#[test]
fn the_truth_table_holds_with_an_interface() {
    let (lab, internet) = standard();
    let daemon = Daemon::serve(&lab, "--interface eth0");
    assert_eq!(daemon.json("status")["datapath"], "xdp-native");
    table_holds_on_both_transports(&lab, &internet);
}

#[test]
fn the_truth_table_holds_behind_the_filter_in_one_process() {
    let (lab, internet) = standard();
    let daemon =
        Daemon::start(&lab, &format!("filter --interface eth0 {}", Daemon::resolver_flags(&lab)));
    table_holds_on_both_transports(&lab, &internet);
    assert!(daemon.counter("worker", "is_ta_servfail") > 0);
    assert_eq!(daemon.counter("socket", "is_ta_servfail"), 0);
}

/// The forwarder has a sentinel too, so the table holds only if we set CD (RFC 8509 §3.1).
#[test]
fn the_truth_table_holds_when_forwarding_past_a_dead_forwarder() {
    let (lab, internet) = standard();
    let _target = Peer::Unbound.setup(&lab, &internet).at([198, 51, 100, 53].into()).start();
    lab.add_address([198, 51, 100, 54].into());
    let _silent = lab.server.enter(|| std::net::UdpSocket::bind("198.51.100.54:53")).unwrap();
    let _daemon = Daemon::serve(&lab, "--forward 198.51.100.54:53 --forward 198.51.100.53");
    table_holds_on_both_transports(&lab, &internet);
}

#[test]
fn a_plain_resolver_has_no_ad_and_no_sentinel() {
    let (lab, internet) = standard();
    let _daemon = Daemon::serve(&lab, "--no-validation");
    for ask in [Ask::sentinel("not", internet.root_key.tag, "signed."), Ask::new("bogus.signed.")] {
        let reply = client(&lab).ask(&ask.ad());
        assert!(reply.answers.len() == 1 && !reply.metadata.authentic_data, "{reply}");
    }
}

#[test]
fn anchor_changes_reach_cached_answers_at_once() {
    let (lab, internet) = standard();
    let (daemon, client) = (Daemon::serve(&lab, ""), client(&lab));
    let (stranger, tag) = (Key::generate(&lab, ".", Internet::ALGORITHM), internet.root_key.tag);
    lab.write("stranger", &stranger.dnskey);
    let (is_stranger, www) =
        (Ask::sentinel("is", stranger.tag, "signed."), Ask::new("www.signed.").ad());
    assert_eq!(client.rcode(&is_stranger), 2);
    daemon.ctl("anchors add stranger").run();
    assert_eq!(client.rcode(&is_stranger), 0);

    assert!(client.ask(&www).metadata.authentic_data);
    daemon.ctl(&format!("anchors remove {tag}")).run();
    assert_eq!(client.rcode(&www), 2);
    assert_eq!(client.rcode(&www.clone().cd()), 0);
    daemon.ctl("anchors add root.ds").run();
    assert!(client.ask(&www).metadata.authentic_data);
}

#[test]
fn a_negative_anchor_lasts_for_its_time() {
    let (lab, _internet) = standard();
    let (daemon, client) = (Daemon::serve(&lab, "--insecure nodata.signed"), client(&lab));
    assert!(!client.ask(&Ask::new("a.nodata.signed.").ad()).metadata.authentic_data);
    let bogus = Ask::new("a.bogus.signed.");
    assert_eq!(client.rcode(&bogus), 2);
    assert!(daemon.ctl("insecure add bogus.signed --for 3s").run().contains("bogus.signed."));
    assert_eq!(client.rcode(&bogus), 0);
    assert!(client.ask(&Ask::new("www.signed.").ad()).metadata.authentic_data);
    wait_for("the anchor to end", || (client.rcode(&bogus) == 2).then_some(()));
}

#[test]
fn what_cannot_be_served_gets_the_right_rcode() {
    let (lab, _internet) = standard();
    let daemon = Daemon::serve(&lab, "");
    for (query, status, detail) in [
        ("www.signed +edns=1 +noednsneg", "BADVERS", "version: 0"),
        ("www.signed +opcode=2", "NOTIMP", "EDE: 21"),
        ("+header-only", "FORMERR", "QUERY: 0"),
        ("version.bind CH TXT", "REFUSED", "EDE: 21"),
        ("uncached.unsigned +norecurse", "REFUSED", "EDE: 20"),
        ("bogus.signed", "SERVFAIL", "EDE: 6"),
        ("localhost", "NOERROR", "127.0.0.1"),
        ("-x ::1", "NOERROR", "localhost."),
        ("-x 192.168.1.1", "NXDOMAIN", "nobody.invalid."),
        ("www.test", "NXDOMAIN", "hostmaster."),
    ] {
        let reply = Dig::one(&lab, SERVER_V4, query);
        assert!(reply.status == status && reply.text.contains(detail), "{query}: {}", reply.text);
    }
    let mut response = Ask::new("www.signed.");
    response.flags |= 0x8000;
    assert!(!client(&lab).is_answered(&response));

    drop(daemon);
    let _daemon = Daemon::serve(&lab, "--insecure 168.192.in-addr.arpa");
    assert!(Dig::one(&lab, SERVER_V4, "-x 192.168.1.1").text.contains("hostmaster."));
}

#[test]
fn a_wildcard_bind_answers_from_the_right_address_and_only_to_the_allowed() {
    let (lab, _internet) = standard();
    let second: [IpAddr; 2] =
        ["192.0.2.54", "2001:db8::54"].map(|address| address.parse().unwrap());
    lab.server.shell(
        "ip address add 192.0.2.54/24 dev eth0; ip address add 2001:db8::54/64 dev eth0 nodad",
    );
    let flags = "--listen 0.0.0.0:5353 --listen [::]:5353 --root-hints root.hints --anchors root.ds --state-dir state";
    for (allow, rcode) in [("--allow 192.0.2.1 --allow 2001:db8::/64", 0), ("", 5)] {
        let _daemon = Daemon::start(&lab, &format!("serve {flags} {allow}"));
        for server in rootsentry_lab::SERVERS.into_iter().chain(second) {
            // A connected socket takes replies from no other address. The name misses, then hits.
            let (client, ask) = (
                Client::new(&lab.client, (server, 5353)),
                Ask::new(format!("{}.unsigned.", fastrand::u32(..))),
            );
            assert_eq!([client.rcode(&ask), client.rcode(&ask)], [rcode; 2]);
        }
        let second_daemon = Daemon::command(&lab, &format!("serve {flags}2 --control c")).fail();
        assert!(second_daemon.contains("stop the server that has the port"), "{second_daemon}");
    }
}

pub fn connect(lab: &Lab) -> TcpStream {
    let stream = lab.client.enter(|| TcpStream::connect((SERVER_V4, 53))).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stream
}

#[test]
fn tcp_is_pipelined_and_an_idle_connection_is_closed() {
    let lab = Lab::new(Wiring::default());
    let big: String = (0..200).map(|n| format!("big TXT {n:0100}\n")).collect();
    let _internet =
        Internet::new(&lab, &[Zone::new("zone.", &format!("{big}* A 203.0.113.1"))], "");
    let _daemon = Daemon::serve(&lab, "");
    assert!(client(&lab).ask(&Ask::new("big.zone.").qtype(16).edns(4096)).metadata.truncation);

    let mut stream = connect(&lab);
    let ask = |id| {
        if id == 7 { Ask::new("big.zone.").qtype(16) } else { Ask::new(format!("n{id}.zone.")) }
    };
    let framed =
        (0..300).map(|id| ask(id).id(id).wire()).flat_map(|wire| [vec![0, wire.len() as u8], wire]);
    for piece in framed.flatten().collect::<Vec<u8>>().chunks(999) {
        stream.write_all(piece).unwrap();
    }
    let mut answers = [0; 300];
    for _ in 0..300 {
        let mut len = [0; 2];
        stream.read_exact(&mut len).unwrap();
        let mut wire = vec![0; u16::from_be_bytes(len).into()];
        stream.read_exact(&mut wire).unwrap();
        let reply = Message::from_vec(&wire).unwrap();
        answers[usize::from(reply.metadata.id)] = reply.answers.len();
    }
    assert_eq!(answers, std::array::from_fn(|id| if id == 7 { 200 } else { 1 }));
    stream.write_all(&[0]).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn proofs_and_wildcards_answer_for_names_never_asked_until_a_flush() {
    for options in ["", "-n -t 0"] {
        let lab = Lab::new(Wiring::default());
        let key = Key::generate(&lab, "zone.", Internet::ALGORITHM);
        let zone = Zone::new("zone.", "*.wild A 203.0.113.1").signed(&lab, &[&key], options);
        let _internet = Internet::new(&lab, &[zone], "");
        let (daemon, client) = (Daemon::serve(&lab, ""), client(&lab));
        let ask_all = |round: u32| {
            for n in round * 1000..round * 1000 + 200 {
                let wild = client.ask(&Ask::new(format!("n{n}.wild.zone.")).ad());
                assert!(wild.metadata.authentic_data && wild.answers.len() == 1, "{wild}");
                assert_eq!(client.rcode(&Ask::new(format!("n{n}.zone."))), 3);
            }
            daemon.counter("socket", "resolved")
        };
        let resolved = ask_all(0);
        assert!(resolved < 20, "{resolved} of 400 names went upstream");
        daemon.ctl("flush wild.zone").run();
        assert!(ask_all(0) > resolved);
    }
}

#[test]
fn without_aggressive_nsec_every_new_name_is_asked_for() {
    for options in ["", "-n -t 0"] {
        let lab = Lab::new(Wiring::default());
        let zone = sign(&lab, Zone::new("zone.", "*.wild A 203.0.113.1"), options);
        let _internet = Internet::new(&lab, &[zone], "");
        lab.write("conf", "no-aggressive-nsec = true");
        let daemon = serve(&lab, "--config conf");
        let asked_upstream = |names: std::ops::Range<u32>| {
            let before = daemon.counter("socket", "resolved");
            for n in names {
                expect(&lab, &[(format!("n{n}.wild.zone. A"), "NoError AD 203.0.113.1")]);
                expect(&lab, &[(format!("n{n}.zone. A"), "NXDomain AD")]);
            }
            daemon.counter("socket", "resolved") - before
        };
        assert_eq!(asked_upstream(0..50), 100);
        lab.write("conf", "");
        daemon.ctl("reload").run();
        assert!(asked_upstream(50..100) < 20);
    }
}

#[test]
fn a_popular_answer_is_fetched_again_before_it_expires() {
    let lab = Lab::new(Wiring::default());
    let _internet = Internet::new(&lab, &[Zone::new("zone.", "www 10 A 203.0.113.1")], "");
    let (daemon, client) = (serve(&lab, ""), client(&lab));
    let mut ttls = Vec::new();
    for _ in 0..120 {
        ttls.push(client.ask(&Ask::new("www.zone.")).answers[0].ttl);
        sleep(Duration::from_millis(100));
    }
    ttls.dedup();
    assert!(ttls.starts_with(&[10, 9, 8]) && ttls[3..].contains(&10), "{ttls:?}");
    assert_eq!(daemon.counter("socket", "resolved"), 1);
}

#[test]
fn ten_times_more_names_than_fit_leave_memory_at_the_limit() {
    const LIMIT: u64 = 8 << 20;
    let (lab, _internet) = standard();
    let (daemon, client) = (Daemon::serve(&lab, "--cache-size 8M --workers 1"), client(&lab));
    let flood = |zone: &str, names: std::ops::Range<u32>| {
        for batch in names.step_by(50) {
            (batch..batch + 50)
                .for_each(|n| _ = client.0.send(&Ask::new(format!("n{n}.{zone}")).wire()).unwrap());
            (0..50).for_each(|_| _ = client.receive(Duration::from_secs(15)).unwrap());
        }
    };
    flood("unsigned.", 0..100);
    let before = daemon.process.resident_bytes();
    flood("unsigned.", 100..50_000);
    flood("signed.", 0..250_000);
    let (grown, cached) = (
        daemon.process.resident_bytes() - before,
        daemon.json("status")["cache_bytes"].as_u64().unwrap(),
    );
    assert!(
        (LIMIT / 2..=LIMIT).contains(&cached) && grown < LIMIT * 5 / 4,
        "{cached} cached, grew by {grown}"
    );
}
