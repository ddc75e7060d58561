//! The in-kernel cache, the workers and the sockets give the same replies under every setting.

use std::net::{IpAddr, Ipv4Addr};
use std::thread::sleep;
use std::time::Duration;

use rootsentry_lab::{
    Ask, CertificateAuthority, Client, Internet, Lab, Peer, Run, SERVERS, Wiring, Zone,
};
use rootsentry_sentinel::dns::{OPTION_COOKIE, OPTION_NSID};

use super::{KERNEL, option};
use crate::fast_paths::random_form;
use crate::filter::without_ttls;
use crate::fixtures::{RELAY, SECOND_RELAY, expect, serve, sign, zone_at};

const TLS_FORWARDER: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 53));

const NAMES: [&str; 14] = [
    "www.signed.",
    "a.nxdomain.signed.",
    "a.leaves.signed.",
    "ads.signed.",
    "nas.home.arpa.",
    "www.office.",
    "none.office.",
    "out.office.",
    "inside.rebind.",
    "mixed.rebind.",
    "a.vpn.rebind.",
    "www.stub.",
    "www.unsigned.",
    "www.forwarded.",
];

const EVERYTHING: &str = "
listen-tls = '192.0.2.53'
listen-https = '192.0.2.53'
tls-cert = 'server.pem'
tls-key = 'server.key'
tls-ca = 'ca.pem'
forward-zone = ['unsigned=tls://198.51.100.53#resolver.test', 'forwarded=198.51.100.10']
stub-zone = 'stub=198.51.100.9'
insecure = ['stub', 'forwarded']
hosts = 'hosts'
local-zone = 'office.zone'
no-private-answers = true
private-domain = 'vpn.rebind'
server-id = 'node 1'
";

fn random_query(random: &mut fastrand::Rng, trusted: u16) -> Vec<u8> {
    let ask = match random.u8(..5) {
        0 => Ask::sentinel(
            random.choice(["is", "not"]).unwrap(),
            random.choice([trusted, trusted ^ 1]).unwrap(),
            random.choice(["signed.", "apps.office.", "stub.", "wild.rebind."]).unwrap(),
        ),
        _ => Ask::new(random.choice(NAMES).unwrap()),
    };
    match random.u8(..20) {
        0 => super::identity::chaos("id.server."),
        1..4 => random_form(random, ask.option(OPTION_NSID, &[])),
        _ => random_form(random, ask),
    }
}

/// A server cookie's time and hash depend on who asks, and when.
fn comparable(reply: Vec<u8>) -> Vec<u8> {
    let cookie = option(&reply, OPTION_COOKIE).map(Vec::from);
    let mut reply = without_ttls(reply);
    if let Some(cookie) = cookie {
        let at = reply.windows(cookie.len()).rposition(|window| window == cookie).unwrap();
        reply[at + 12..at + 24].fill(0);
    }
    reply
}

#[test]
fn all_three_paths_give_the_same_replies_while_settings_change() {
    let lab = Lab::new(Wiring::default());
    let rebind = "inside A 10.0.0.1\nmixed A 10.0.0.1\nmixed A 203.0.113.9\n\
                  *.vpn A 10.0.0.2\n*.wild A 10.0.0.3";
    let mut zones = Internet::standard_zones(&lab);
    zones.push(sign(&lab, Zone::new("rebind.", rebind), ""));
    let internet = Internet::new(&lab, &zones, "");
    CertificateAuthority::standard(&lab);
    let _stub = Zone::serve(&lab, RELAY, &[zone_at(RELAY, "stub.", "* A 10.1.0.1")]);
    let unbound = |address| Peer::Unbound.setup(&lab, &internet).at(address);
    let _over_tls = unbound(TLS_FORWARDER).encrypted().start();
    let _in_clear = unbound(SECOND_RELAY)
        .with("local-zone: forwarded. static\nlocal-data: 'www.forwarded. A 10.2.0.1'")
        .with("local-data: 'forwarded. SOA ns. admin. 1 1 1 1 60'")
        .start();
    lab.write("conf", "");
    let daemon = serve(&lab, &format!("{KERNEL} --config conf"));

    let mut random = fastrand::Rng::with_seed(7873);
    let with_cookies = format!("{EVERYTHING}rate-limit = 1000000");
    lab.write("secret", "000102030405060708090a0b0c0d0e0f");
    let with_secret = format!("{EVERYTHING}cookie-secret = 'secret'");
    let rounds = [EVERYTHING, &with_cookies, "", EVERYTHING, &with_secret];
    for (round, settings) in rounds.into_iter().enumerate() {
        let address = format!("10.9.0.{round}");
        lab.write("hosts", format!("{address} nas.home.arpa\n0.0.0.0 ads.signed\n"));
        let records = format!("www A {address}\n*.apps A {address}\nout CNAME www.signed.");
        lab.write("office.zone", Zone::new("office.", &records).text);
        lab.write("conf", settings);
        daemon.ctl("reload").run();

        // A client on the server itself never crosses the interface.
        let [fast, socket] = [&lab.client, &lab.server]
            .map(|namespace| Client::new(namespace, (SERVERS[round % 2], 53)));
        let counters = || ["ingress", "worker"].map(|stage| daemon.counter(stage, "cache_hit"));
        let before = counters();
        let queries: Vec<_> =
            (0..400).map(|_| random_query(&mut random, internet.root_key.tag)).collect();
        for _ in 0..4 {
            for query in &queries {
                let (fast, socket) = (fast.exchange(query), socket.exchange(query));
                assert_eq!(comparable(fast), comparable(socket), "round {round}: {query:?}");
            }
            sleep(Duration::from_millis(25));
        }
        let after = counters();
        assert!((0..2).all(|path| after[path] > before[path] + 50), "{before:?}, {after:?}");

        // The paths could agree on ignoring a setting.
        let local = format!("NoError {address}");
        let (set, unset) = ([&*local, &local], ["NXDomain", "NXDomain AD"]);
        let [from_hosts, from_zone] = if settings.is_empty() { unset } else { set };
        expect(&lab, &[("nas.home.arpa. A", from_hosts), ("www.office. A", from_zone)]);
        if !settings.is_empty() {
            expect(
                &lab,
                &[
                    ("mixed.rebind. A", "NoError 203.0.113.9"),
                    ("a.vpn.rebind. A", "NoError AD 10.0.0.2"),
                    ("www.stub. A", "NoError 10.1.0.1"),
                    ("www.forwarded. A", "NoError 10.2.0.1"),
                    ("www.unsigned. A", "NoError 203.0.113.1"),
                ],
            );
        }
    }
}
