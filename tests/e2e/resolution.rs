//! Iteration against authorities that are broken or hostile.

use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use rootsentry_lab::{Ask, Client, Daemon, Dig, Internet, Key, Lab, SERVER_V4, Wiring, Zone};

use crate::fixtures::serve;
use crate::scripted::{Scripted, a, answer_all, cname, name, ns, qname};
use crate::serve::client;

const MOCK: [u8; 4] = [198, 51, 100, 9];
const DELEGATION: &str = "mock. NS ns.mock.\nns.mock. A 198.51.100.9\n";

fn with_mock(
    flags: &str,
    script: impl Fn(&Message, Message) -> Vec<Message> + Send + 'static,
) -> (Daemon, Scripted, Internet, Lab) {
    let lab = Lab::new(Wiring::default());
    let internet = Internet::new(&lab, &Internet::standard_zones(&lab), DELEGATION);
    (serve(&lab, flags), Scripted::start(&lab, MOCK.into(), script), internet, lab)
}

#[test]
fn names_are_minimised_unless_the_server_denies_empty_non_terminals() {
    let script = |query: &Message, mut reply: Message| {
        if qname(query) == "denied.mock." {
            reply.metadata.response_code = ResponseCode::NXDomain;
        }
        // Nothing here has an SOA, which must not make NODATA a failure.
        if qname(query).starts_with("www") { answer_all(query, reply) } else { vec![reply] }
    };
    let (_daemon, mock, _internet, lab) = with_mock("", script);
    for (name, answers) in [("www.a.b.mock.", 1), ("www.a.denied.mock.", 1), ("nodata.mock.", 0)] {
        let reply = client(&lab).ask(&Ask::new(name));
        assert_eq!(
            (reply.metadata.response_code, reply.answers.len()),
            (ResponseCode::NoError, answers)
        );
    }
    let asked = [
        "b.mock.",
        "a.b.mock.",
        "www.a.b.mock.",
        "denied.mock.",
        "www.a.denied.mock.",
        "nodata.mock.",
    ];
    assert_eq!(mock.names(), asked);
}

#[test]
fn forgeries_and_records_out_of_bailiwick_are_ignored() {
    let script = |query: &Message, mut reply: Message| {
        let (mut wrong_id, mut wrong_name) = (reply.clone(), reply.clone());
        wrong_id.metadata.id ^= 1;
        wrong_name.queries[0].set_name(name("other.mock."));
        for forgery in [&mut wrong_id, &mut wrong_name] {
            forgery.add_answer(a(&qname(query), [6; 4]));
        }
        reply.add_answer(cname(&qname(query), "victim.unsigned."));
        reply.add_answer(a("victim.unsigned.", [6; 4])).add_authority(ns("unsigned.", "ns.mock."));
        vec![wrong_id, wrong_name, reply]
    };
    let (_daemon, mock, _internet, lab) = with_mock("", script);
    for n in 0..20 {
        let reply = client(&lab).ask(&Ask::new(format!("n{n}.mock.")));
        assert_eq!(reply.answers[1].data.to_string(), "203.0.113.1");
    }
    let distinct =
        |values: Vec<u16>| values.into_iter().collect::<std::collections::HashSet<_>>().len();
    let (ids, ports) =
        mock.queries().iter().map(|(query, port)| (query.metadata.id, *port)).unzip();
    assert!(distinct(ids) > 17 && distinct(ports) > 17);
}

#[test]
fn identical_queries_are_merged_and_edns_is_dropped_for_a_server_without_it() {
    let script = |query: &Message, mut reply: Message| {
        std::thread::sleep(Duration::from_millis(100));
        if query.edns.is_none() {
            return answer_all(query, reply);
        }
        (reply.metadata.response_code, reply.queries) = (ResponseCode::FormErr, Vec::new());
        vec![reply]
    };
    let (_daemon, mock, _internet, lab) = with_mock("", script);
    let client = client(&lab);
    (0..50).for_each(|id| _ = client.0.send(&Ask::new("www.mock.").id(id).wire()).unwrap());
    for _ in 0..50 {
        assert_eq!(
            Message::from_vec(&client.receive(Duration::from_secs(10)).unwrap())
                .unwrap()
                .answers
                .len(),
            1
        );
    }
    let sizes: Vec<u16> = mock.queries().iter().map(|(query, _)| query.max_payload()).collect();
    assert_eq!(sizes, [1232, 512]);
}

