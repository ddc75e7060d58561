//! Forward zones and stub zones. A zone that has been withdrawn serves as a private one.

use std::net::SocketAddr;

use rootsentry_resolver::RouteKind::{self, Forward, Stub};
use rootsentry_resolver::{Options, Route, Server};
use rootsentry_sim::{Rcode, Sent, Simulation};

use crate::{AT_ONCE, DEADLINE, SECOND, assert_answered, assert_failed};

/// No delegation can lead to this port, so it shows which queries took a route.
const PORT: u16 = 5300;

/// Each route is a zone, its kind, and the zone whose server it names.
fn route(sim: &Simulation, routes: &[(&str, RouteKind, &str)], insecure: &[&str]) {
    let mut options = Options::default();
    for &(zone, kind, server) in routes {
        let server = Server::new(SocketAddr::from((sim.server(server), PORT)), None);
        options.routes.push(Route::new(zone.parse().expect("a name"), kind, vec![server]));
    }
    sim.reload(options, insecure);
}

/// The questions that have gone to `server` by a route.
fn routed(sim: &Simulation, sent: &[Sent], server: &str) -> Vec<String> {
    let sent = sent.iter().filter(|sent| sent.server == (sim.server(server), PORT).into());
    sent.map(|sent| sent.question.clone()).collect()
}

#[test]
fn the_longest_zone_wins_for_aliases_and_keys_and_a_ds_is_asked_of_the_parent() {
    let sim = Simulation::new(
        "zone a.
         zone b.a.
         zone c.b.a.
         set w. 60 CNAME w.a.
         set w.a. 60 CNAME w.b.a.
         set w.b.a. 60 CNAME w.c.b.a.
         set w.c.b.a. 60 A 192.0.2.1",
    );
    route(
        &sim,
        &[("B.a.", Stub, "b.a."), (".", Forward, "forwarder"), ("c.b.a.", Forward, "c.b.a.")],
        &[],
    );
    let reply = sim.ask("w. A");
    assert_answered(&reply, SECOND);
    assert!(reply.is_secure);
    let sent = sim.take_sent();
    assert_eq!(
        routed(&sim, &sent, "forwarder"),
        ["w. A", ". DNSKEY", "a. DS", "a. DNSKEY", "b.a. DS"]
    );
    assert_eq!(routed(&sim, &sent, "b.a."), ["w.b.a. A", "b.a. DNSKEY", "c.b.a. DS"]);
    assert_eq!(routed(&sim, &sent, "c.b.a."), ["w.c.b.a. A", "c.b.a. DNSKEY"]);
    for sent in sent {
        assert_eq!(sent.server.port(), PORT);
        assert_eq!(sent.recursion_desired, sent.server.ip() != sim.server("b.a."));
    }
}

#[test]
fn a_stub_zone_s_referrals_are_followed_and_its_servers_are_never_replaced() {
    let sim = Simulation::new(
        "minimise
         zone a. ns=5 delegation=5
         zone b.x.a.
         set w.y.z.a. 1 A 192.0.2.1
         set w.b.x.a. 1 A 192.0.2.1
         ask w.b.x.a. A",
    );
    route(&sim, &[("a.", Stub, "a.")], &[]);
    sim.take_sent();
    for _ in 0..2 {
        sim.ask("a. NS");
        for query in ["w.y.z.a. A", "w.b.x.a. A"] {
            let reply = sim.ask(query);
            assert_answered(&reply, SECOND);
            assert!(reply.is_secure);
        }
        sim.wait(DEADLINE);
    }
    for sent in sim.take_sent() {
        assert_eq!(sent.server.port() == PORT, sent.server.ip() == sim.server("a."), "{sent:?}");
    }
}

#[test]
fn a_name_server_s_address_is_found_by_its_own_route() {
    let sim = Simulation::new(
        "zone corp. unsigned
         zone a. hosts=corp.
         set w.a. 60 A 192.0.2.1",
    );
    route(&sim, &[("corp.", Forward, "forwarder")], &[]);
    assert_answered(&sim.ask("w.a. A"), SECOND);
    assert_eq!(routed(&sim, &sim.take_sent(), "forwarder"), ["ns2-1.corp. A"]);
}

#[test]
fn a_forwarder_has_no_say_where_its_alias_leaves_its_zone() {
    let sim = Simulation::new(
        "zone a. unsigned
         zone b. unsigned
         set w.a. 60 CNAME w.b.
         set w.b. 60 A 192.0.2.1",
    );
    route(&sim, &[("a.", Forward, "forwarder")], &[]);
    assert_answered(&sim.ask("w.a. A"), SECOND);
    let asks_b = |sent: &Sent| sent.question == "w.b. A" && sent.server.ip() == sim.server("b.");
    assert!(sim.take_sent().iter().any(asks_b));
}

