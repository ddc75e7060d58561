//! Behind any firewall, `serve --interface` changes how fast a client is answered, and never
//! whether, by whom, or from which address.

pub mod traffic;

use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Ask, Daemon, Namespace};

use self::traffic::Outcome::{Blocked, Refused, Served, Unanswered};
use self::traffic::{
    BYSTANDER, Exchange, Flow, Host, Outcome, PRIMARY, SECONDARY, STRANGER, SUBJECT, blocker,
};

/// How long the manual says that a new rule may take to reach a client.
const NEW_RULE_DELAY: Duration = Duration::from_secs(30);

/// What rules do to a client that asks one of our addresses, where they change anything.
type Effects<'a> = &'a [(u8, u8, Outcome)];

fn expected(effects: Effects, flow: Flow) -> Outcome {
    let effect =
        effects.iter().find(|&&(client, server, _)| (client, server) == (flow.client, flow.server));
    effect.map_or(if flow.client == STRANGER { Refused } else { Served }, |effect| effect.2)
}

/// Sends the traffic, and checks that it fares as `effects` say.
fn observe(host: &Host, label: &str, effects: Effects) -> Vec<Exchange> {
    let exchanges = host.traffic(label, &|flow| expected(effects, flow));
    for exchange in &exchanges {
        assert_eq!(exchange.outcome(), expected(effects, exchange.flow), "{exchange:?}");
        if let Some((sender, _)) = &exchange.reply {
            assert_eq!(*sender, exchange.flow.destination(), "{exchange:?}");
        }
    }
    exchanges
}

fn assert_same(on_sockets: &[Exchange], on_fast_paths: &[Exchange]) {
    assert_eq!(on_sockets.len(), on_fast_paths.len());
    on_sockets.iter().zip(on_fast_paths).for_each(|(slow, fast)| assert_eq!(slow, fast));
}

/// Without this, a daemon that never left its sockets would pass.
fn assert_fast_paths_were_used(host: &Host, daemon: &Daemon) {
    for reason in ["cache_hit", "diverted"] {
        assert!(daemon.counter("ingress", reason) > 0, "no query counted as {reason}");
    }
    for flow in Flow::all().filter(|flow| flow.client == BYSTANDER) {
        host.assert_on_fast_paths(daemon, flow);
    }
}

fn fast_paths_change_nothing(host: &Host, rules: &str, effects: Effects) {
    host.set_rules(rules);
    let daemon = host.serve("");
    let on_sockets = observe(host, "new", effects);
    drop(daemon);

    eprintln!("sockets behave as expected; now with --interface");
    let daemon = host.serve("--interface eth0");
    assert_same(&on_sockets, &observe(host, "new", effects));
    assert_fast_paths_were_used(host, &daemon);
}

#[test]
fn stateful_chains_pass_the_replies_to_cache_misses() {
    let rules = "
        chain input {
            type filter hook input priority filter; policy drop
            ct state established,related accept
            ct state new udp dport 53 accept
        }
        chain output {
            type filter hook output priority filter; policy drop
            ct state established,related accept
            ip daddr 198.51.100.0/24 udp dport 53 accept
        }";
    fast_paths_change_nothing(&Host::new(), rules, &[]);
}

#[test]
fn dropped_queries_and_dropped_replies_stay_dropped() {
    let rules = "
        chain input {
            type filter hook input priority filter
            ip saddr 192.0.2.11 ip daddr 192.0.2.53 drop
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::53 drop
        }
        chain output {
            type filter hook output priority filter
            ip saddr 192.0.2.54 ip daddr 192.0.2.11 drop
            ip6 saddr 2001:db8::54 ip6 daddr 2001:db8::11 drop
        }";
    let effects = [(SUBJECT, PRIMARY, Unanswered), (SUBJECT, SECONDARY, Unanswered)];
    fast_paths_change_nothing(&Host::new(), rules, &effects);
}

/// A reply whose query the connection tracker missed looks like a new flow, and is masqueraded.
#[test]
fn masquerading_leaves_replies_the_address_that_was_asked() {
    let rules = "
        chain postrouting {
            type nat hook postrouting priority srcnat
            oifname eth0 masquerade
        }";
    fast_paths_change_nothing(&Host::new(), rules, &[]);
}