#[test]
fn glueless_ipv6_and_dead_servers_are_handled_and_loopback_is_shunned() {
    let lab = Lab::new(Wiring::default());
    let hosts =
        Zone::new("hosts.", "six AAAA 2001:db8:53::1\ndead A 198.51.100.9\nlocal A 127.0.0.9");
    let _internet = Internet::new(
        &lab,
        &[hosts],
        "far. NS six.hosts.\nfar. NS dead.hosts.\nnear. NS local.hosts.\n",
    );
    let _six = Scripted::start(&lab, "2001:db8:53::1".parse().unwrap(), answer_all);
    let dead = Scripted::start(&lab, MOCK.into(), |_, _| Vec::new());
    let local = Scripted::start(&lab, [127, 0, 0, 9].into(), answer_all);
    let daemon = Daemon::serve(&lab, "");
    (0..20).for_each(|n| assert_eq!(client(&lab).rcode(&Ask::new(format!("n{n}.far."))), 0));
    assert!(dead.queries().len() <= 2);
    assert!(Dig::one(&lab, SERVER_V4, "www.near").text.contains("EDE: 22"));
    assert!(local.queries().is_empty());

    drop(daemon);
    let _daemon = Daemon::serve(&lab, "--query-loopback --no-ipv6-upstream");
    assert_eq!(
        [Ask::new("www.near."), Ask::new("www.far.")].map(|ask| client(&lab).rcode(&ask)),
        [0, 2]
    );
}

/// Keys that differ from `key` and have its tag: swapping two of its words keeps their sum.
fn colliding_keys(key: &Key, count: usize) -> String {
    use data_encoding::BASE64;
    let (head, encoded) = key.dnskey.trim().rsplit_once(' ').unwrap();
    let original = BASE64.decode(encoded.as_bytes()).unwrap();
    let swaps = (0..32).flat_map(|a| (0..a).map(move |b| (a, b))).take(count);
    let lines = swaps.map(|(a, b)| {
        let mut bytes = original.clone();
        bytes.as_chunks_mut::<2>().0.swap(a, b);
        format!("{head} {}\n", BASE64.encode(&bytes))
    });
    lines.collect()
}

#[test]
fn hostile_zones_get_a_bounded_servfail_while_others_are_served() {
    let lab = Lab::new(Wiring::default());
    let key = Key::generate(&lab, "trap.", Internet::ALGORITHM);
    let trap = Zone::new(
        "trap.",
        &format!("www A 203.0.113.1\n{}{}", key.dnskey, colliding_keys(&key, 200)),
    );
    let mut trap = trap.signed(&lab, &[&key], "");
    let signature = trap
        .text
        .lines()
        .find(|line| line.starts_with("www") && line.contains("RRSIG\tA "))
        .unwrap()
        .to_owned();
    let (head, _) = signature.rsplit_once(' ').unwrap();
    let forged: String = (0..300).map(|n| format!("{head} {n:A>85}A==\n")).collect();
    trap.text = trap.text.replace(&signature, &forged);
    let mut zones = Internet::standard_zones(&lab);
    zones.extend([trap, Zone::new("loop.", "a CNAME b\nb CNAME a")]);
    let _internet = Internet::new(&lab, &zones, DELEGATION);

    // Every name is delegated to servers with new names, and no addresses.
    let endless = Scripted::start(&lab, MOCK.into(), |query, mut reply| {
        let zone = query.queries[0].name().trim_to(2).to_ascii();
        reply.metadata.authoritative = false;
        reply.add_authorities((0..10).map(|_| ns(&zone, &format!("n{}.mock.", fastrand::u32(..)))));
        vec![reply]
    });
    let daemon = Daemon::serve(&lab, "--workers 1");
    let bystander = Client::new(&lab.client, (SERVER_V4, 53));
    let before = daemon.process.cpu_time();
    for (name, reason) in
        [("www.trap", "too many bad signatures"), ("a.loop", "loop"), ("www.mock", "too many")]
    {
        std::thread::scope(|scope| {
            let hostile = scope.spawn(|| Dig::one(&lab, SERVER_V4, name));
            assert_eq!(bystander.rcode(&Ask::new(format!("{name}.signed."))), 0);
            let reply = hostile.join().unwrap();
            assert!(reply.status == "SERVFAIL" && reply.text.contains(reason), "{}", reply.text);
        });
    }
    assert!(endless.queries().len() <= 128);
    // Checking every pair of key and signature would take 60,000 verifications.
    assert!(daemon.process.cpu_time() - before < Duration::from_secs(1));
}
