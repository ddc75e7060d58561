//! Devices with many queues, and devices with no Ethernet header.

use std::io::Write;

use hickory_proto::op::Message;
use rootsentry_lab::frames::Route;
use rootsentry_lab::{Ask, Client, Daemon, Lab, Process, SERVER_V4, SERVERS, Wiring, wait_for};
use rootsentry_sentinel::frame::Datagram;

use super::support::{FILTER, assert_filtered, filter, give_addresses, introduce_client};
use super::tun::{self, Tunnel};
use crate::mock::Validator;
use crate::serve::standard;

#[test]
fn every_queue_of_a_tap_is_bound_and_answered_by_a_worker() {
    let (lab, _internet) = standard();
    let queues = [(); 4].map(|()| tun::open_tap_queue(&lab.server, "tap0"));
    lab.server.shell("ip link del eth0; ip link set tap0 address 02:00:00:00:00:53");
    give_addresses(&lab.server, "tap0", 53);
    introduce_client(&lab, "tap0");
    // The in-kernel cache would answer on a queue that has no socket, too.
    let daemon = Daemon::serve(&lab, "--interface tap0 --datapath xdp --no-kernel-cache");
    assert_eq!(daemon.json("status")["interfaces"][0]["queues"], 4);

    for (id, mut queue) in (0..).zip(&queues) {
        let query = Route::default().query(&Ask::new("www.signed.").id(id).wire());
        let before = daemon.counter("worker", "cache_hit");
        wait_for(&format!("a worker's answer on queue {id}"), || {
            queue.write_all(&query).unwrap();
            let reply = wait_for("a reply", || {
                let (_, frame) = tun::receive(&queues, 100)?;
                Message::from_vec(&frame[Datagram::parse(&frame).ok()?.payload()]).ok()
            });
            assert_eq!((reply.metadata.id, reply.answers.len()), (id, 1));
            (daemon.counter("worker", "cache_hit") > before).then_some(())
        });
    }
}

#[test]
fn a_tun_is_filtered_through_tc() {
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let (_tunnel, _validator) = (Tunnel::replace_veth(&lab), Validator::start(&lab, 53));
        let daemon = filter(&lab, &format!("--interface tun0 --tc-hook {hook}"));
        for server in SERVERS {
            assert_filtered(&Client::new(&lab.client, (server, 53)));
        }
        assert_eq!(daemon.counter("ingress", "ad_set"), 4);
        assert!(daemon.counter("egress", "ad_cleared") >= 2);
        assert_eq!(daemon.json("status")["interfaces"][0]["datapath"], "tc");
        assert_eq!(daemon.warnings(), "");
    }
}

#[test]
fn xdp_is_the_way_in_on_ethernet() {
    let lab = Lab::new(Wiring::default());
    let daemon = filter(&lab, "--interface eth0");
    assert_eq!(daemon.json("status")["interfaces"][0]["datapath"], "xdp-native");
    assert_eq!(daemon.warnings(), "");
}

#[test]
fn a_second_filter_on_a_tun_is_refused_and_leaves_the_first_at_work() {
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let (_tunnel, _validator) = (Tunnel::replace_veth(&lab), Validator::start(&lab, 53));
        let flags = format!("--interface tun0 --tc-hook {hook}");
        let _first = filter(&lab, &flags);
        let mut second = Daemon::command(&lab, &format!("{FILTER} {flags} --control second"));
        let mut second = Process::spawn(&mut second, &lab.path("refusal"));
        assert!(!second.wait().success());
        assert!(second.log().contains("tun0"), "{}", second.log());
        assert_filtered(&Client::new(&lab.client, (SERVER_V4, 53)));
    }
}