#[test]
fn destination_nat_to_another_server_keeps_its_client() {
    let host = Host::new();
    let other = Namespace::create();
    host.lab.server.shell(&format!(
        "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
         ip link add eth1 up type veth peer name eth0 netns {}
         ip address add 10.0.0.1/24 dev eth1
         ip address add fd00::1/64 dev eth1 nodad",
        other.path()
    ));
    other.shell(
        "ip link set eth0 up
         ip address add 10.0.0.2/24 dev eth0
         ip address add fd00::2/64 dev eth0 nodad
         ip route add default via 10.0.0.1
         ip route add default via fd00::1",
    );
    let _blocker = blocker(&host.lab, &other, 53);
    let rules = "
        chain prerouting {
            type nat hook prerouting priority dstnat
            ip saddr 192.0.2.11 ip daddr 192.0.2.53 udp dport 53 dnat ip to 10.0.0.2
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::53 udp dport 53 dnat ip6 to fd00::2
        }";
    fast_paths_change_nothing(&host, rules, &[(SUBJECT, PRIMARY, Blocked)]);
}

/// The two addresses are swapped for one client, and a second server has a port on one of them.
#[test]
fn destination_nat_to_another_address_of_ours_is_undone_in_replies() {
    let host = Host::new();
    let _blocker = blocker(&host.lab, &host.lab.server, 5353);
    let rules = "
        chain prerouting {
            type nat hook prerouting priority dstnat
            ip saddr 192.0.2.11 ip daddr 192.0.2.53 udp dport 53 dnat ip to 192.0.2.54
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::53 udp dport 53 dnat ip6 to 2001:db8::54
            ip saddr 192.0.2.11 ip daddr 192.0.2.54 udp dport 53 dnat ip to 192.0.2.53:5353
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::54 udp dport 53 dnat ip6 to [2001:db8::53]:5353
        }";
    fast_paths_change_nothing(&host, rules, &[(SUBJECT, SECONDARY, Blocked)]);
}

#[test]
fn source_nat_on_input_decides_what_allow_sees() {
    let rules = "
        chain input {
            type nat hook input priority 100
            ip saddr 192.0.2.11 ip daddr 192.0.2.53 snat ip to 192.0.2.201
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::53 snat ip6 to 2001:db8::201
            ip saddr 192.0.2.200 ip daddr 192.0.2.53 snat ip to 192.0.2.12
            ip6 saddr 2001:db8::200 ip6 daddr 2001:db8::53 snat ip6 to 2001:db8::12
        }";
    let effects = [(SUBJECT, PRIMARY, Refused), (STRANGER, PRIMARY, Served)];
    fast_paths_change_nothing(&Host::new(), rules, &effects);
}

#[test]
fn a_redirected_client_is_never_answered_by_us() {
    let host = Host::new();
    let _blocker = blocker(&host.lab, &host.lab.server, 5353);
    let rules = "
        chain prerouting {
            type nat hook prerouting priority dstnat
            ip saddr 192.0.2.11 udp dport 53 redirect to 5353
            ip6 saddr 2001:db8::11 udp dport 53 redirect to 5353
        }";
    let effects = [(SUBJECT, PRIMARY, Blocked), (SUBJECT, SECONDARY, Blocked)];
    fast_paths_change_nothing(&host, rules, &effects);
}

#[test]
fn a_rule_added_midway_reaches_a_busy_client_in_the_stated_time() {
    let host = Host::new();
    let _blocker = blocker(&host.lab, &host.lab.server, 5353);
    let rules = "
        chain prerouting {
            type nat hook prerouting priority dstnat
            ip saddr 192.0.2.11 ip daddr 192.0.2.54 udp dport 53 redirect to 5353
            ip6 saddr 2001:db8::11 ip6 daddr 2001:db8::54 udp dport 53 redirect to 5353
        }
        chain input {
            type filter hook input priority filter
            ip saddr 192.0.2.11 udp dport 53 drop
            ip6 saddr 2001:db8::11 udp dport 53 drop
        }";
    let effects = [(SUBJECT, PRIMARY, Unanswered), (SUBJECT, SECONDARY, Blocked)];
    let daemon = host.serve("");
    let before = observe(&host, "before", &[]);
    host.set_rules(rules);
    let after = observe(&host, "after", &effects);
    drop(daemon);

    host.set_rules("");
    let daemon = host.serve("--interface eth0");
    assert_same(&before, &observe(&host, "before", &[]));
    let subjects = || Flow::all().filter(|flow| flow.client == SUBJECT);
    subjects().for_each(|flow| host.assert_on_fast_paths(&daemon, flow));
    host.set_rules(rules);
    let added = Instant::now();
    // Neither hits nor the replies to misses may keep a client on its fast path.
    while let Some(left) = NEW_RULE_DELAY.checked_sub(added.elapsed()) {
        for flow in subjects() {
            for name in ["www.signed.".into(), format!("n{}.unsigned.", left.as_millis())] {
                host.socket(flow).send_to(&Ask::new(name).wire(), flow.destination()).unwrap();
            }
        }
        sleep(left.min(Duration::from_secs(1)));
    }
    assert_same(&after, &observe(&host, "after", &effects));
    assert_fast_paths_were_used(&host, &daemon);
}
