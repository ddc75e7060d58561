//! `serve --interface` with more clients than a small table holds, and with clients that are vouched for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{Ask, Client, Daemon, Lab, Run, SERVERS};
use rootsentry_sentinel::frame::Datagram;

use crate::fast_paths::heat;
use crate::firewall::traffic::{
    BYSTANDER, Flow, PRIMARY, SECONDARY, STRANGER, SUBJECT, add_addresses, set_rules,
};
use crate::fixtures::serve;
use crate::hosts::support::{FILTER, assert_refuses};
use crate::mock;
use crate::serve::{client, standard};

const ALLOW_CROWD: &str = "--allow 10.0.0.0/9 --allow fd00::/64";
/// Few enough that no socket's buffer overflows.
const WINDOW: usize = 32;

/// Puts the crowd's networks behind the client's end of the link.
fn route_crowd(lab: &Lab) {
    lab.server
        .shell("ip route add 10.0.0.0/8 via 192.0.2.1; ip route add fd00::/8 via 2001:db8::1");
}

/// One in four has IPv6.
fn member(number: u32, is_allowed: bool) -> IpAddr {
    let outside = u32::from(!is_allowed);
    match number % 4 {
        0 => Ipv6Addr::from((0xfd00 + u128::from(outside)) << 112 | u128::from(number + 1)).into(),
        _ => Ipv4Addr::from(10 << 24 | outside << 23 | number).into(),
    }
}

/// Sends `query` from each of `sources`, and checks that each gets one reply with `rcode`.
#[track_caller]
fn ask_from(tap: &Tap, sources: &[IpAddr], query: &[u8], rcode: u8) {
    for window in sources.chunks(WINDOW) {
        window.iter().for_each(|&source| tap.send(&Route::query_from(source, query)));
        let mut waiting = window.to_vec();
        while !waiting.is_empty() {
            let frame = (0..10).find_map(|_| tap.receive()).expect("a reply");
            let datagram = Datagram::parse(&frame).unwrap();
            let ([_, to], reply) = (datagram.ends(&frame), &frame[datagram.payload()]);
            let place = waiting.iter().position(|&source| source == to.ip());
            waiting.swap_remove(place.expect("a reply to a client that is waiting"));
            assert_eq!((reply[3] & 0xf, reply[7]), (rcode, u8::from(rcode == 0)), "{to}");
        }
    }
}

/// How many queries took a fast path during `work`, and how many were left to the socket for want of a route.
fn fast_and_new(daemon: &Daemon, work: impl FnOnce()) -> (u64, u64) {
    let read = || {
        let ingress = &daemon.json("status")["counters"]["ingress"];
        ["cache_hit", "diverted", "new_route"].map(|reason| ingress[reason].as_u64().unwrap())
    };
    let before = read();
    work();
    let after = read();
    (after[0] + after[1] - before[0] - before[1], after[2] - before[2])
}

#[test]
fn three_hundred_thousand_clients_stay_on_the_fast_paths() {
    const CLIENTS: u32 = 300_000;
    let (lab, _internet) = standard();
    route_crowd(&lab);
    let daemon = serve(&lab, &format!("--interface eth0 {ALLOW_CROWD}"));
    let ask = Ask::new("www.signed.");
    heat(&daemon, &client(&lab), &ask);
    let crowd: Vec<_> = (0..CLIENTS).map(|number| member(number, true)).collect();
    let tap = Tap::open(&lab.client);
    let pass = || fast_and_new(&daemon, || ask_from(&tap, &crowd, &ask.wire(), 0));
    assert_eq!(pass(), (0, CLIENTS.into()), "a client's first query takes the socket");
    let (fast, _) = pass();
    assert!(fast >= u64::from(CLIENTS) * 98 / 100, "{fast} took a fast path");
}

#[test]
fn a_tiny_table_gives_only_right_answers() {
    const CLIENTS: u32 = 2000;
    let (lab, internet) = standard();
    route_crowd(&lab);
    let daemon = serve(&lab, &format!("--interface eth0 {ALLOW_CROWD} --client-entries 16"));
    let [passes, fails] =
        ["is", "not"].map(|sense| Ask::sentinel(sense, internet.root_key.tag, "signed.").wire());
    let [allowed, refused] = [true, false].map(|is_allowed| {
        (0..CLIENTS).map(|number| member(number, is_allowed)).collect::<Vec<_>>()
    });
    let tap = Tap::open(&lab.client);
    let (fast, _) = fast_and_new(&daemon, || {
        for (allowed, refused) in allowed.chunks(4).zip(refused.chunks(4)) {
            for (query, rcode) in [(&passes, 0), (&fails, 2), (&passes, 0)] {
                ask_from(&tap, allowed, query, rcode);
                ask_from(&tap, refused, query, 5);
            }
        }
    });
    assert!(fast > CLIENTS.into(), "{fast} took a fast path");
    let (_, new) = fast_and_new(&daemon, || ask_from(&tap, &allowed, &fails, 2));
    assert!(new > u64::from(CLIENTS) / 2, "only {new} were displaced");
}

