//! Forwarding to real resolvers over TLS.

use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use rootsentry_lab::{Ask, CertificateAuthority, Client, Clock, Daemon, Lab, Peer, Run, wait_for};

use super::expect_failure;
use crate::fixtures::{RELAY, SECOND_RELAY, expect, serve};
use crate::serve::{client, standard};

const HOST: &str = CertificateAuthority::HOST;
const NETWORK_ERROR: u16 = 23;

/// Counts what the resolver sends to port 53, and the connections that it opens to port 853.
/// Its packets are told from the peers' by its user.
struct Counters<'a>(&'a Lab);

impl<'a> Counters<'a> {
    const USER: &'static str = "nobody";

    fn start(lab: &'a Lab) -> Self {
        let user = Self::USER;
        lab.server.shell(&format!(
            "nft 'add table inet t; add counter inet t plain; add counter inet t opened
                  add chain inet t out {{ type filter hook output priority 0; }}
                  add rule inet t out skuid {user} meta l4proto {{ tcp, udp }} th dport 53 counter name plain
                  add rule inet t out tcp dport 853 tcp flags syn counter name opened'"
        ));
        Self(lab)
    }

    fn packets(&self, name: &str) -> u32 {
        let listing = self.0.server.shell(&format!("nft list counter inet t {name}"));
        let mut words = listing.split_whitespace().skip_while(|word| *word != "packets");
        words.nth(1).unwrap().parse().unwrap()
    }
}

#[test]
fn every_query_goes_to_unbound_over_one_connection_and_none_in_clear() {
    let (lab, internet) = standard();
    CertificateAuthority::standard(&lab);
    let address: IpAddr = "2001:db8:53::9".parse().unwrap();
    let unbound = Peer::Unbound.setup(&lab, &internet).at(address).encrypted();
    let unbound = unbound.with("log-queries: yes\ntrust-anchor-signaling: no").start();
    let counters = Counters::start(&lab);
    let configure = |route: &str| lab.write("routes.toml", route);
    configure(&format!("forward = 'tls://{address}#{HOST}'\ntls-ca = 'ca.pem'"));
    let daemon = serve(&lab, &format!("--config routes.toml --user {}", Counters::USER));

    let tag = internet.root_key.tag;
    expect(
        &lab,
        &[
            ("a.alias.signed. A", "NoError AD CNAME 203.0.113.2"),
            ("a.nxdomain.signed. A", "NXDomain AD"),
            ("a.bogus.signed. A", "ServFail"),
            (&format!("root-key-sentinel-not-ta-{tag:05}.signed. A"), "ServFail"),
        ],
    );
    daemon.ctl("reload").run();
    daemon.ctl("anchors refresh").run();
    let clients: Vec<Client> = (0..10).map(|_| client(&lab)).collect();
    for (n, client) in clients.iter().enumerate() {
        client.0.send(&Ask::new(format!("n{n}.unsigned.")).wire()).unwrap();
    }
    for client in clients {
        assert!(client.receive(Duration::from_secs(10)).unwrap().ends_with(&[203, 0, 113, 1]));
    }
    assert!(unbound.process.log().contains(&format!("_ta-{tag:04x}. NULL")));
    assert_eq!(counters.packets("opened"), 1);

    drop(unbound);
    expect_failure(&lab, "gone.unsigned", NETWORK_ERROR, "it refused the connection");
    assert_eq!(counters.packets("plain"), 0);

    // The counter does see clear text.
    configure("");
    daemon.ctl("reload").run();
    expect(&lab, &[("direct.unsigned. A", "NoError 203.0.113.1")]);
    assert!(counters.packets("plain") > 0);
}

