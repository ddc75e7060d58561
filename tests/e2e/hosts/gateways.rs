//! Replies that the stack does not simply send back the way that their queries came.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket};
use rootsentry_lab::frames::Tap;
use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, Peer, SERVER_V4, SERVERS, Wiring, Zone};

use super::support::{FALLBACK, assert_warns, filter, give_addresses, within};
use crate::firewall::traffic::set_rules;
use crate::fixtures::serve;
use crate::mock::Validator;
use crate::serve::standard;

const VIRTUAL_MAC: &str = "00:00:5e:00:01:07";

/// Each fast path: the daemon's flags, and the counter of the queries that take it.
const FAST_PATHS: [(&str, &str); 3] = [
    ("serve", "cache_hit"),
    ("serve --no-kernel-cache", "diverted"),
    ("filter --cache", "cache_hit"),
];

struct FastPath {
    daemon: Daemon,
    counter: &'static str,
    _validator: Option<Validator>,
}

impl FastPath {
    fn start(lab: &Lab, interface: &str, (command, counter): (&str, &'static str)) -> Self {
        let validator = command.starts_with("filter").then(|| Validator::start(lab, 53));
        let flags =
            format!("--interface {interface} {}", command.split_once(' ').unwrap_or_default().1);
        let daemon = if validator.is_some() { filter(lab, &flags) } else { serve(lab, &flags) };
        Self { daemon, counter, _validator: validator }
    }

    /// Whether `exchange` makes one query take this path.
    fn is_taken(&self, exchange: impl FnOnce()) -> bool {
        let before = self.daemon.counter("ingress", self.counter);
        exchange();
        self.daemon.counter("ingress", self.counter) > before
    }

    #[track_caller]
    fn reach(&self, client: &Client) {
        within(5, "fast path", || self.is_taken(|| assert_eq!(client.rcode(&www()), 0)));
    }
}

/// The filter's stand-in validator needs no zones, and takes port 53 of every address.
fn lab_for((command, _): (&str, &str)) -> (Lab, Option<Internet>) {
    let lab = Lab::new(Wiring::default());
    let internet = command.starts_with("serve").then(|| Internet::standard(&lab));
    (lab, internet)
}

fn www() -> Ask {
    Ask::new("www.signed.")
}

/// The client's side takes only frames to `mac`, and still sends from its own.
fn receive_only_at(lab: &Lab, mac: &str) {
    lab.client.shell(&format!(
        "nft 'flush ruleset; table netdev vrrp {{ chain ingress {{
             type filter hook ingress device eth0 priority 0
             ether daddr != {mac} udp sport 53 drop
             ether daddr {mac} meta pkttype set host
         }}; }}'"
    ));
    for client in ["192.0.2.1", "2001:db8::1"] {
        lab.server.shell(&format!("ip neighbour replace {client} lladdr {mac} dev eth0"));
    }
}

#[test]
fn clients_behind_a_vrrp_gateway_take_the_fast_paths_and_follow_its_address() {
    for path in FAST_PATHS {
        let (lab, _internet) = lab_for(path);
        receive_only_at(&lab, VIRTUAL_MAC);
        let path = FastPath::start(&lab, "eth0", path);
        let clients = SERVERS.map(|server| Client::new(&lab.client, (server, 53)));
        clients.iter().for_each(|client| path.reach(client));
        assert_eq!(path.daemon.warnings(), "");

        receive_only_at(&lab, "00:00:5e:00:01:08");
        for client in &clients {
            within(2, "reply to the new address", || client.is_answered(&www()));
            while client.receive(Duration::from_millis(20)).is_some() {}
            path.reach(client);
        }
    }
}