#[test]
fn vouched_clients_need_no_first_query_and_gain_nothing_else() {
    let (lab, _internet) = standard();
    add_addresses(&lab);
    let rules = "
        chain input {
            type filter hook input priority filter
            ip saddr 192.0.2.11 udp dport 53 drop
            ip6 saddr 2001:db8::11 udp dport 53 drop
        }";
    set_rules(&lab, rules);
    let allow = "allow = ['192.0.2.0/25', '2001:db8::/120']";
    let vouch = "vouch = ['192.0.2.8/29', '2001:db8::10/124', '192.0.2.200', '2001:db8::200']";
    lab.write("conf", format!("{allow}\n{vouch}"));
    let daemon = Daemon::start(
        &lab,
        "serve --interface eth0 --listen 192.0.2.53:53 --listen [2001:db8::53]:53 --config conf \
         --root-hints root.hints --anchors root.ds --no-tracking",
    );
    let reload = |lines: &str| {
        lab.write("conf", lines);
        daemon.ctl("reload").run();
    };
    let connect = |client, server| Flow::both(client, server).map(|flow| flow.connect(&lab));
    let (subjects, ask) = (connect(SUBJECT, PRIMARY), Ask::new("www.signed."));
    let get = |clients: &[Client], rcode| {
        fast_and_new(&daemon, || clients.iter().for_each(|c| assert_eq!(c.rcode(&ask), rcode)))
    };
    let get_nothing = |clients: &[Client]| {
        fast_and_new(&daemon, || clients.iter().for_each(|c| assert!(!c.is_answered(&ask)))).0
    };

    assert_eq!(get(&subjects, 0), (2, 0));
    subjects.iter().for_each(|subject| heat(&daemon, subject, &ask));
    assert_eq!(daemon.counter("ingress", "new_route"), 0);
    let bystanders = connect(BYSTANDER, PRIMARY);
    assert_eq!([get(&bystanders, 0), get(&bystanders, 0)], [(0, 2), (2, 0)]);
    (0..3).for_each(|_| assert_eq!(get(&connect(STRANGER, PRIMARY), 5).0, 0));
    assert_eq!(get_nothing(&connect(SUBJECT, SECONDARY)), 0, "nothing listens there");

    reload(allow);
    assert_eq!(get_nothing(&subjects), 0);
    reload(&format!("{allow}\n{vouch}"));
    assert_eq!(get(&subjects, 0), (2, 0));
    reload(&format!("allow = '192.0.2.1'\n{vouch}"));
    assert_eq!(get_nothing(&subjects), 0);

    reload("allow = ['0.0.0.0/0', '::/0']\nvouch = ['0.0.0.0/0', '::/0']");
    impossible_sources_take_no_fast_path(&lab, &daemon, &ask.wire());
}

/// A reply to any of these would go to many hosts, or to none.
fn impossible_sources_take_no_fast_path(lab: &Lab, daemon: &Daemon, query: &[u8]) {
    let tap = Tap::open(&lab.client);
    let ordinary = [member(0, true), member(1, true)];
    let sources = "255.255.255.255 192.0.2.255 224.0.0.1 0.0.0.0 127.0.0.1 192.0.2.54 \
                   ff02::1 :: ::1 2001:db8::54";
    let sources = sources.split_whitespace().map(|source| source.parse().unwrap()).chain(SERVERS);
    let is_fast = |&source: &IpAddr| {
        let (fast, _) = fast_and_new(daemon, || {
            tap.send(&Route::query_from(source, query));
            // These queue behind it, so it has been counted by the time that they are answered.
            ordinary.iter().for_each(|&source| tap.send(&Route::query_from(source, query)));
            ordinary.iter().for_each(|_| assert!((0..10).any(|_| tap.receive().is_some())));
        });
        assert!(fast >= 2, "the ordinary clients took no fast path");
        fast > 2
    };
    assert_eq!(sources.filter(is_fast).collect::<Vec<IpAddr>>(), [] as [IpAddr; 0]);
}

#[test]
fn settings_that_cannot_apply_are_refused() {
    let (lab, _internet) = standard();
    lab.write("anchors", mock::ds(mock::TRUSTED));
    let serve = format!("serve {}", Daemon::resolver_flags(&lab));
    for (arguments, words) in [
        (format!("{serve} --vouch 192.0.2.0/24"), ["vouch", "interface"]),
        (format!("{FILTER} --interface eth0 --vouch 192.0.2.0/24"), ["vouch", "serve"]),
        (format!("{serve} --interface eth0 --client-entries 16777217"), ["client-entries", "216"]),
    ] {
        assert_refuses(&lab, &arguments, &words);
    }
}
