//! Datagrams that a device has joined into one packet.

use std::io::{IoSlice, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use rootsentry_lab::frames::Route;
use rootsentry_lab::{Ask, Client, Daemon, Lab, SERVERS, Wiring};
use rootsentry_sentinel::dns::fold;

use super::support::{filter, give_addresses};
use super::tun;
use crate::mock::{Validator, answer, failing, passing, servfail};

/// Queries of one length, and a shorter last one, each with the reply that it must get.
fn batch(first_id: u16, starts_with_sentinel: bool) -> Vec<(Vec<u8>, Vec<u8>)> {
    let ordinary = Ask::new(failing().name.replace("root", "foot"));
    let mut asks = vec![
        (ordinary.edns(1232), false),
        (failing().edns(1232), true),
        (failing().edns(1232).qtype(28), true),
        (passing().edns(1232), false),
        (passing().edns(1232).ad(), false),
        (failing().dnssec_ok(), true),
    ];
    asks.rotate_left(starts_with_sentinel.into());
    asks.push((failing(), true));
    let with_reply = |((ask, fails), id): ((Ask, bool), u16)| {
        let query = ask.id(id).wire();
        (query.clone(), if fails { servfail(&query) } else { answer(&query) })
    };
    asks.into_iter().zip(first_id..).map(with_reply).collect()
}

/// `exchange` sends its bytes as datagrams of the given length, and returns the replies.
#[track_caller]
fn assert_each_is_judged(
    daemon: &Daemon,
    mut exchange: impl FnMut(bool, &[u8], usize) -> Vec<Vec<u8>>,
) {
    for (round, (ipv6, starts_with_sentinel)) in
        [(false, false), (false, true), (true, true)].into_iter().enumerate()
    {
        let (queries, expected): (Vec<_>, Vec<_>) =
            batch(100 * round as u16, starts_with_sentinel).into_iter().unzip();
        let mut replies = exchange(ipv6, &queries.concat(), queries[0].len());
        replies.sort();
        assert_eq!(replies, expected, "round {round}");
    }
    let counts =
        ["ad_set", "ad_requested", "malformed", "unusual"].map(|it| daemon.counter("ingress", it));
    assert_eq!(counts, [12, 6, 0, 0]);
}

#[test]
fn each_datagram_that_a_tunnel_writes_at_once_gets_its_verdict() {
    let lab = Lab::new(Wiring::default());
    lab.server.shell("ip link del eth0");
    let queue = [tun::open_with_offloads(&lab.server, "tun0")];
    give_addresses(&lab.server, "tun0", 53);
    let (_validator, daemon) = (Validator::start(&lab, 53), filter(&lab, "--interface tun0"));
    assert_each_is_judged(&daemon, |ipv6, payload, size| {
        let mut packet = Route { ipv6, vlan: None }.query(payload).split_off(14);
        let (addresses, udp) = if ipv6 { (8, 40) } else { (12, 20) };
        let words = packet[addresses..udp]
            .as_chunks()
            .0
            .iter()
            .map(|&it| u64::from(u16::from_be_bytes(it)));
        let pseudo_header = fold(words.sum::<u64>() + 17 + 8 + payload.len() as u64);
        packet[udp + 6..udp + 8].copy_from_slice(&pseudo_header.to_be_bytes());
        // `struct virtio_net_hdr`, with NEEDS_CSUM and GSO_UDP_L4.
        let header = [udp + 8, size, udp, 6].map(|field| (field as u16).to_ne_bytes());
        (&queue[0]).write_all(&[&[1, 5], header.as_flattened(), &packet].concat()).unwrap();
        let packets = std::iter::from_fn(|| Some(tun::receive(&queue, 1000)?.1.split_off(10)));
        let replies = packets.filter(|packet| packet.get(udp..udp + 2) == Some(&[0, 53]));
        replies.map(|packet| packet[udp + 8..].to_vec()).take(7).collect()
    });
}

#[test]
fn each_datagram_that_a_sender_or_a_card_joins_gets_its_verdict() {
    const BRIDGE: &str = "ip address flush dev eth0
                          ip link add br0 address 02:00:00:00:00:53 type bridge mcast_snooping 0
                          ip link set eth0 master br0";
    for (interface, script) in
        [("lo", ""), ("br0", BRIDGE), ("eth0", "ethtool -K eth0 rx-gro-list on")]
    {
        let lab = Lab::new(Wiring::default());
        lab.server.shell(script);
        if interface == "br0" {
            give_addresses(&lab.server, "br0", 53);
            super::support::introduce_client(&lab, "br0");
        }
        let (_validator, daemon) =
            (Validator::start(&lab, 53), filter(&lab, &format!("--interface {interface}")));
        let namespace = if interface == "lo" { &lab.server } else { &lab.client };
        let exchange = |ipv6: bool, payload: &[u8], size: usize| {
            let client = Client::new(namespace, (SERVERS[usize::from(ipv6)], 53));
            let size = [ControlMessage::UdpGsoSegments(&(size as u16))];
            sendmsg::<()>(
                client.0.as_raw_fd(),
                &[IoSlice::new(payload)],
                &size,
                MsgFlags::empty(),
                None,
            )
            .unwrap();
            std::iter::from_fn(|| client.receive(Duration::from_secs(2))).take(7).collect()
        };
        assert_each_is_judged(&daemon, exchange);
    }
}