#[test]
fn a_host_with_a_virtual_address_of_its_own_replies_from_the_one_that_the_stack_uses() {
    for path in FAST_PATHS {
        let (lab, _internet) = lab_for(path);
        lab.server.shell(&format!(
            "ip link add vrrp0 link eth0 address {VIRTUAL_MAC} up type macvlan
             sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.vrrp0.rp_filter=0"
        ));
        lab.client.shell(&format!("ip neighbour replace 192.0.2.53 lladdr {VIRTUAL_MAC} dev eth0"));
        let (path, client) =
            (FastPath::start(&lab, "eth0", path), Client::new(&lab.client, (SERVER_V4, 53)));
        path.reach(&client);
        let tap = Tap::open(&lab.client);
        assert!(path.is_taken(|| drop(client.ask(&www()))));
        assert_eq!(tap.receive().unwrap()[6..12], [2, 0, 0, 0, 0, 0x53]);
    }
}

#[test]
fn fast_replies_have_the_hop_limit_and_traffic_class_that_the_host_gives() {
    for path in FAST_PATHS {
        let (lab, _internet) = lab_for(path);
        lab.server.shell("sysctl -qw net.ipv4.ip_default_ttl=99 net.ipv6.conf.eth0.hop_limit=99");
        set_rules(
            &lab,
            "chain output { type filter hook output priority 0; ip dscp set ef; ip6 dscp set ef; }",
        );
        let path = FastPath::start(&lab, "eth0", path);
        for server in SERVERS {
            let client = Client::new(&lab.client, (server, 53));
            path.reach(&client);
            let tap = Tap::open(&lab.client);
            assert!(path.is_taken(|| drop(client.ask(&www()))));
            let frame = tap.receive().unwrap();
            let marks = match SlicedPacket::from_ethernet(&frame).unwrap().net.unwrap() {
                NetSlice::Ipv4(ip) => (ip.header().ttl(), ip.header().dcp().value()),
                NetSlice::Ipv6(ip) => (ip.header().hop_limit(), ip.header().traffic_class() >> 2),
                other => panic!("{other:?}"),
            };
            assert_eq!(marks, (99, 46), "{server}");
        }
    }
}

#[test]
fn a_client_whose_next_hop_is_deleted_or_replaced_is_no_longer_answered() {
    let (lab, _internet) = standard();
    lab.client.shell("ip address add 198.51.100.77/32 dev lo");
    let daemon = serve(&lab, "--interface eth0 --allow 198.51.100.77/32");
    let path = FastPath { daemon, counter: "cache_hit", _validator: None };
    let socket = lab.client.enter(|| std::net::UdpSocket::bind("198.51.100.77:0")).unwrap();
    socket.connect((SERVER_V4, 53)).unwrap();
    let client = Client(socket);
    lab.server.shell("sysctl -qw net.ipv4.nexthop_compat_mode=0");
    for change in ["del id 7", "replace id 7 blackhole"] {
        lab.server
            .shell("ip nexthop add id 7 via 192.0.2.1 dev eth0; ip route add 198.51.100.77 nhid 7");
        // The new route's own notice must have come and gone.
        std::thread::sleep(Duration::from_millis(600));
        path.reach(&client);
        lab.server.shell(&format!("ip nexthop {change}"));
        within(2, &format!("silence after {change}"), || !client.is_answered(&www()));
    }
}