#[test]
fn a_wrong_certificate_fails_with_its_reason_until_it_is_mended() {
    let (lab, internet) = standard();
    CertificateAuthority::standard(&lab);
    CertificateAuthority::new(&lab, "other");
    let _unbound = Peer::Unbound.setup(&lab, &internet).at(RELAY).encrypted().start();
    let configure = |name: &str, authority: &str| {
        let text = format!("forward = 'tls://{RELAY}#{name}'\ntls-ca = '{authority}.pem'");
        lab.write("routes.toml", text);
    };
    configure(HOST, "ca");
    let clock = Clock::new(&lab);
    let flags =
        format!("serve {} --config routes.toml --no-tracking", Daemon::resolver_flags(&lab));
    let daemon = Daemon::spawn(&lab, clock.govern(&mut Daemon::command(&lab, &flags)));
    let fails_with = |name: &str, reason: &str| {
        expect_failure(&lab, name, NETWORK_ERROR, reason);
        assert!(daemon.process.log().contains(reason), "{}", daemon.process.log());
        wait_for("a warning", || daemon.warnings().contains(reason).then_some(()));
    };
    let reload = |name, authority| {
        configure(name, authority);
        daemon.ctl("reload").run();
    };
    expect(&lab, &[("a.signed. A", "NoError AD 203.0.113.1")]);
    // Neither the open connection nor its session may outlive the trust in its issuer.
    reload(HOST, "other");
    fails_with("a.unsigned", "its certificate is from an unknown issuer");
    // The remedy works at once, even for the name that failed.
    reload(HOST, "ca");
    expect(&lab, &[("a.unsigned. A", "NoError 203.0.113.1")]);
    reload("wrong.test", "ca");
    fails_with("b.unsigned", "its certificate is not valid for the name wrong.test");
    reload(HOST, "ca");
    expect(&lab, &[("b.unsigned. A", "NoError 203.0.113.1")]);
    assert_eq!(daemon.warnings(), "");

    reload(HOST, "other");
    clock.set_days(31);
    reload(HOST, "ca");
    fails_with("c.unsigned", "its certificate has expired");
}

#[test]
fn a_self_signed_certificate_counts_if_it_is_named_and_has_the_name_and_is_current() {
    let (lab, internet) = standard();
    for file in ["server", "other"] {
        let arguments = format!(
            "req -x509 -days 30 -newkey ed25519 -nodes -keyout {file}.key -out {file}.pem \
             -subj /CN={HOST} -addext subjectAltName=DNS:{HOST}"
        );
        Command::new("openssl").args(arguments.split(' ')).current_dir(lab.path("")).run();
    }
    let _unbound = Peer::Unbound.setup(&lab, &internet).at(RELAY).encrypted().start();
    let clock = Clock::new(&lab);
    let start = |name: &str, file: &str| {
        let flags = format!(
            "serve {} --no-validation --forward tls://{RELAY}#{name} --tls-ca {file}.pem",
            Daemon::resolver_flags(&lab)
        );
        Daemon::spawn(&lab, clock.govern(&mut Daemon::command(&lab, &flags)))
    };
    for (name, file, days, reason) in [
        (HOST, "other", 0, "unknown issuer"),
        ("wrong.test", "server", 0, "not valid for the name"),
        (HOST, "server", 31, "has expired"),
    ] {
        clock.set_days(days);
        let _daemon = start(name, file);
        expect_failure(&lab, "a.unsigned", NETWORK_ERROR, reason);
    }
    clock.set_days(0);
    let _daemon = start(HOST, "server");
    expect(&lab, &[("a.unsigned. A", "NoError 203.0.113.1")]);
}

#[test]
fn a_second_forwarder_takes_over_and_the_first_raises_a_warning() {
    let (lab, internet) = standard();
    CertificateAuthority::standard(&lab);
    let start = |peer: Peer, address| peer.setup(&lab, &internet).at(address).encrypted().start();
    let (unbound, bind) = (start(Peer::Unbound, RELAY), start(Peer::Bind, SECOND_RELAY));
    let servers = format!("tls://{RELAY}#{HOST},tls://{SECOND_RELAY}#{HOST}");
    let daemon = serve(&lab, &format!("--forward-zone signed={servers} --tls-ca ca.pem"));
    let mut serial = 0;
    let mut ask_until = |is_done: &dyn Fn(&str) -> bool| {
        wait_for("the warnings to change", || {
            serial += 1;
            expect(&lab, &[(format!("n{serial}.signed. TXT"), "NoError AD")]);
            expect(&lab, &[(format!("n{serial}.signed. A"), "NoError AD 203.0.113.1")]);
            daemon.ctl("flush signed").run();
            is_done(&daemon.warnings()).then_some(())
        });
    };
    drop(unbound);
    ask_until(&|warnings| warnings.contains("forwarder-unusable") && warnings.contains(".9:853"));
    let _unbound = start(Peer::Unbound, RELAY);
    ask_until(&str::is_empty);
    drop(bind);
    ask_until(&|warnings| warnings.contains(".10:853"));
}
