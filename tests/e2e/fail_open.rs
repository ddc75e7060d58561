//! DNS must outlive the daemon, and the daemon must leave the host as it found it.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use rootsentry_lab::frames::{Route, Tap};
use rootsentry_lab::{Client, Daemon, Lab, Run, SERVER_V4, Wiring, binary, wait_for};

use crate::mock::{self, Validator, failing, passing};
use crate::packets::{assert_rewritten, assert_untouched};

const FILTER: &str = "filter --interface eth0 --anchors anchors --no-tracking";

fn assert_unfiltered(client: &Client) {
    for ask in [failing(), failing().ad(), passing(), passing().dnssec_ok()] {
        assert_untouched(client, &ask);
    }
}

#[test]
fn a_killed_daemon_filters_nothing_and_restarts() {
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let _validator = Validator::start(&lab, 53);
        let client = Client::new(&lab.client, (SERVER_V4, 53));
        let mut daemon = mock::filter(&lab, &format!("--tc-hook {hook}"));
        assert_eq!(daemon.json("status")["interfaces"][0]["tc_hook"], hook);
        assert_rewritten(&client, &failing());
        daemon.process.stop(Signal::SIGKILL);
        assert_unfiltered(&client);

        let mut restart = Daemon::command(&lab, FILTER);
        let mut daemon = Daemon::spawn_at(&mut restart, daemon.control.clone());
        assert_rewritten(&client, &failing());
        assert_untouched(&client, &passing());

        assert!(daemon.process.stop(Signal::SIGTERM).success());
        assert_unfiltered(&client);
        let left = lab.server.shell("ip link; tc filter show dev eth0 egress");
        assert!(!left.contains("sentry") && !left.contains("xdp"), "{left}");
        assert!(!daemon.control.exists());
    }
}

#[test]
fn a_hung_daemon_filters_nothing_after_two_seconds() {
    for hook in ["tcx", "clsact"] {
        let lab = Lab::new(Wiring::default());
        let _validator = Validator::start(&lab, 53);
        let client = Client::new(&lab.client, (SERVER_V4, 53));
        let daemon = mock::filter(&lab, &format!("--tc-hook {hook}"));
        assert_rewritten(&client, &failing());
        daemon.process.signal(Signal::SIGSTOP);
        sleep(Duration::from_secs(2));
        assert_unfiltered(&client);
        daemon.process.signal(Signal::SIGCONT);
        wait_for("filtering to resume", || (client.rcode(&failing()) == 2).then_some(()));
    }
}

#[test]
fn a_full_ring_neither_drops_a_reply_nor_lets_a_wrong_one_through() {
    const QUERIES: u16 = 1500;
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "");

    // A stopped worker's ring fills well within the heartbeat's lifetime.
    let (route, tap) = (Route::default(), Tap::open(&lab.server));
    let sink = lab.client.enter(|| std::net::UdpSocket::bind("192.0.2.1:40000")).unwrap();
    setsockopt(&sink, RcvBufForce, &(16 << 20)).unwrap();
    let frames: Vec<_> = (0..QUERIES)
        .map(|id| route.response(&mock::answer(&failing().ad().id(id).wire())))
        .collect();
    daemon.process.signal(Signal::SIGSTOP);
    sleep(Duration::from_millis(50));
    frames.iter().for_each(|frame| tap.send(frame));
    daemon.process.signal(Signal::SIGCONT);

    let sink = Client(sink);
    let mut replies: Vec<_> =
        (0..QUERIES).map_while(|_| sink.receive(Duration::from_secs(5))).collect();
    replies.sort();
    let expected: Vec<_> =
        (0..QUERIES).map(|id| mock::servfail(&failing().id(id).wire())).collect();
    assert!(replies == expected, "{} replies", replies.len());
    assert!(daemon.counter("egress", "ring_full") > 0);
}

#[test]
fn another_xdp_program_is_never_replaced() {
    let lab = Lab::new(Wiring::default());
    let (_validator, _first) = (Validator::start(&lab, 53), mock::filter(&lab, "--tc-hook clsact"));
    let refusal = Daemon::command(&lab, &format!("{FILTER} --control second")).fail();
    assert!(refusal.contains("is already attached; stop the service"), "{refusal}");
    assert_rewritten(&Client::new(&lab.client, (SERVER_V4, 53)), &failing());
}

#[test]
fn a_failed_start_gets_one_line_with_the_remedy() {
    let lab = Lab::new(Wiring::default());
    lab.write("anchors", mock::ds(1));
    lab.write("garbage", "; fine\nthis is not an anchor\n");
    lab.write("typo.toml", "port = 53\ninterfaces = ['eth0']\n");
    for (arguments, expected) in [
        ("--interface eth9", "no interface eth9"),
        ("", "--interface"),
        ("--interface eth0 --anchors absent", "cannot read absent"),
        ("--interface eth0 --anchors garbage", "garbage: line 2"),
        ("--config typo.toml", "line 2: unknown key `interfaces`; did you mean `interface`?"),
    ] {
        let refusal =
            Daemon::command(&lab, &format!("filter --control c --no-tracking {arguments}")).fail();
        assert!(refusal.contains(expected) && refusal.lines().count() == 1, "{refusal}");
    }
}

#[test]
fn the_documented_capabilities_are_enough_and_a_missing_one_is_named() {
    let lab = Lab::new(Wiring::default());
    let _validator = Validator::start(&lab, 53);
    lab.write("anchors", mock::ds(mock::TRUSTED));
    let with = |capabilities: &str| {
        let mut command = lab.server.command("setpriv");
        command.args(["--bounding-set", &format!("-all,{capabilities}")]).arg(binary());
        command.args(FILTER.split(' ')).current_dir(lab.path(""));
        command
    };
    let refusal = with("+bpf,+perfmon,+net_raw").args(["--control", "c"]).fail();
    assert!(refusal.contains("capabilities CAP_NET_ADMIN;"), "{refusal}");

    let daemon = Daemon::spawn(&lab, &mut with("+bpf,+perfmon,+net_raw,+net_admin,+ipc_lock"));
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    assert_rewritten(&client, &failing());
    lab.write("more", mock::ds(mock::OTHER));
    daemon.ctl("anchors add more").run();
    assert_untouched(&client, &failing());
}