#[test]
fn a_reply_that_a_narrow_route_must_fragment_is_delivered() {
    let lab = Lab::new(Wiring::default());
    let text = format!("\"{}\" ", "x".repeat(220)).repeat(5);
    let _internet = Internet::new(&lab, &[Zone::new("unsigned.", &format!("big TXT {text}"))], "");
    let (ask, clients) = (
        Ask::new("big.unsigned.").qtype(16).edns(1232),
        SERVERS.map(|server| Client::new(&lab.client, (server, 53))),
    );
    // Like a tunnel on the way, which the route's MTU stands for.
    lab.client.shell(
        "nft 'table netdev path { chain ingress {
             type filter hook ingress device eth0 priority 0; ip length > 1000 drop; }; }'",
    );
    for flags in ["", "--vouch 192.0.2.0/24"] {
        let daemon = serve(&lab, &format!("--interface eth0 {flags}"));
        let path = FastPath { daemon, counter: "diverted", _validator: None };
        let is_fast = |client: &Client| path.is_taken(|| _ = client.is_answered(&ask));
        within(5, "fast path", || is_fast(&clients[0]));

        lab.server.shell("ip route add 192.0.2.1 dev eth0 mtu 1000");
        within(2, "reply", || clients[0].is_answered(&ask));
        for _ in 0..10 {
            assert!(
                clients[0]
                    .try_exchange(&ask.wire(), Duration::from_secs(2))
                    .expect("a reply")
                    .len()
                    > 1100
            );
        }
        assert_warns(&path.daemon, FALLBACK, &["eth0", "MTU"]);
        within(5, "fast path for the other client", || is_fast(&clients[1]));

        lab.server.shell("ip route del 192.0.2.1");
        within(5, "fast path again", || is_fast(&clients[0]));
    }
}

#[test]
fn replies_that_leave_by_another_interface_raise_a_warning() {
    for path in [FAST_PATHS[0], FAST_PATHS[2]] {
        let (lab, _internet) = lab_for(path);
        lab.server.shell(&format!(
            "ip link add eth1 up type veth peer name eth1 address 02:00:00:00:01:01 netns {}
             ip neighbour add 192.0.2.1 lladdr 02:00:00:00:01:01 dev eth1
             ip route add 192.0.2.1 dev eth1",
            lab.client.path()
        ));
        lab.client.shell("ip link set eth1 up");
        let (path, client) =
            (FastPath::start(&lab, "eth0", path), Client::new(&lab.client, (SERVER_V4, 53)));
        assert!(!path.is_taken(|| (0..20).for_each(|id| drop(client.ask(&www().id(id))))));
        assert_warns(&path.daemon, FALLBACK, &["eth0", "ip route get"]);
        assert_eq!(path.daemon.json("status")["paths"][0]["slowest_reason"], "new_route");
    }
}

/// Puts the server's addresses on `br0`, whose port `eth0` finishes checksums itself or does not.
fn bridge(lab: &Lab, port_offloads: &str) {
    lab.server.shell(&format!(
        "ip address flush dev eth0; ethtool -K eth0 tx {port_offloads}
         ip link add br0 address 02:00:00:00:00:53 type bridge mcast_snooping 0"
    ));
    give_addresses(&lab.server, "br0", 53);
}

#[test]
fn cached_replies_cross_a_bridge_whatever_its_port_offloads_and_whenever_that_came() {
    for (path, offloads, is_late) in
        [(0, "off", false), (2, "off", false), (0, "on", true), (2, "off", true)]
    {
        let (lab, _internet) = lab_for(FAST_PATHS[path]);
        bridge(&lab, offloads);
        let add_port = || lab.server.shell("ip link set eth0 master br0");
        (!is_late).then(add_port);
        let path = FastPath::start(&lab, "br0", FAST_PATHS[path]);
        is_late.then(add_port);
        for server in SERVERS {
            let client = Client::new(&lab.client, (server, 53));
            within(10, "way over the bridge", || client.is_answered(&www()));
            while client.receive(Duration::from_millis(100)).is_some() {}
            path.reach(&client);
            let before = path.daemon.counter("ingress", "cache_hit");
            let replies = (0..20)
                .filter_map(|id| client.try_exchange(&www().id(id).wire(), Duration::from_secs(1)));
            assert_eq!(replies.count(), 20, "{server}, offloads {offloads}");
            assert!(path.daemon.counter("ingress", "cache_hit") - before >= 15);
        }
    }
}

