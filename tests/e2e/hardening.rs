//! The daemon's own user, other users, and crowds.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rootsentry_lab::{
    Ask, Client, Daemon, Internet, Lab, Run, SERVER_V4, Wiring, binary, wait_for,
};
use socket2::{Domain, Socket, Type};

use crate::mock::ds;

const NOBODY: u32 = 65_534;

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
