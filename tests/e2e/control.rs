//! The control socket, and anchors that change while the daemon runs.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rootsentry_lab::{Client, Daemon, Lab, Run, SERVER_V4, SERVER_V6, Wiring, binary, wait_for};
use serde_json::{Value, json};

use crate::mock::{self, OTHER, TRUSTED, Validator, answer, ds, failing, servfail};
use crate::packets::{assert_rewritten, assert_untouched};

#[test]
fn changing_anchors_under_load_loses_nothing_and_shows_at_once() {
    let lab = Lab::new(Wiring { queues: 2, ..Wiring::default() });
    let (_validator, daemon) = (Validator::start(&lab, 53), mock::filter(&lab, ""));
    lab.write("other", ds(OTHER));
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let client = Client::new(&lab.client, (SERVER_V6, 53));
            let mut seen = [0; 2];
            for id in (0..2_000_000).take_while(|_| !done.load(Relaxed)) {
                let query = failing().id(id as u16).wire();
                let reply = client.exchange(&query);
                assert!(reply == answer(&query) || reply == servfail(&query));
                seen[usize::from(reply == servfail(&query))] += 1;
            }
            seen
        });
        let client = Client::new(&lab.client, (SERVER_V4, 53));
        for _ in 0..50 {
            daemon.ctl("anchors add other").run();
            assert_untouched(&client, &failing());
            daemon.ctl(&format!("anchors remove {OTHER}")).run();
            assert_rewritten(&client, &failing());
        }
        done.store(true, Relaxed);
        assert!(load.join().unwrap().iter().all(|&count| count > 0));
    });
}

#[test]
fn the_anchor_file_is_followed_and_a_bad_one_is_not() {
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "");
    let path = lab.path("anchors");
    let comes_to_trust =
        |tag| wait_for("new anchors", || (daemon.trusted_tags() == [tag]).then_some(()));

    fs::write(&path, ds(1)).unwrap();
    comes_to_trust(1);
    fs::rename(lab.write("new", ds(2)), &path).unwrap();
    comes_to_trust(2);
    symlink(lab.directory("elsewhere").join("target"), lab.path("link")).unwrap();
    fs::rename(lab.path("link"), &path).unwrap();
    wait_for("a warning", || daemon.warnings().contains("cannot read").then_some(()));
    fs::write(&path, ds(3)).unwrap();
    comes_to_trust(3);
    assert_eq!(daemon.warnings(), "");

    fs::write(&path, ds(4) + &ds(5)[..40]).unwrap();
    wait_for("a warning", || daemon.warnings().contains("line 2").then_some(()));
    assert!(daemon.ctl("reload").fail().contains("line 2"));
    assert!(daemon.ctl("status").run().contains("WARNING"));
    assert_eq!(daemon.trusted_tags(), [3]);
}

#[test]
fn only_trusted_root_keys_count() {
    let lab = Lab::new(Wiring::default());
    let key = |flags, byte: &str| format!(". DNSKEY {flags} 3 15 {}=", byte.repeat(43));
    let lines = [
        format!("{} ;;state=2 [ VALID ]", key(257, "A")),
        format!("{} ;;state=3 [ MISSING ]", key(257, "E")),
        format!("{} ;;state=1 [ ADDPEND ]", key(257, "I")),
        key(385, "M"),
        format!("example{}", ds(7)),
    ];
    lab.write("states", lines.join("\n"));
    let daemon = Daemon::start(&lab, "filter --interface eth0 --anchors states --no-tracking");
    let listed = daemon.json("anchors list");
    let tag_in = |state: &str| {
        let mut anchors = listed.as_array().unwrap().iter();
        let anchor =
            anchors.find(|anchor| anchor["zone"] == "." && anchor["state"] == state).unwrap();
        assert_eq!(anchor["trusted"], matches!(state, "valid" | "missing"));
        anchor["key_tag"].as_u64().unwrap() as u16
    };
    let [valid, missing, ..] = ["valid", "missing", "add-pend", "revoked"].map(tag_in);
    assert_eq!(daemon.trusted_tags(), [valid.min(missing), valid.max(missing)]);

    assert!(daemon.ctl("anchors remove 9").fail().contains("no anchor with tag 9"));
    daemon.ctl(&format!("anchors remove {valid}")).run();
    assert!(daemon.ctl(&format!("anchors remove {missing}")).fail().contains("--force"));
    daemon.ctl(&format!("anchors remove {missing} --force")).run();
    assert_eq!(daemon.trusted_tags(), [0; 0]);
}

#[test]
fn flags_win_over_the_configuration_file() {
    let lab = Lab::new(Wiring::default());
    lab.write("anchors", ds(TRUSTED));
    lab.write("conf", "interface = 'eth0'\r\nanchors = ['absent']\r\ndialect = ['draft-02']\r\n");
    let daemon = Daemon::start(&lab, "filter --config conf --anchors anchors --no-tracking");
    assert_eq!(daemon.json("status")["dialects"], json!(["draft-02"]));
    lab.write("conf", "interface = 'eth0'\n");
    assert_eq!(daemon.json("reload")["dialects"], json!(["rfc8509"]));
    assert_eq!(daemon.trusted_tags(), [TRUSTED]);
}

fn say(mut stream: &UnixStream, request: &[u8]) -> Value {
    let _ = stream.write_all(&[request, b"\n"].concat());
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap()
}

#[test]
fn the_protocol_is_versioned_and_bounded() {
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "");
    let connect = || UnixStream::connect(&daemon.control).unwrap();
    let stream = connect();
    let code = |request: &[u8]| say(&stream, request)["error"]["code"].clone();
    assert_eq!(code(b"status"), "bad-request");
    assert_eq!(code(br#"{"version":1,"command":"dance"}"#), "bad-request");
    assert_eq!(code(br#"{"version":2,"command":"status"}"#), "unsupported-version");
    let reply = say(&stream, br#"{"version":1,"command":"status"}"#);
    assert_eq!((&reply["version"], &reply["ok"]), (&json!(1), &json!(true)));
    assert_eq!(reply["result"]["trusted_tags"], json!([TRUSTED]));
    assert_eq!(code(&vec![b' '; 3 << 20]), "too-large");

    let crowd: Vec<UnixStream> = (0..32).map(|_| connect()).collect();
    assert!(daemon.ctl("status").fail().contains("32 clients"));
    drop(crowd);
    wait_for("a seat", || daemon.ctl("status").output().unwrap().status.success().then_some(()));

    let mut second = Daemon::command(&lab, "filter --interface lo --no-tracking --control");
    assert!(second.arg(&daemon.control).fail().contains("another daemon"));
}

#[test]
fn another_user_is_refused_even_if_the_socket_is_opened_up() {
    let lab = Lab::new(Wiring::default());
    let daemon = mock::filter(&lab, "");
    let copy = lab.path("rootsentry");
    std::process::Command::new("cp").arg(binary()).arg(&copy).run();
    let as_nobody = || {
        let mut ctl = std::process::Command::new(&copy);
        ctl.args(["ctl", "status", "--control"]).arg(&daemon.control).uid(65_534).gid(65_534).fail()
    };
    assert!(as_nobody().contains("Permission denied"));
    fs::set_permissions(&daemon.control, fs::Permissions::from_mode(0o666)).unwrap();
    assert!(as_nobody().contains("only root and the daemon's own user"));
}
