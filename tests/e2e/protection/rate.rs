//! A forged address gets no amplification, and a real client always gets through.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Ask, Client, Daemon, Dig, Lab, Run, SERVER_V4, SERVER_V6, Site, Wiring};
use rootsentry_sentinel::dns::{OPTION_COOKIE, OPTION_PADDING};

use super::{BADCOOKIE, KERNEL, SOCKETS, WORKERS, answers, is_truncated, option, rcode};
use crate::fast_paths::heat;
use crate::fixtures::serve;
use crate::serve::{client, standard};

const LIMIT: usize = 50;
const FLOOD: usize = 1200;

/// Sends `asks` in turn, checks that the replies which outgrow their queries keep to the limit,
/// and returns the number of the others.
#[track_caller]
fn flood(client: &Client, asks: &[Ask]) -> usize {
    // The allowance is whole again after a second.
    sleep(Duration::from_millis(1050));
    let (start, mut amplified) = (Instant::now(), 0);
    for query in asks.iter().map(Ask::wire).cycle().take(FLOOD) {
        let reply = client.exchange(&query);
        if answers(&reply) > 0 {
            amplified += 1;
        } else {
            assert!(is_truncated(&reply) && reply.len() <= query.len(), "{reply:x?}");
        }
    }
    let most = LIMIT as f64 * (1.02 + start.elapsed().as_secs_f64());
    assert!((LIMIT..=most as usize).contains(&amplified), "{amplified} answers, of {most}");
    FLOOD - amplified
}

