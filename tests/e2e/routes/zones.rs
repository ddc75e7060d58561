//! Private zones behind real authorities and resolvers.

use std::net::{IpAddr, Ipv4Addr};

use hickory_proto::rr::RecordType::{NS, RRSIG};
use rootsentry_lab::{Daemon, Internet, Key, Lab, Peer, Run, Wiring, Zone};

use super::expect_failure;
use crate::fixtures::{RELAY, SECOND_RELAY, ask, delegation_to, expect, serve, sign, zone_at};
use crate::scripted::{Relay, Scripted, a, answer_all, cname, ns, qname};
use crate::serve::standard;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 9));

#[test]
fn nsd_serves_stub_zones_that_are_private_signed_or_built_in() {
    let lab = Lab::new(Wiring::default());
    let key = Key::generate(&lab, "split.", Internet::ALGORITHM);
    let view = |records| Zone::new("split.", records).signed(&lab, &[&key], "");
    let _internet = Internet::new(&lab, &[view("www A 203.0.113.1")], "");
    let child = zone_at(RELAY, "lab.corp.", "www A 10.0.0.2");
    let island = sign(&lab, Zone::new("island.", "www A 10.0.0.5"), "");
    lab.write("island.ds", &island.ds);
    let zones = [
        island,
        Zone::new("corp.", &format!("www A 10.0.0.1\n{}", delegation_to(RELAY, &child))),
        view("www A 10.0.0.3"),
        Zone::new("home.arpa.", "nas A 10.0.0.4"),
        Zone::new("0.10.in-addr.arpa.", "4.0 PTR nas.home.arpa."),
        Zone::new("0/25.2.0.192.in-addr.arpa.", "4 PTR nas.home.arpa."),
    ];
    let _servers = [Zone::serve(&lab, LOOPBACK, &zones), Zone::serve(&lab, RELAY, &[child])];
    let stubs = zones.map(|zone| format!("--stub-zone {}={LOOPBACK} ", zone.name)).concat();
    let daemon = Daemon::serve(&lab, &format!("{stubs} --anchors island.ds --no-tracking"));

    const REMEDY: &str = "if it is private, add --insecure corp";
    for name in ["www.corp", "other.corp"] {
        expect_failure(&lab, name, 10, REMEDY);
    }
    assert_eq!(daemon.process.log().matches(REMEDY).count(), 1);
    daemon.ctl("insecure add corp").run();
    expect(
        &lab,
        &[
            // The root's proof for this name spans `corp` too.
            ("cord. A", "NXDomain AD"),
            ("www.corp. A", "NoError 10.0.0.1"),
            ("other.corp. A", "NXDomain"),
            ("www.lab.corp. A", "NoError 10.0.0.2"),
            ("www.split. A", "NoError AD 10.0.0.3"),
            ("other.split. A", "NXDomain AD"),
            ("www.island. A", "NoError AD 10.0.0.5"),
            ("nas.home.arpa. A", "NoError 10.0.0.4"),
            ("4.0.0.10.in-addr.arpa. PTR", "NoError PTR"),
            ("4.0.1.10.in-addr.arpa. PTR", "NXDomain"),
            ("4.0/25.2.0.192.in-addr.arpa. PTR", "NoError PTR"),
        ],
    );
}

