//! A new configuration, under load.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rootsentry_lab::{
    Ask, Client, Daemon, Internet, Lab, Run, SERVER_V4, SERVER_V6, Wiring, wait_for,
};
use serde_json::json;

use crate::mock::{TRUSTED, Validator, ds, failing};
use crate::packets::{assert_rewritten, assert_untouched};

/// Runs `work` while `ask` is repeated, and returns how often that was.
fn meanwhile(ask: impl Fn() + Send + Sync, work: impl FnOnce()) -> usize {
    let (done, deadline) = (AtomicBool::new(false), Instant::now() + Duration::from_secs(60));
    std::thread::scope(|scope| {
        let goes_on = |_: &u32| !done.load(Relaxed) && Instant::now() < deadline;
        let load =
            scope.spawn(move || (0..5_000_000).take_while(goes_on).inspect(|_| ask()).count());
        work();
        done.store(true, Relaxed);
        load.join().unwrap()
    })
}

#[test]
fn a_resolver_reloads_without_losing_a_query_and_a_bad_file_changes_nothing() {
    let lab = Lab::new(Wiring::default());
    let internet = Internet::standard(&lab);
    let write = |lines: &str| {
        let fixed = "root-hints = 'root.hints'\nanchors = 'root.ds'\nstate-dir = 'state'\nallow = ['192.0.2.0/24', '2001:db8::/64']";
        lab.write("conf", format!("{fixed}\n{lines}\n"))
    };
    write("listen = '192.0.2.53'");
    let daemon = Daemon::start(&lab, "run --config conf");
    let (client, ask) = (
        Client::new(&lab.client, (SERVER_V4, 53)),
        Ask::sentinel("not", internet.root_key.tag, "signed."),
    );
    let asked = meanwhile(
        || assert_eq!(client.rcode(&ask), 2),
        || {
            for (lines, datapath) in [
                ("listen = '192.0.2.53'\ninterface = 'eth0'", "xdp-native"),
                (
                    "listen = ['192.0.2.53', '2001:db8::53']\ninterface = 'eth0'\nno-kernel-cache = true",
                    "xdp-native",
                ),
                ("listen = '192.0.2.53'", "socket"),
                (
                    "listen = ['192.0.2.53', '2001:db8::53']\ninterface = 'eth0'\nmetrics = '127.0.0.1:9509'",
                    "xdp-native",
                ),
            ] {
                write(lines);
                assert_eq!(daemon.json("reload")["datapath"], datapath, "{lines}");
            }
            for (lines, cause) in [
                ("lsten = '192.0.2.53'", "line 5: unknown key `lsten`; did you mean `listen`?"),
                ("listen = '198.51.100.1'\nno-sentinel = true", "cannot listen on 198.51.100.1"),
                (
                    "listen = '192.0.2.53:54'\nno-sentinel = true\ninterface = 'eth9'",
                    "no interface eth9",
                ),
            ] {
                write(lines);
                let refusal = daemon.ctl("reload").fail();
                assert!(
                    refusal.contains(cause) && daemon.warnings().contains("reload-failed"),
                    "{refusal}"
                );
                assert_eq!(daemon.json("status")["datapath"], "xdp-native");
            }
            assert_eq!(Client::new(&lab.client, (SERVER_V6, 53)).rcode(&ask), 2);
            lab.server.shell("curl -sSf http://127.0.0.1:9509/readyz");
        },
    );
    assert!(asked > 100, "{asked}");

    // The lab's authorities have port 53 on other addresses.
    write("listen = '192.0.2.53:5300'");
    daemon.ctl("reload").run();
    write("listen = '0.0.0.0:5300'\nworkers = 1");
    daemon.process.signal(Signal::SIGHUP);
    wait_for("the reload", || daemon.warnings().contains("to apply the new workers").then_some(()));
    assert_eq!(daemon.json("status")["listen"], json!(["0.0.0.0:5300"]));
    assert_eq!(Client::new(&lab.client, (SERVER_V4, 5300)).rcode(&ask), 2);
    let over_tcp = lab.client.shell(&format!("dig +tcp -p 5300 @192.0.2.53 {}", ask.name));
    assert!(over_tcp.contains("SERVFAIL") && !client.is_answered(&ask), "{over_tcp}");
    lab.server.command("curl").args(["-s", "http://127.0.0.1:9509/"]).fail();
}

#[test]
fn the_filter_gains_and_loses_an_interface_without_a_gap_on_another() {
    let lab = Lab::new(Wiring::default());
    let _validator = Validator::start(&lab, 53);
    lab.write("anchors", ds(TRUSTED));
    lab.write("conf", "interface = 'eth0'");
    let daemon =
        Daemon::start(&lab, "run --config conf --anchors anchors --no-tracking --workers 1");
    let (client, local) =
        (Client::new(&lab.client, (SERVER_V4, 53)), Client::new(&lab.server, (SERVER_V4, 53)));
    let asked = meanwhile(
        || assert_rewritten(&client, &failing()),
        || {
            for _ in 0..2 {
                lab.write("conf", "interface = ['eth0', 'lo']");
                daemon.ctl("reload").run();
                assert_rewritten(&local, &failing());
                lab.write("conf", "interface = 'eth0'");
                daemon.ctl("reload").run();
                assert_untouched(&local, &failing());
            }
        },
    );
    assert!(asked > 100, "{asked}");
}