#[test]
fn a_private_zone_under_a_signed_parent_is_told_its_remedy() {
    for (zone, parent, signing) in [("corp", "", "unsigned"), ("corp.a", "zone a. nsec3", "island")]
    {
        for kind in [Forward, Stub] {
            let apex = &format!("{zone}.");
            let sim = Simulation::new(&format!(
                "{parent}
                 zone {apex} {signing}
                 set w.{apex} 60 A 192.0.2.1
                 withdraw {apex}"
            ));
            route(&sim, &[(apex, kind, apex)], &[]);
            for query in [format!("w.{apex} A"), format!("no.{apex} A"), format!("{apex} MX")] {
                let reply = sim.ask(&query);
                assert_failed(&reply, SECOND);
                assert!(reply.reason.ends_with(&format!("add --insecure {zone}")), "{reply:?}");
            }
            route(&sim, &[(apex, kind, apex)], &[apex]);
            // The parent's proof that there is no such zone is cached first.
            assert_eq!(sim.ask(&format!("{apex} DS")).rcode, Rcode::NXDOMAIN);
            assert_answered(&sim.ask(&format!("w.{apex} A")), AT_ONCE);
        }
    }
}

#[test]
fn an_unsigned_view_of_a_signed_zone_is_told_its_remedy() {
    let mut sim = Simulation::new("zone a.\nset w.a. 60 A 192.0.2.1");
    sim.play("servers a. no-signatures");
    assert!(!sim.ask("w.a. A").reason.contains("--insecure"));
    route(&sim, &[("a.", Stub, "a.")], &[]);
    assert!(sim.ask("w.a. A").reason.ends_with("add --insecure a"));
}

#[test]
fn a_private_zone_under_an_unsigned_parent_needs_nothing_more() {
    let sim = Simulation::new(
        "zone a. unsigned
         zone corp.x.a. unsigned
         set w.corp.x.a. 60 A 192.0.2.1
         withdraw corp.x.a.",
    );
    route(&sim, &[("corp.x.a.", Stub, "corp.x.a.")], &[]);
    assert_eq!(sim.ask("x.a. A").rcode, Rcode::NXDOMAIN);
    assert_answered(&sim.ask("w.corp.x.a. A"), SECOND);
}

#[test]
fn proofs_imply_nothing_across_a_route_that_begins_inside_a_signed_zone() {
    for queries in [["c.a. A", "w.d.a. A"], ["w.d.a. A", "c.a. A"]] {
        let sim = Simulation::new("zone a.");
        route(&sim, &[("d.a.", Forward, "forwarder")], &[]);
        for query in queries {
            let reply = sim.ask(query);
            assert!(reply.rcode == Rcode::NXDOMAIN && reply.is_secure, "{reply:?}");
            assert!(sim.take_sent().iter().any(|sent| sent.question == query), "{query}");
        }
    }
}

#[test]
fn a_built_in_zone_gives_way_to_a_route_at_or_below_it() {
    let sim = Simulation::new(
        "zone home.arpa. unsigned
         zone 3.2.10.in-addr.arpa. unsigned
         set w.home.arpa. 60 A 192.0.2.1
         set 4.3.2.10.in-addr.arpa. 60 A 192.0.2.1
         servers . dead",
    );
    let [home, reverse] = ["home.arpa.", "3.2.10.in-addr.arpa."];
    route(
        &sim,
        &[(home, Stub, home), (reverse, Forward, reverse), ("arpa.", Forward, "forwarder")],
        &[],
    );
    assert_answered(&sim.ask("w.home.arpa. A"), AT_ONCE);
    assert_answered(&sim.ask("4.3.2.10.in-addr.arpa. A"), AT_ONCE);
    assert_eq!(sim.ask("2.10.in-addr.arpa. A").rcode, Rcode::NOERROR);
    assert_eq!(sim.ask("4.2.10.in-addr.arpa. A").rcode, Rcode::NXDOMAIN);
    assert_eq!(sim.take_sent().len(), 2);
}

#[test]
fn no_answer_outlives_its_route() {
    let sim = Simulation::new("zone corp. unsigned\nset w.corp. 600 A 192.0.2.1\nwithdraw corp.");
    for _ in 0..2 {
        route(&sim, &[], &["corp."]);
        assert_eq!(sim.ask("w.corp. A").rcode, Rcode::NXDOMAIN);
        route(&sim, &[("corp.", Stub, "corp.")], &["corp."]);
        assert_answered(&sim.ask("w.corp. A"), AT_ONCE);
    }
    sim.take_sent();
    route(&sim, &[("corp.", Stub, "corp.")], &["corp."]);
    assert_answered(&sim.ask("w.corp. A"), AT_ONCE);
    assert!(sim.take_sent().is_empty());
}

#[test]
fn a_tls_forwarder_gets_padded_queries_and_few_copies_and_nothing_goes_in_clear() {
    let mut sim = Simulation::new("zone a.\nset w.a. 60 A 192.0.2.1");
    let server = Server::new((sim.server("forwarder"), 853).into(), Some("f.test".into()));
    let mut options = Options::default();
    options.routes.push(Route::new(".".parse().unwrap(), Forward, vec![server]));
    sim.reload(options, &[]);
    assert_answered(&sim.ask("w.a. A"), SECOND);
    sim.play("servers forwarder dead");
    assert_failed(&sim.ask("x.a. A"), DEADLINE);
    let sent = sim.take_sent();
    assert!(sent.iter().all(|sent| sent.is_encrypted && sent.len == 128), "{sent:?}");
    assert_eq!(sent.iter().filter(|sent| sent.question == "x.a. A").count(), 7);
}
