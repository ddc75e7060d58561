//! RFC 8145, as tshark decodes it from the wire.

use std::process::Command;

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Client, Daemon, Internet, Key, Lab, Process, Run, SERVERS, wait_for};
use serde_json::{Value, json};

use crate::serve::{client, standard};

/// Captures the server's DNS on `interface` during `act`, into the lab's file `capture`.
fn capture(lab: &Lab, interface: &str, act: impl FnOnce()) {
    let (log, mut tcpdump) = (lab.path("tcpdump"), lab.server.command("tcpdump"));
    tcpdump
        .args(["--immediate-mode", "-Z", "root", "-Ui", interface, "-w"])
        .arg(lab.path("capture"))
        .arg("port 53");
    let mut tcpdump = Process::spawn(&mut tcpdump, &log);
    tcpdump.wait_until("tcpdump", || std::fs::read_to_string(&log).unwrap().contains("listening"));
    act();
    Client::new(&lab.server, (Internet::ROOT, 53)).ask(&Ask::new("the-last-packet."));
    client(lab).0.send(&Ask::new("the-last-packet.").wire()).unwrap();
    wait_for("the capture", || {
        std::fs::read(lab.path("capture"))
            .unwrap()
            .windows(15)
            .any(|bytes| bytes == b"the-last-packet")
            .then_some(())
    });
    tcpdump.stop(Signal::SIGINT);
}

/// Each distinct message that is a signal or has one: QR, type, name and option data.
fn decoded(lab: &Lab) -> Vec<String> {
    let fields = ["dns.flags.response", "dns.qry.type", "dns.qry.name", "dns.opt.data"]
        .map(|field| ["-e", field]);
    let filter = "dns.opt.code == 14 || (dns.qry.type == 10 && dns.flags.response == 0)";
    let text = Command::new("tshark")
        .args(["-nT", "fields", "-Y", filter, "-r"])
        .arg(lab.path("capture"))
        .args(fields.as_flattened())
        .run();
    let mut lines: Vec<String> = text
        .lines()
        .map(|line| line.replace("False", "0").split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    lines.sort();
    lines.dedup();
    lines
}

#[test]
fn both_signals_are_sent_as_the_flags_allow() {
    let (lab, internet) = standard();
    let (mut tags, spare) = ([internet.root_key.tag, 42], crate::mock::ds(42));
    tags.sort_unstable();
    // We cannot use an Ed448 key, so we do not signal it.
    let unusable = format!(". IN DS 43 16 2 {:064x}\n", 43);
    lab.write("root.ds", internet.root_key.ds.clone() + &spare + &unusable);
    let (query, option) = (
        format!("0 10 _ta-{:04x}-{:04x}", tags[0], tags[1]),
        format!("0 48 <Root> {:04x}{:04x}", tags[0], tags[1]),
    );
    let from_client = Ask::new(".").qtype(48).option(14, &[0x4f, 0x66]);
    for (flags, expected) in [
        ("", vec![query.clone(), format!("{option},4f66")]),
        ("--no-validation --forward 198.51.100.1", vec!["0 48 <Root> 4f66".into()]),
        ("--no-signalling", vec![]),
        ("--signal-percent 0", vec![]),
        ("--signal-zone example", vec![]),
    ] {
        capture(&lab, "lo", || {
            let _daemon = Daemon::serve(&lab, &format!("--no-tracking {flags}"));
            assert!(client(&lab).ask(&from_client).edns.unwrap().options().as_ref().is_empty());
            client(&lab).ask(&Ask::new("www.signed."));
        });
        assert_eq!(decoded(&lab), expected, "{flags}");
    }

    let daemon = Daemon::serve(&lab, "");
    assert_eq!(
        client(&lab).rcode(&Ask::new("_tb.")),
        3,
        "this caches a proof that covers the signal"
    );
    capture(&lab, "lo", || _ = daemon.ctl("anchors refresh").run());
    assert_eq!(decoded(&lab), [query, option]);
    let mut with_dnssec_ok = Command::new("tshark");
    with_dnssec_ok
        .args(["-nY", "dns.opt.code == 14 && dns.resp.z.do == 1", "-r"])
        .arg(lab.path("capture"));
    assert_ne!(with_dnssec_ok.run(), "");
}

#[test]
fn behind_the_filter_the_validators_own_keys_are_signalled() {
    let (lab, mut internet) = standard();
    let (old, new) = (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
    internet.roll(&lab, &[&old], &[&new]);
    let daemon =
        Daemon::start(&lab, "filter --interface eth0 --anchors root.ds --root-hints root.hints");
    capture(&lab, "lo", || _ = daemon.ctl("anchors refresh").run());
    assert_eq!(
        decoded(&lab),
        [format!("0 10 _ta-{:04x}", old.tag), format!("0 48 <Root> {:04x}", old.tag)]
    );
}

#[test]
fn signals_are_counted_live_and_from_captures() {
    let (lab, _internet) = standard();
    let daemon = Daemon::serve(&lab, "--no-signalling");
    capture(&lab, "eth0", || {
        for server in SERVERS {
            let client = Client::new(&lab.client, (server, 53));
            client.ask(&Ask::new("_ta-4f66-9728.").qtype(10));
            client.ask(&Ask::new(".").qtype(48).option(14, &[0x97, 0x28, 0x4f, 0x66]));
            client.ask(&Ask::new(".").qtype(1).option(14, &[0, 1]));
        }
        client(&lab).ask(&Ask::new("_TA-002A.signed.").qtype(10));
    });
    let expected = json!({"sources": 2, "forgotten": 0, "sets": [
        {"zone": ".", "key_tags": [20326, 38696], "sources": 2, "queries": 4},
        {"zone": "signed.", "key_tags": [42], "sources": 1, "queries": 1},
    ]});
    assert_eq!(daemon.json("signals"), expected);

    Command::new("tshark")
        .args(["-r", "capture", "-F", "pcapng", "-w", "next"])
        .current_dir(lab.path(""))
        .run();
    let whole = std::fs::read(lab.path("capture")).unwrap();
    lab.write("cut", &whole[..whole.len() - 5]);
    for file in ["capture", "next", "cut"] {
        let report: Value =
            serde_json::from_str(&Daemon::command(&lab, &format!("signals --json {file}")).run())
                .unwrap();
        assert_eq!(report, expected, "{file}");
    }
    assert!(Daemon::command(&lab, "signals root.ds").fail().contains("neither pcap nor pcapng"));
}

#[test]
fn a_key_tag_name_of_any_type_is_counted_each_time_past_the_kernels_cache() {
    let (lab, _internet) = standard();
    let daemon = Daemon::serve(&lab, "--no-signalling --interface eth0");
    let client = client(&lab);
    for _ in 0..20 {
        for qtype in [1, 2, 28] {
            client.ask(&Ask::new("_Ta-002a.signed.").qtype(qtype));
        }
        // Such a name is answered by the kernel by now, unless it is a signal.
        crate::fast_paths::heat(&daemon, &client, &Ask::new("_tb-002a.signed."));
    }
    let expected = json!([{"zone": "signed.", "key_tags": [42], "sources": 1, "queries": 60}]);
    assert_eq!(daemon.json("signals")["sets"], expected);
}
