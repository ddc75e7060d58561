//! `filter --rewrite kernel`: the tc program gives the verdicts, and no frame goes to a worker.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Client, Daemon, Lab, Peer, Run, SERVERS, Wiring, wait_for};

use crate::hosts::support::{assert_filtered, assert_unfiltered};
use crate::mock::{self, OTHER, TRUSTED, Validator, failing};
use crate::packets::{assert_rewritten, assert_untouched, each_style};
use crate::serve::standard;
use crate::truth_table;

#[test]
fn the_truth_table_holds_with_no_frame_diverted() {
    assert_no_frame_is_diverted(Peer::PowerDns);
}

#[test]
fn the_truth_table_holds_before_power_dns_4_too() {
    assert_no_frame_is_diverted(Peer::PowerDns4);
}

fn assert_no_frame_is_diverted(peer: Peer) {
    let (lab, internet) = standard();
    let _validator = peer.setup(&lab, &internet).start();
    let arguments = "filter --interface eth0 --anchors root.ds --no-tracking --rewrite kernel";
    let daemon = Daemon::start(&lab, arguments);
    truth_table::holds(&lab, internet.root_key.tag, "+notcp");
    for reason in ["is_ta_servfail", "not_ta_servfail"] {
        assert!(daemon.counter("egress", reason) > 0, "no response counted as {reason}");
    }
    truth_table::holds(&lab, internet.root_key.tag, "+tcp");
    assert_eq!(daemon.counter("egress", "diverted"), 0);
}

/// Both verdicts in each style and several sizes, and messages that must be left alone.
fn queries() -> Vec<Vec<u8>> {
    let mut queries = Vec::new();
    for zone in ["example.", "ExAmPlE.", "s0513.example.", "s1400.example."] {
        for (sense, tag) in [("is", TRUSTED), ("is", OTHER), ("not", TRUSTED), ("not", OTHER)] {
            queries.extend(each_style(Ask::sentinel(sense, tag, zone)).map(|ask| ask.wire()));
        }
    }
    let mut signed = failing().ad().wire();
    signed[11] = 1;
    signed.extend(b"\x03key\x00\x00\xfa\x00\xff\x00\x00\x00\x00\x00\x02ab");
    queries.extend([signed, [failing().ad().wire(), vec![0]].concat(), failing().cd().wire()]);
    queries
}

#[test]
fn it_gives_the_workers_bytes_follows_anchors_and_reloads_and_fails_open() {
    let lab = Lab::new(Wiring { offloads: false, ..Wiring::default() });
    lab.write("conf", "");
    let (_validator, mut daemon) =
        (Validator::start(&lab, 53), mock::filter(&lab, "--config conf"));
    let clients = SERVERS.map(|server| Client::new(&lab.client, (server, 53)));
    // The replies, and how many of them were diverted.
    let observe = || {
        let before = daemon.counter("egress", "diverted");
        let replies: Vec<_> =
            queries().iter().map(|query| clients.each_ref().map(|c| c.exchange(query))).collect();
        (replies, daemon.counter("egress", "diverted") - before)
    };
    let (by_workers, diverted) = observe();
    assert!(diverted > 0, "workers are the default");
    for (rewrite, diverted) in [("kernel", 0), ("workers", diverted), ("kernel", 0)] {
        lab.write("conf", format!("rewrite = '{rewrite}'"));
        daemon.ctl("reload").run();
        let observed = observe();
        assert_eq!(observed.1, diverted, "{rewrite}");
        observed.0.iter().zip(&by_workers).for_each(|(got, first)| assert_eq!(got, first));
    }

    let diverted = daemon.counter("egress", "diverted");
    lab.write("more", mock::ds(OTHER));
    daemon.ctl("anchors add more").run();
    for client in &clients {
        assert_untouched(client, &failing());
        assert_rewritten(client, &Ask::sentinel("not", OTHER, "example."));
    }
    daemon.ctl(&format!("anchors remove {OTHER}")).run();
    clients.iter().for_each(assert_filtered);

    daemon.process.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(2));
    clients.iter().for_each(assert_unfiltered);
    daemon.process.signal(Signal::SIGCONT);
    wait_for("filtering to resume", || (clients[0].rcode(&failing()) == 2).then_some(()));
    assert_eq!(daemon.counter("egress", "diverted"), diverted);

    daemon.process.stop(Signal::SIGKILL);
    clients.iter().for_each(assert_unfiltered);
}
