//! Real validators give the same bytes with the cache as without it, but for TTLs.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::Duration;

use rootsentry_lab::frames::Tap;
use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, Peer, Run};
use rootsentry_sentinel::dns::AD;

use super::{has_cache, lab};
use crate::filter::without_ttls;
use crate::firewall::traffic::{BYSTANDER, Flow, PRIMARY, STRANGER, SUBJECT, set_rules};
use crate::truth_table;

const QUERIES: usize = 300;
const ROUNDS: usize = 8;

/// There are few names, so that many queries differ in one respect alone.
fn random_query(random: &mut fastrand::Rng, trusted: u16) -> Ask {
    let zones = ["", "", "nxdomain.", "nodata.", "alias.", "leaves.", "bogus."];
    let zone = match random.choice(zones).filter(|_| random.u8(..8) > 0) {
        Some(zone) => format!("{zone}signed."),
        None => "unsigned.".into(),
    };
    let name = match random.u8(..5) {
        0 => Ask::sentinel("is", trusted, &zone).name,
        1 => Ask::sentinel("not", trusted, &zone).name,
        _ => format!("www.{zone}"),
    };
    let mixes_case = random.bool();
    let case = |c: char| if mixes_case && random.bool() { c.to_ascii_uppercase() } else { c };
    let ask = Ask::new(name.chars().map(case).collect::<String>());
    let ask = ask.qtype(random.choice([1, 1, 1, 28, 16]).unwrap());
    let ask = match random.u8(..8) {
        0 | 1 => ask.ad(),
        2 => ask.cd(),
        3 => ask.ad().cd(),
        _ => ask,
    };
    let size = random.choice([512, 1232, 1232, 4096]).unwrap();
    match random.u8(..10) {
        0..4 => ask,
        4 | 5 => ask.edns(size),
        6 | 7 => ask.edns(size).dnssec_ok(),
        8 => ask.option(10, b"a cookie"),
        _ => ask.option(8, &[0, 1, 24, 0, 192, 0, 2]),
    }
}

/// Asks every query once from each client, in a new order, and hands over each reply's index and bytes.
fn round(
    random: &mut fastrand::Rng,
    clients: &[Client],
    asks: &[Ask],
    mut take: impl FnMut(usize, Vec<u8>),
) {
    let mut order: Vec<usize> = (0..asks.len() * clients.len()).collect();
    random.shuffle(&mut order);
    for number in order {
        let (client, index) = (&clients[number / asks.len()], number % asks.len());
        let id = random.u16(..);
        let mut reply = without_ttls(client.exchange(&asks[index].clone().id(id).wire()));
        assert_eq!(reply[..2], id.to_be_bytes());
        reply[..2].fill(0);
        take(index, reply);
    }
    sleep(Duration::from_millis(20));
}

/// The query and its reply, without the name's case, and without a sentinel's AD, which the filter sets.
fn as_the_validator_sees(ask: &Ask, reply: &[u8]) -> [Vec<u8>; 2] {
    let name = 12..13 + ask.name.len();
    assert_eq!(reply[name.clone()], ask.wire()[name.clone()], "the name as it was typed");
    [ask.wire(), reply.to_vec()].map(|mut message| {
        message[name.clone()].make_ascii_lowercase();
        if message[13..].starts_with(b"root-key-sentinel") {
            message[3] &= !(AD as u8);
        }
        message
    })
}

/// `settings` are for `peer`, and may be what turns the strangers away.
fn the_cache_changes_only_ttls(lab: &Lab, peer: Peer, settings: &str) {
    let internet = Internet::standard(lab);
    // With short TTLs dnsmasq's cache changes under the test, and its own answers can lose AD.
    let _validator = peer.setup(lab, &internet).with_ordinary_ttls().with(settings).start();
    lab.write("conf", "");
    let daemon =
        Daemon::start(lab, "filter --interface eth0 --anchors root.ds --no-tracking --config conf");
    let connect = |client| Flow::both(client, PRIMARY).map(|flow| flow.connect(lab));
    let clients: Vec<_> = [BYSTANDER, SUBJECT].into_iter().flat_map(connect).collect();
    let (mut random, tag) = (fastrand::Rng::with_seed(8509), internet.root_key.tag);
    let asks: Vec<_> = (0..QUERIES).map(|_| random_query(&mut random, tag)).collect();

    // A validator's first reply may differ from those that it makes from its own cache.
    round(&mut random, &clients[..2], &asks, |_, _| ());
    let mut uncached = vec![HashSet::new(); QUERIES];
    round(&mut random, &clients, &asks, |index, reply| _ = uncached[index].insert(reply));
    assert!(!has_cache(&daemon));
    assert_eq!(daemon.counter("ingress", "cache_hit"), 0);

    lab.write("conf", "cache = true");
    daemon.ctl("reload").run();
    // dnsmasq has three forms of a denial, and which it gives depends on the state of its own cache.
    // So a reply may also be one that it has given meanwhile. The tap sees the queries that reach it.
    let (tap, mut meanwhile) = (Tap::open(&lab.server), HashSet::new());
    for _ in 0..ROUNDS {
        round(&mut random, &clients, &asks, |index, reply| {
            let (ask, expected) = (&asks[index], &uncached[index]);
            if tap.receive_now().is_some() && peer == Peer::Dnsmasq {
                meanwhile.insert(as_the_validator_sees(ask, &reply));
            }
            assert!(
                expected.contains(&reply)
                    || meanwhile.contains(&as_the_validator_sees(ask, &reply)),
                "{ask:?} got\n{reply:x?}, not\n{expected:x?}"
            );
        });
    }
    let hits = daemon.counter("ingress", "cache_hit");
    assert!(hits as usize > QUERIES * ROUNDS * clients.len() / 5, "{hits} hits");
    for reason in ["is_ta_original", "not_ta_servfail"] {
        assert!(daemon.counter("ingress", reason) > 0, "no hit counted as {reason}");
    }

    let popular = Ask::new("www.signed.");
    for (client, stranger) in clients.iter().zip(connect(STRANGER)) {
        crate::fast_paths::heat(&daemon, client, &popular);
        (0..3).for_each(|_| assert!(!stranger.is_answered(&popular)));
    }
    truth_table::holds(lab, tag, "+notcp");
}

#[test]
fn power_dns_says_the_same_with_the_cache() {
    let allowed = "allow-from=192.0.2.0/25,2001:db8::/120";
    the_cache_changes_only_ttls(&lab(), Peer::PowerDns, allowed);
}

/// dnsmasq has no list of clients, so its operator has a firewall.
#[test]
fn dnsmasq_says_the_same_with_the_cache() {
    let lab = lab();
    let rules = "
        chain input {
            type filter hook input priority filter
            ip saddr 192.0.2.200 drop
            ip6 saddr 2001:db8::200 drop
        }";
    set_rules(&lab, rules);
    the_cache_changes_only_ttls(&lab, Peer::Dnsmasq, "");
}