#[test]
fn a_bridge_that_gets_its_queries_translated_loses_no_reply_and_says_why_it_is_slow() {
    let (lab, _internet) = standard();
    bridge(&lab, "on");
    lab.server.shell(
        "ip link set eth0 master br0; ip address add 192.0.2.54/24 dev br0
         sysctl -qw net.bridge.bridge-nf-call-iptables=1",
    );
    lab.client.shell("ip neighbour add 192.0.2.54 lladdr 02:00:00:00:00:53 dev eth0");
    let daemon = serve(&lab, "--interface br0 --listen 192.0.2.54:53");
    let path = FastPath { daemon, counter: "cache_hit", _validator: None };
    path.reach(&Client::new(&lab.client, ([192, 0, 2, 54], 53)));
    set_rules(
        &lab,
        "chain prerouting { type nat hook prerouting priority dstnat; ip daddr 192.0.2.53 udp dport 53 dnat ip to 192.0.2.54; }",
    );
    assert_warns(&path.daemon, FALLBACK, &["br0", "br_netfilter"]);
    for host in [54, 53].repeat(5) {
        let client = Client::new(&lab.client, ([192, 0, 2, host], 53));
        assert!(client.try_exchange(&www().wire(), Duration::from_secs(2)).is_some());
    }
}

#[test]
fn the_cache_rotates_addresses_if_its_validator_does() {
    for (peer, orders) in [(Peer::Dnsmasq, 3), (Peer::PowerDns, 1)] {
        let lab = Lab::new(Wiring::default());
        let records: String =
            (1..=3).map(|n| format!("many A 203.0.113.{n}\nmany AAAA 2001:db8::{n}\n")).collect();
        let zone = Zone::new("unsigned.", &format!("{records}alias CNAME many"));
        let internet = Internet::new(&lab, &[zone], "");
        let _validator = peer.setup(&lab, &internet).with_ordinary_ttls().start();
        let daemon =
            Daemon::start(&lab, "filter --interface eth0 --anchors root.ds --no-tracking --cache");
        let (path, client) = (
            FastPath { daemon, counter: "cache_hit", _validator: None },
            Client::new(&lab.client, (SERVER_V4, 53)),
        );
        // Each burst brings dnsmasq round to the order that it began with.
        for id in 0..30 {
            (0..3).for_each(|_| drop(client.ask(&Ask::new("many.unsigned.").id(id))));
            std::thread::sleep(Duration::from_millis(30));
        }
        for ask in [Ask::new("many.unsigned."), Ask::new("alias.unsigned.").qtype(28).edns(1232)] {
            let mut firsts = std::collections::BTreeSet::new();
            let mut hits = 0;
            within(15, "sixty hits", || {
                let mut addresses: Vec<IpAddr> = Vec::new();
                if path.is_taken(|| {
                    addresses
                        .extend(client.ask(&ask).answers.iter().filter_map(|it| it.data.ip_addr()))
                }) {
                    firsts.insert(addresses[0]);
                    addresses.sort();
                    addresses.dedup();
                    assert_eq!(addresses.len(), 3);
                    hits += 1;
                }
                hits == 60
            });
            assert_eq!(firsts.len(), orders, "{peer:?} {ask:?}");
        }
    }
}

#[test]
fn status_shows_the_share_of_each_path() {
    use rootsentry_lab::Run;
    let (lab, _internet) = standard();
    let (path, client) =
        (FastPath::start(&lab, "eth0", FAST_PATHS[0]), Client::new(&lab.client, (SERVER_V4, 53)));
    path.reach(&client);
    (0..3).for_each(|_| drop(client.ask(&www().option(12, &[0; 600]))));
    let count = |reason| path.daemon.counter("ingress", reason);
    let queries = serde_json::json!({
        "kernel_cache": 1, "worker": count("diverted"), "socket": count("new_route") + 3
    });
    let paths =
        serde_json::json!([{"interface": "eth0", "queries": queries, "slowest_reason": "unusual"}]);
    assert_eq!(path.daemon.json("status")["paths"], paths);
    let text = path.daemon.ctl("status").run();
    let words =
        ["paths", "eth0", "% kernel cache", "% worker", "% socket", "for the socket: unusual"];
    assert!(super::support::has_line(&text, &words), "{text}");
}
