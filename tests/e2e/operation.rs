//! A daemon that is left alone: reloads, interfaces that come and go, its user, and crowds.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use rootsentry_lab::{
    Ask, Client, Daemon, Internet, Lab, Run, SERVER_V4, SERVER_V6, Wiring, binary, wait_for,
};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::mock::{self, TRUSTED, Validator, ds, failing, passing};
use crate::packets::{assert_rewritten, assert_untouched};

const NOBODY: u32 = 65_534;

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

fn comes_to_filter(client: &Client) {
    let query = failing().wire();
    let is_rewritten =
        || client.try_exchange(&query, Duration::from_millis(200)) == Some(mock::servfail(&query));
    wait_for("the filter", || is_rewritten().then_some(()));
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
                ("listen = '192.0.2.99'\nno-sentinel = true", "cannot listen on 192.0.2.99"),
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

#[test]
fn an_unprivileged_filter_follows_its_interface_through_every_change() {
    let lab = Lab::new(Wiring { queues: 2, ..Wiring::default() });
    let _validator = Validator::start(&lab, 53);
    let daemon = mock::filter(&lab, "--user nobody --workers 2");
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    let comes_to_warn =
        |text: &str| wait_for(text, || daemon.warnings().contains(text).then_some(()));
    assert_rewritten(&client, &failing());

    lab.server.shell("ip link set eth0 down");
    comes_to_warn("eth0 is down");
    lab.server.shell("ip link set eth0 up");
    comes_to_filter(&client);

    lab.server.shell("ip link del eth0");
    comes_to_warn("no interface eth0");
    assert!(!lab.server.shell("ip link").contains("rsentry"));
    let counted = daemon.counter("egress", "diverted");
    lab.connect(Wiring { queues: 2, ..Wiring::default() });
    comes_to_filter(&client);
    assert!(counted > 0 && daemon.counter("egress", "diverted") > counted);

    // A veth must have as many receive queues as its peer has for sending.
    lab.client.shell("ethtool -L eth0 tx 1");
    lab.server
        .shell("ethtool -L eth0 rx 1; ip link del $(ip -br link | grep -o '^rsentry[0-9a-f]*h')");
    wait_for("one queue", || (daemon.json("status")["interfaces"][0]["queues"] == 1).then_some(()));
    comes_to_filter(&client);

    lab.server
        .shell("ip address del 192.0.2.53/24 dev eth0; ip address add 192.0.2.54/24 dev eth0");
    let client = Client::new(&lab.client, ([192, 0, 2, 54], 53));
    comes_to_filter(&client);
    assert_untouched(&client, &passing());
    wait_for("calm", || daemon.warnings().is_empty().then_some(()));
}

#[test]
fn a_resolver_follows_its_interface_in_both_roles() {
    for (role, stage) in [("serve", "worker"), ("filter", "egress")] {
        let lab = Lab::new(Wiring::default());
        let internet = Internet::standard(&lab);
        let flags = Daemon::resolver_flags(&lab);
        let daemon =
            Daemon::start(&lab, &format!("{role} {flags} --interface eth0 --no-kernel-cache"));
        lab.server.shell("ip link del eth0");
        wait_for("a warning", || daemon.warnings().contains("interface-unusable").then_some(()));
        lab.connect(Wiring::default());
        let (client, ask) = (
            Client::new(&lab.client, (SERVER_V4, 53)),
            Ask::sentinel("not", internet.root_key.tag, "signed."),
        );
        let reason = if role == "serve" { "not_ta_servfail" } else { "diverted" };
        wait_for("the data path", || {
            assert_eq!(client.rcode(&ask), 2);
            (daemon.counter(stage, reason) > 0).then_some(())
        });
    }
}

#[test]
fn root_is_given_up_and_no_other_user_can_touch_the_state() {
    let lab = Lab::new(Wiring::default());
    let _internet = Internet::standard(&lab);
    let flags = "--listen 192.0.2.53 --allow 192.0.2.1 --root-hints root.hints --anchors root.ds --state-dir state";
    assert!(
        Daemon::command(&lab, &format!("serve {flags} --control c --user ghost"))
            .fail()
            .contains("no user ghost")
    );
    let daemon = Daemon::start(
        &lab,
        &format!("serve {flags} --interface eth0 --datapath xdp --user nobody"),
    );
    assert_eq!(Client::new(&lab.client, (SERVER_V4, 53)).rcode(&Ask::new("www.signed.")), 0);
    for thread in fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim();
        assert_eq!([field("Uid:"), field("Gid:")], ["65534\t65534\t65534\t65534"; 2]);
        // CAP_NET_BIND_SERVICE is bit 10. The others are 12, 13, 14, 38 and 39.
        let expected = match field("Name:") {
            "supervisor" => "000000c000007400",
            "rootsentry" => "0000000000000400",
            _ => "0000000000000000",
        };
        assert_eq!(field("CapPrm:"), expected, "{}", field("Name:"));
    }

    lab.write("more", ds(7));
    daemon.ctl("anchors add more").run();
    assert!(!daemon.warnings().contains("save-failed"));
    let saved = fs::read(lab.path("state/anchors.json")).unwrap();
    Command::new("cp").arg(binary()).arg(lab.path("")).run();
    let attempt = |user, script: &str| {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", script])
            .current_dir(lab.path(""))
            .uid(user)
            .gid(user)
            .output()
            .unwrap()
            .status
            .success()
    };
    let status = format!("./rootsentry ctl status --control {}", daemon.control.display());
    for script in [
        "echo >> state/anchors.json",
        "rm -f state/anchors.json",
        "touch state/new",
        "mv state gone",
        &status,
    ] {
        assert!(!attempt(NOBODY - 1, script), "{script}");
    }
    assert!(attempt(NOBODY, &status));
    assert_eq!(fs::read(lab.path("state/anchors.json")).unwrap(), saved);
}