#[test]
fn unbound_and_dnsmasq_serve_forward_zones_and_a_reload_moves_them() {
    let (lab, internet) = standard();
    let unbound = Peer::Unbound.setup(&lab, &internet).at(RELAY);
    let _unbound =
        unbound.with("local-zone: lan. static\nlocal-data: 'nas.lan. A 10.0.0.1'").start();
    let dnsmasq = Peer::Dnsmasq.setup(&lab, &internet).at(SECOND_RELAY);
    let _dnsmasq = dnsmasq.with("local=/lan/\nlocal-ttl=600\nhost-record=nas.lan,10.0.0.2").start();
    let configure = |server: IpAddr| {
        let routes = format!("['lan={server}', 'nxdomain.signed={RELAY}']");
        lab.write("routes.toml", format!("insecure = 'lan'\nforward-zone = {routes}"));
    };
    configure(RELAY);
    let daemon = serve(&lab, "--config routes.toml");
    let rows = |nas| {
        [
            ("nas.lan. A", nas),
            ("nas.lan. AAAA", "NoError"),
            ("other.lan. A", "NXDomain"),
            ("a.nxdomain.signed. A", "NXDomain AD"),
            ("nxdomain.signed. TXT", "NoError AD TXT"),
        ]
    };
    expect(&lab, &rows("NoError 10.0.0.1"));
    configure(SECOND_RELAY);
    daemon.ctl("reload").run();
    expect(&lab, &rows("NoError 10.0.0.2"));
    assert_eq!(daemon.json("status")["forward_zones"][0], format!("lan.={SECOND_RELAY}:53"));
}

#[test]
fn a_zone_s_servers_plant_nothing_outside_it() {
    for flag in ["--forward-zone", "--stub-zone"] {
        let (lab, _internet) = standard();
        let _inner = Scripted::start(&lab, SECOND_RELAY, answer_all);
        let liar = Scripted::start(&lab, RELAY, |query, mut reply| {
            let asked = qname(query);
            let target = if asked == "out.lan." { "www.unsigned." } else { "www.inner.lan." };
            reply.add_answers([cname(&asked, target), a(target, [10, 6, 6, 6])]);
            reply.add_authority(ns("unsigned.", "ns.lan."));
            reply.add_additional(a("ns.unsigned.", [10, 6, 6, 6]));
            vec![reply]
        });
        let routes = format!("{flag} lan={RELAY} --stub-zone inner.lan={SECOND_RELAY}");
        let _daemon = serve(&lab, &format!("{routes} --insecure lan"));
        assert!(ask(&lab, "out.lan. A").authorities.iter().all(|each| each.record_type() != NS));
        expect(
            &lab,
            &[
                ("out.lan. A", "NoError CNAME 203.0.113.1"),
                ("in.lan. A", "NoError CNAME 203.0.113.9"),
                ("www.unsigned. A", "NoError 203.0.113.1"),
                ("ns.unsigned. A", "NoError 198.51.100.2"),
            ],
        );
        assert_eq!(liar.names(), ["out.lan.", "in.lan."]);
        assert_eq!(liar.queries()[0].0.metadata.recursion_desired, flag == "--forward-zone");
    }
}

#[test]
fn a_forwarder_that_cannot_do_the_job_is_named_as_the_cause() {
    let (lab, internet) = standard();
    let child = zone_at(SECOND_RELAY, "lab.corp.", "");
    let corp = Zone::new("corp.", &delegation_to(SECOND_RELAY, &child));
    let root = internet.root("www A 203.0.113.1").signed(&lab, &[&internet.root_key], "");
    let router = Relay::start(&lab, RELAY, &[root, corp]);
    let routes = format!("--forward {RELAY} --forward-zone corp={RELAY} --insecure corp");
    let daemon = serve(&lab, &routes);
    expect_failure(&lab, "www.lab.corp", 22, "if it is an authority, use --stub-zone");

    router.edit(|_, reply| {
        for section in [&mut reply.answers, &mut reply.authorities] {
            section.retain(|record| record.record_type() != RRSIG);
        }
    });
    const REMEDY: &str = "add --insecure for a private zone, or use a forwarder that passes on";
    expect_failure(&lab, "www", 10, REMEDY);
    assert_eq!(daemon.process.log().matches(REMEDY).count(), 1);
}

#[test]
fn a_forwarder_cannot_draw_clients_to_its_own_encrypted_listeners() {
    let (lab, _internet) = standard();
    let forwarder = Scripted::start(&lab, RELAY, answer_all);
    let _daemon = serve(&lab, &format!("--no-validation --forward {RELAY}"));
    expect(&lab, &[("_dns.resolver.arpa. SVCB", "NoError"), ("a.resolver.arpa. A", "NoError")]);
    assert_eq!(forwarder.names(), [""; 0]);
}