fn rate_limited(lab: &Lab) -> usize {
    let metrics = lab.server.shell("curl -sSf http://127.0.0.1:9001/metrics");
    let line = metrics.lines().find(|line| line.starts_with("rootsentry_rate_limited_total"));
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn each_path_holds_a_flood_to_the_limit_and_spares_other_networks() {
    for (path, stage) in [(SOCKETS, "socket"), (WORKERS, "worker"), (KERNEL, "ingress")] {
        let (lab, _internet) = standard();
        let daemon = serve(&lab, &format!("{path} --rate-limit {LIMIT} --metrics 127.0.0.1:9001"));
        let (client, ask) = (client(&lab), Ask::new("www.signed.").dnssec_ok());
        client.ask(&ask);
        if path == KERNEL {
            heat(&daemon, &client, &ask);
        }
        let before = rate_limited(&lab);
        let limited = flood(&client, std::slice::from_ref(&ask));
        let other_network = Client::new(&lab.client, (SERVER_V6, 53));
        (0..20).for_each(|_| assert_eq!(answers(&other_network.exchange(&ask.wire())), 2));
        assert_eq!(rate_limited(&lab) - before, limited);
        assert!(daemon.counter(stage, "refused") as usize > limited / 2, "{stage}");
    }
}

#[test]
fn a_network_has_one_allowance_on_all_interfaces() {
    let (lab, _internet) = standard();
    lab.server.shell(&format!(
        "ip link add eth1 up type veth peer name eth1 netns {}
         ip route add 192.0.2.2 dev eth1; ethtool -K eth1 gro on",
        lab.client.path()
    ));
    lab.client.shell(
        "ip link set eth1 up; ip address add 192.0.2.2/32 dev eth1; ethtool -K eth1 gro on
         ip route add default dev eth1 table 2; ip rule add from 192.0.2.2 table 2",
    );
    let daemon = serve(&lab, &format!("{KERNEL} --interface eth1 --rate-limit {LIMIT}"));
    let second = lab.client.enter(|| std::net::UdpSocket::bind("192.0.2.2:0")).unwrap();
    second.connect((SERVER_V4, 53)).unwrap();
    let (clients, ask) = ([client(&lab), Client(second)], Ask::new("www.signed.").dnssec_ok());
    clients.iter().for_each(|client| heat(&daemon, client, &ask));
    sleep(Duration::from_millis(1050));
    let start = Instant::now();
    let replies = clients.iter().cycle().take(4 * LIMIT).map(|client| client.exchange(&ask.wire()));
    let amplified = replies.filter(|reply| answers(reply) > 0).count();
    assert!(
        amplified as f64 <= LIMIT as f64 * (1.02 + start.elapsed().as_secs_f64()),
        "{amplified}"
    );
}

#[test]
fn the_three_paths_draw_on_one_allowance_which_a_reload_changes() {
    let (lab, _internet) = standard();
    lab.write("conf", "");
    let (daemon, client) = (serve(&lab, &format!("{KERNEL} --config conf")), client(&lab));
    let in_kernel = Ask::new("www.signed.").dnssec_ok();
    let by_worker = (0..4).fold(in_kernel.clone(), |ask, code| ask.option(65_000 + code, &[]));
    let by_socket = in_kernel.clone().option(OPTION_PADDING, &[0; 600]);
    heat(&daemon, &client, &in_kernel);

    lab.write("conf", format!("rate-limit = {LIMIT}"));
    daemon.ctl("reload").run();
    flood(&client, &[in_kernel.clone(), by_worker, by_socket]);
    for stage in ["ingress", "worker", "socket"] {
        assert!(daemon.counter(stage, "refused") > 100, "{stage}");
    }

    lab.write("conf", "");
    daemon.ctl("reload").run();
    (0..4 * LIMIT).for_each(|_| assert_eq!(answers(&client.exchange(&in_kernel.wire())), 2));
}

#[test]
fn a_real_client_gets_through_by_a_cookie_or_by_tcp() {
    let (lab, _internet) = standard();
    let (_daemon, client) = (serve(&lab, &format!("{KERNEL} --rate-limit 1")), client(&lab));
    let ask = Ask::new("www.signed.");
    // A slow dig may find the allowance whole again, so it asks several times.
    let dig = |option: &str| {
        let queries = format!("www.signed {option} ").repeat(4);
        let output = lab.client.shell(&format!("dig -r @{SERVER_V4} {queries}"));
        assert_eq!(output.matches("203.0.113.1").count(), 4, "{output}");
        output
    };
    let first = client.exchange(&ask.clone().option(OPTION_COOKIE, b"a cookie").wire());
    for (option, way_through) in [("+cookie", "BADCOOKIE, retrying"), ("+nocookie", "(TCP)")] {
        let output = dig(option);
        assert!(output.contains(way_through), "{output}");
    }

    let with_cookie = ask.option(OPTION_COOKIE, option(&first, OPTION_COOKIE).unwrap()).wire();
    (0..200).for_each(|_| assert_eq!(answers(&client.exchange(&with_cookie)), 1));
    // From another address it proves nothing, and the new one costs no more bytes than it did.
    let thief = Client::new(&lab.client, (SERVER_V6, 53));
    let replies: Vec<_> = (0..20).map(|_| thief.exchange(&with_cookie)).collect();
    let told = |reply: &&Vec<u8>| rcode(reply) == BADCOOKIE && reply.len() <= with_cookie.len();
    assert!(replies.iter().filter(told).count() >= 15);
}

#[test]
fn no_kind_of_query_is_amplified_past_the_limit() {
    let (lab, _internet) = standard();
    let flags = "--listen 192.0.2.53:53 --listen [2001:db8::53]:53 --allow 192.0.2.0/24 --rate-limit 5 \
                 --root-hints root.hints --anchors root.ds --no-tracking --server-id a-rather-long-name";
    let _daemon = Daemon::start(&lab, &format!("serve {flags}"));
    let plain = Ask::new("www.signed.");
    let queries = [
        plain.clone().option(OPTION_COOKIE, b"a cookie").wire(),
        plain.clone().option(OPTION_COOKIE, b"cut").wire(),
        plain.clone().option(3, &[]).wire(),
        plain.clone().qtype(252).edns(1232).wire(),
        Ask::new("bogus.signed.").edns(1232).wire(),
        super::identity::chaos("id.server."),
        super::cookies::bare_query(b"a cookie"),
    ];
    // The second client is outside --allow.
    for server in [SERVER_V4, SERVER_V6] {
        let (client, start) = (Client::new(&lab.client, (server, 53)), Instant::now());
        let mut amplified = 0;
        for (id, query) in queries.iter().cycle().take(140).enumerate() {
            client.0.send(&[&[0, id as u8], &query[2..]].concat()).unwrap();
        }
        while let Some(reply) = client.receive(Duration::from_millis(500)) {
            amplified +=
                usize::from(reply.len() > queries[usize::from(reply[1]) % queries.len()].len());
        }
        // One allowance for answers, and one for first cookies.
        let most = 2.0 * 5.0 * (0.6 + start.elapsed().as_secs_f64());
        assert!((3..=most as usize).contains(&amplified), "{amplified} of {most}");
    }
}

#[test]
fn the_measurements_authority_has_a_limit_too() {
    let lab = Lab::new(Wiring::default());
    Site::init(&lab);
    let _site = Site::serve(&lab, &format!("--current 1 --new 2 --dns-rate-limit {LIMIT}"));
    let client = Client::new(&lab.client, (Site::ADDRESS, 53));
    assert!(flood(&client, &[Ask::new("survey.").qtype(48).dnssec_ok()]) > FLOOD / 2);
    let over_tcp = Dig::all(&lab, Site::ADDRESS, &vec!["survey DNSKEY +tcp".into(); 2 * LIMIT]);
    assert!(over_tcp.iter().all(|reply| reply.count("ANSWER") > 0));
}