#[test]
fn ten_thousand_idle_and_slow_connections_stop_neither_udp_nor_control() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most.max(16_384), most.max(16_384))
        .expect("CANNOT RUN: it needs 16,384 descriptors");
    let lab = Lab::new(Wiring::default());
    let _internet = Internet::standard(&lab);
    lab.client
        .shell("for host in $(seq 100 149); do ip address add 192.0.2.$host/24 dev eth0; done");
    // With so few descriptors, the crowd could take every one.
    let mut serve = lab.server.command("prlimit");
    serve.args(["--nofile=1024"]).arg(binary()).arg("serve").current_dir(lab.path(""));
    serve
        .args(Daemon::resolver_flags(&lab).split_whitespace())
        .args(["--metrics", "192.0.2.53:9509"]);
    let daemon = Daemon::spawn(&lab, &mut serve);

    let connect = |number: u16| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let source = IpAddr::from([192, 0, 2, 100 + (number % 50) as u8]);
        socket.bind(&SocketAddr::new(source, 10_000 + number).into()).unwrap();
        socket
            .connect(
                &SocketAddr::new(SERVER_V4, if number.is_multiple_of(101) { 9509 } else { 53 })
                    .into(),
            )
            .unwrap();
        let mut stream = TcpStream::from(socket);
        let _ = stream.write(&[0][..usize::from(number % 2)]);
        stream
    };
    let client = Client::new(&lab.client, (SERVER_V4, 53));
    let crowd: Vec<TcpStream> = lab.client.enter(|| (0..10_000).map(connect).collect());
    for number in 0..100 {
        assert_eq!(client.rcode(&Ask::new(format!("new{number}.unsigned."))), 0);
    }
    assert!(daemon.counter("tcp", "overloaded") > 7000);
    drop(crowd);
    let mut dig = lab.client.command("dig");
    dig.args(["+tcp", "+tries=1", "@192.0.2.53", "www.signed."]);
    wait_for("TCP service", || dig.output().unwrap().status.success().then_some(()));
}

#[test]
fn the_log_is_json_and_rate_limited() {
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "--log-format json");
    (0..150).for_each(|_| drop(daemon.ctl("reload").run()));
    let lines: Vec<Value> =
        daemon.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        lines
            .iter()
            .filter(|line| line["message"] == "reloaded" && line["level"] == "INFO")
            .count(),
        100
    );
    assert_eq!(daemon.json("status")["log_lines_suppressed"], 50);
}
