//! A change of routes or links takes off their fast paths the clients that it concerns, and no others.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, SERVERS, wait_for};

use crate::fixtures::serve;
use crate::serve::standard;

/// A second, and as much again for a busy machine.
const ROUTE_DELAY: Duration = Duration::from_secs(2);

struct Host {
    daemon: Daemon,
    /// One for IPv4 and one for IPv6, both on the link.
    clients: [Client; 2],
    _internet: Internet,
    lab: Lab,
}

impl Host {
    /// 192.0.2.2 and 2001:db8::2 are a gateway that passes nothing on.
    fn new() -> Self {
        let (lab, internet) = standard();
        lab.server.shell(
            "ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0
             ip neighbour add 2001:db8::2 lladdr 02:00:00:00:00:02 dev eth0",
        );
        wait_for("the link-local address", || {
            lab.server.shell("ip address show tentative").trim().is_empty().then_some(())
        });
        let daemon = serve(&lab, "--interface eth0");
        let clients = SERVERS.map(|server| Client::new(&lab.client, (server, 53)));
        Self { daemon, clients, _internet: internet, lab }
    }

    fn fast_queries(&self) -> u64 {
        let ingress = &self.daemon.json("status")["counters"]["ingress"];
        ["cache_hit", "diverted"].iter().map(|reason| ingress[reason].as_u64().unwrap()).sum()
    }

    /// Sends a query from each client, and says how many took a fast path and how many got a reply.
    fn ask(&self) -> (u64, usize) {
        let before = self.fast_queries();
        let ask = Ask::new("www.signed.");
        let answered = self.clients.iter().filter(|client| client.is_answered(&ask)).count();
        (self.fast_queries() - before, answered)
    }

    fn wait_for_fast_paths(&self) {
        wait_for("both clients to be on a fast path", || (self.ask() == (2, 2)).then_some(()));
    }
}

/// Makes and undoes a change twice a second, while the clients keep asking.
fn leaves_clients_on_their_fast_paths(change: &str, undo: &str) {
    let host = Host::new();
    host.wait_for_fast_paths();
    let new_routes = host.daemon.counter("ingress", "new_route");
    let fast_before = host.fast_queries();
    let mut sent = 0;
    for script in [change, undo].repeat(3) {
        host.lab.server.shell(script);
        for _ in 0..10 {
            sleep(Duration::from_millis(50));
            for client in &host.clients {
                assert_eq!(client.rcode(&Ask::new("www.signed.")), 0);
                sent += 1;
            }
        }
    }
    assert_eq!(host.daemon.counter("ingress", "new_route"), new_routes);
    assert_eq!(host.fast_queries() - fast_before, sent);
}

/// Adds and deletes routes, each given as to `ip route add`.
fn unrelated_routes(routes: [&str; 2]) {
    let script = |verb| routes.map(|route| format!("ip route {verb} {route}\n")).concat();
    leaves_clients_on_their_fast_paths(&script("add"), &script("del"));
}

#[test]
fn a_route_to_another_prefix_concerns_no_client() {
    unrelated_routes(["10.1.0.0/16 via 192.0.2.2", "fd00:1::/64 via 2001:db8::2"]);
}

#[test]
fn a_route_in_a_table_that_no_rule_names_concerns_no_client() {
    unrelated_routes(["blackhole 192.0.2.1 table 100", "blackhole 2001:db8::1 table 100"]);
}

#[test]
fn a_default_route_concerns_no_client_on_the_link() {
    unrelated_routes(["default via 192.0.2.2", "default via 2001:db8::2"]);
}

#[test]
fn another_link_concerns_no_client() {
    leaves_clients_on_their_fast_paths(
        "ip link add guest0 up type veth peer name guest1
         ip link set guest1 up
         ip address add 10.2.0.1/24 dev guest0
         ip address add fd00:2::1/64 dev guest0 nodad",
        "ip link del guest0",
    );
}

/// `script` sends replies astray when VERB is `add`, and puts things right when it is `del`.
fn cuts_clients_off(host: &Host, script: &str) {
    host.wait_for_fast_paths();
    host.lab.server.shell(&script.replace("VERB", "add"));
    let changed = Instant::now();
    loop {
        let waited = changed.elapsed();
        if host.ask().1 == 0 {
            break;
        }
        assert!(waited < ROUTE_DELAY, "still answered {waited:?} after: {script}");
    }
    // An earlier reply may still be waiting to be read.
    for client in &host.clients {
        while client.receive(Duration::from_millis(10)).is_some() {}
    }
    (0..3).for_each(|_| assert_eq!(host.ask().1, 0, "{script}"));
    host.lab.server.shell(&script.replace("VERB", "del"));
    host.wait_for_fast_paths();
}

#[test]
fn a_blackhole_route_takes_effect_at_once() {
    cuts_clients_off(
        &Host::new(),
        "ip route VERB blackhole 192.0.2.0/28; ip route VERB blackhole 2001:db8::/124",
    );
}

#[test]
fn another_gateway_on_the_same_link_takes_effect_at_once() {
    cuts_clients_off(
        &Host::new(),
        "ip route VERB 192.0.2.1 via 192.0.2.2; ip route VERB 2001:db8::1 via 2001:db8::2",
    );
}

#[test]
fn a_policy_rule_takes_effect_at_once_and_so_does_a_route_in_its_table() {
    let host = Host::new();
    let routes = "ip route VERB default via 192.0.2.2 table 100
                  ip route VERB default via 2001:db8::2 table 100";
    let rules = "ip -4 rule VERB from 192.0.2.53 ipproto udp sport 53 lookup 100
                 ip -6 rule VERB from 2001:db8::53 ipproto udp sport 53 lookup 100";
    host.lab.server.shell(&routes.replace("VERB", "add"));
    cuts_clients_off(&host, rules);

    host.lab.server.shell(&routes.replace("VERB", "del"));
    host.lab.server.shell(&rules.replace("VERB", "add"));
    cuts_clients_off(&host, routes);
}
