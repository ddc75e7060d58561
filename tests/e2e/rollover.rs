//! Root key rollovers, with no operator.

use std::fs;

use rootsentry_lab::{
    Ask, Clock, Daemon, Dig, Internet, Key, Lab, Peer, Run, SERVER_V4, Wiring, Zone, wait_for,
};

use crate::anchor_files::{expected, shared};
use crate::serve::{client, standard};

pub const SERVE: &str = "serve --listen 192.0.2.53:53 --allow 192.0.2.1 --root-hints root.hints --anchors root.ds --state-dir state";

fn start(lab: &Lab, clock: &Clock, arguments: &str) -> Daemon {
    Daemon::spawn(lab, clock.govern(&mut Daemon::command(lab, arguments)))
}

/// What the sentinel says of a key, which must be the same through both labels.
fn sentinel_trusts(lab: &Lab, key: &Key) -> bool {
    let rcodes =
        ["is", "not"].map(|sense| client(lab).rcode(&Ask::sentinel(sense, key.tag, "signed.")));
    assert!(rcodes == [0, 2] || rcodes == [2, 0], "{rcodes:?}");
    rcodes[0] == 0
}

/// A day, the keys that sign, the others that are published, and the states that must follow.
type Chapter<'a> = (i64, &'a [&'a Key], &'a [&'a Key], &'a [(&'a Key, &'a str)]);

#[test]
fn two_rollovers_a_revocation_and_a_change_to_ecdsa() {
    let (lab, mut internet) = standard();
    let [first, second, third] = ["RSASHA256", "RSASHA256", "ECDSAP256SHA256"]
        .map(|algorithm| Key::generate(&lab, ".", algorithm));
    let (gone, clock) = (first.revoked(&lab), Clock::new(&lab));
    lab.write("root.ds", &first.ds);
    let story: [Chapter<'_>; 9] = [
        (0, &[&first], &[], &[(&first, "valid")]),
        (1, &[&first], &[&second], &[(&first, "valid"), (&second, "add-pend")]),
        (30, &[&first], &[&second], &[(&first, "valid"), (&second, "add-pend")]),
        (32, &[&first], &[&second], &[(&first, "valid"), (&second, "valid")]),
        (40, &[&second], &[&gone], &[(&first, "missing"), (&second, "valid")]),
        (41, &[&second, &gone], &[], &[(&gone, "revoked"), (&second, "valid")]),
        (
            50,
            &[&second],
            &[&third],
            &[(&gone, "revoked"), (&second, "valid"), (&third, "add-pend")],
        ),
        (
            81,
            &[&second],
            &[&third, &first],
            &[(&gone, "removed"), (&second, "valid"), (&third, "valid")],
        ),
        (90, &[&third], &[], &[(&gone, "removed"), (&second, "missing"), (&third, "valid")]),
    ];
    for (day, signers, others, states) in story {
        internet.roll(&lab, signers, others);
        clock.set_days(day);
        let daemon = start(&lab, &clock, SERVE);
        daemon.ctl("anchors refresh").run();
        assert_eq!(
            daemon.states(),
            expected(states.iter().map(|(key, state)| (key.tag, *state))),
            "day {day}"
        );
        for key in [&first, &gone, &second, &third] {
            let is_trusted = states
                .iter()
                .any(|(held, state)| held.tag == key.tag && matches!(*state, "valid" | "missing"));
            assert_eq!(sentinel_trusts(&lab, key), is_trusted, "day {day}");
        }
    }

    let daemon = start(&lab, &clock, SERVE);
    assert!(daemon.ctl("anchors add root.ds").fail().contains("revoked"));
    assert!(daemon.ctl("anchors history").run().contains("revoked by its own signature"));
    internet.roll(&lab, &[&second.revoked(&lab), &third.revoked(&lab)], &[]);
    daemon.ctl("anchors refresh").fail();
    assert_eq!(
        client(&lab).rcode(&Ask::new("www.signed.")),
        2,
        "every key is revoked, so it fails closed"
    );
    assert!(daemon.warnings().contains("ctl anchors add"));
}

#[test]
fn a_wrong_clock_is_named_and_a_step_mends_it_but_ends_no_hold_down() {
    let (lab, mut internet) = standard();
    let (old, new, clock) = (
        internet.root_key.clone(),
        Key::generate(&lab, ".", Internet::ALGORITHM),
        Clock::new(&lab),
    );
    internet.roll(&lab, &[&old], &[&new]);
    clock.set_date("2001-01-01");
    let daemon = start(&lab, &clock, SERVE);
    assert!(daemon.ctl("anchors refresh").fail().contains("clock"));
    assert!(Dig::one(&lab, SERVER_V4, "www.signed").text.contains("clock is probably wrong"));

    clock.set_days(0);
    assert_eq!(client(&lab).rcode(&Ask::new("www.signed.")), 0);
    let pending = expected([(old.tag, "valid"), (new.tag, "add-pend")]);
    wait_for("a refresh after the step", || (daemon.states() == pending).then_some(()));
    clock.set_days(45);
    daemon.ctl("anchors refresh").run();
    assert_eq!(daemon.states(), pending);
}

#[test]
fn the_filter_warns_of_keys_that_the_validator_lacks_and_changes_nothing() {
    let (lab, mut internet) = standard();
    let (old, new) = (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
    internet.roll(&lab, &[&old], &[&new]);
    let daemon = Daemon::start(
        &lab,
        "filter --interface eth0 --anchors root.ds --root-hints root.hints --metrics 127.0.0.1:9153",
    );
    let metrics = || lab.server.shell("curl -sS --noproxy '*' http://127.0.0.1:9153/metrics");
    daemon.ctl("anchors refresh").run();
    let publishes = format!("publishes key {}", new.tag);
    assert!(daemon.warnings().contains(&publishes) && daemon.process.log().contains(&publishes));
    assert!(metrics().contains("rootsentry_warnings{kind=\"missing-key\"} 1"), "{}", metrics());

    internet.roll(&lab, &[&new], &[&old]);
    daemon.ctl("anchors refresh").fail();
    assert!(daemon.warnings().contains(&format!("signed by key {}", new.tag)));
    assert!(metrics().contains("rootsentry_warnings{kind=\"missing-signer\"} 1"));
    assert_eq!(daemon.trusted_tags(), [old.tag]);

    lab.write("root.ds", old.ds + &new.ds);
    daemon.ctl("reload").run();
    daemon.ctl("anchors refresh").run();
    assert_eq!(daemon.warnings(), "");
}

/// dnsmasq reads its anchors only when it starts, so its command asks the test to restart it, as
/// a service manager would. PowerDNS Recursor is told with its own tool.
#[test]
fn real_validators_follow_a_rollover_through_export() {
    for peer in [Peer::PowerDns, Peer::Dnsmasq] {
        let (lab, mut internet) = standard();
        let (old, new, clock) = (
            internet.root_key.clone(),
            Key::generate(&lab, ".", Internet::ALGORITHM),
            Clock::new(&lab),
        );
        let validator = peer.setup(&lab, &internet).start();
        let directory = validator.directory.display();
        let (export, reload) = match peer {
            Peer::PowerDns => (
                "pdns-lua:anchors.lua",
                "rec_control --config-dir=. reload-lua-config && rec_control --config-dir=. wipe-cache '.$'",
            ),
            _ => (
                "dnsmasq:trust-anchors.conf",
                "touch restart && while [ -e restart ]; do sleep 0.05; done",
            ),
        };
        let export = export.replace(':', &format!(":{directory}/"));
        let filter = |day| {
            clock.set_days(day);
            let mut command = Daemon::command(
                &lab,
                "filter --interface eth0 --anchors root.ds --root-hints root.hints --state-dir state",
            );
            let on_change =
                format!("unset LD_PRELOAD; [ ! -e broken ] && cd {directory} && {reload}");
            Daemon::spawn(
                &lab,
                clock.govern(command.args(["--export", &export, "--on-change", &on_change])),
            )
        };
        let (request, mut process) = (validator.directory.join("restart"), Some(validator.process));
        let mut until = |what: &str, is_done: &dyn Fn() -> bool| {
            wait_for(what, || {
                if request.exists() {
                    process = None;
                    let mut dnsmasq = lab.server.command("dnsmasq");
                    let mut restarted = lab.spawn(
                        dnsmasq.args(["--no-daemon", "--conf-file=recursor.conf"]),
                        &validator.directory,
                    );
                    restarted.wait_until("dnsmasq", || {
                        client(&lab).is_answered(&Ask::new("localhost."))
                    });
                    process = Some(restarted);
                    fs::remove_file(&request).unwrap();
                }
                is_done().then_some(())
            });
        };

        internet.roll(&lab, &[&old], &[&new]);
        let daemon = filter(0);
        until("the first export", &|| {
            daemon.process.log().contains("has loaded") && daemon.states().len() == 2
        });
        assert!(!sentinel_trusts(&lab, &new));
        drop(daemon);

        lab.write("broken", "");
        let daemon = filter(31);
        until("a failed command", &|| daemon.warnings().contains("export-failed"));
        assert!(!sentinel_trusts(&lab, &new), "the validator has not loaded it");
        fs::remove_file(lab.path("broken")).unwrap();
        until("a retry", &|| daemon.trusted_tags().contains(&new.tag));
        drop(daemon);

        internet.roll(&lab, &[&new, &old.revoked(&lab)], &[]);
        let daemon = filter(60);
        until("the revocation", &|| daemon.trusted_tags() == [new.tag]);
        assert!(
            client(&lab).ask(&Ask::new("after.signed.").ad()).metadata.authentic_data,
            "{peer:?}"
        );
        assert!(sentinel_trusts(&lab, &new) && !sentinel_trusts(&lab, &old));
    }
}

/// Nothing but the DNSKEY set is signed here, and the root's server has no address to prime with.
#[test]
#[ignore = "needs ../shared; .ci/run runs it"]
fn the_real_root_from_19036_to_38696() {
    let lab = Lab::new(Wiring::default());
    let clock = Clock::new(&lab);
    lab.write("root.hints", format!(". NS ns.\nns. A {}\n", Internet::ROOT));
    fs::copy(shared("anchors/fedora-trusted-keys.root.key"), lab.path("root.ds")).unwrap();
    let mut files: Vec<_> =
        shared("root-dnskey").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| path.extension().unwrap() == "zone");
    files.sort();
    assert!(files.len() >= 25);
    for file in files {
        let date = &file.file_name().unwrap().to_str().unwrap()[..8];
        let states: &[(u16, &str)] = match date.parse().unwrap() {
            ..20170711 => &[(19036, "valid")],
            20170711..20170820 => &[(19036, "valid"), (20326, "add-pend")],
            20170820..20190111 => &[(19036, "valid"), (20326, "valid")],
            20190111..20190302 => &[(19036, "missing"), (20326, "valid")],
            20190302..20201001 => &[(19164, "revoked"), (20326, "valid")],
            20201001..20250731 => &[(19164, "removed"), (20326, "valid")],
            20250731..20261001 => &[(19164, "removed"), (20326, "valid"), (38696, "add-pend")],
            _ => &[(19164, "removed"), (20326, "valid"), (38696, "valid")],
        };
        let text = format!(
            ". 60 SOA a. b. 1 1 1 1 1\n. 60 NS absent.\n{}",
            fs::read_to_string(&file).unwrap()
        );
        let _root = Zone::serve(
            &lab,
            Internet::ROOT,
            &[Zone { name: ".".into(), text, ds: String::new() }],
        );
        // The hold-down that starts at noon on 11 July has an hour to run on 10 August.
        clock.set_date(&format!("{date} {}", if date == "20170810" { "11:00" } else { "12:00" }));
        let daemon = start(&lab, &clock, SERVE);
        daemon.ctl("anchors refresh").run();
        assert_eq!(daemon.states(), expected(states.iter().copied()), "{date}");
    }
}
