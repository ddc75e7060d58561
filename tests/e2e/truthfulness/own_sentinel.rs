//! Unbound and BIND, which have a sentinel of their own and follow rollovers themselves.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Client, Daemon, Internet, Key, Lab, Peer, Run, SERVER_V4, wait_for};

use super::validator::{Validator, new_key};
use super::verdicts::{
    DIFFERS, assert_both_agree, assert_both_warn, await_agreement, await_status, await_warning,
    check, filter, is_quiet, tags, validator_tags,
};
use crate::mock;
use crate::serve::{client, standard};

const PEERS: [Peer; 2] = [Peer::Unbound, Peer::Bind];
/// The rcodes for a key's is-ta and not-ta names.
const TRUSTED: [u16; 2] = [0, 2];
const UNTRUSTED: [u16; 2] = [2, 0];

fn verdicts(client: &Client, key: &Key) -> [u16; 2] {
    ["is", "not"].map(|sense| client.rcode(&Ask::sentinel(sense, key.tag, "signed.")))
}

fn edit(validator: &Validator<'_>, change: impl Fn(String) -> String) {
    let file = validator.running.directory.join("recursor.conf");
    fs::write(&file, change(fs::read_to_string(&file).unwrap())).unwrap();
}

/// Changes the file alone.
fn write_sentinel(validator: &Validator<'_>, is_on: bool) {
    let (opening, off) = match validator.peer {
        Peer::Unbound => ("server:\n", "root-key-sentinel: no\n"),
        _ => ("options {", " root-key-sentinel no;"),
    };
    let setting = if is_on { "" } else { off };
    edit(validator, |text| {
        text.replace(off, "").replacen(opening, &[opening, setting].concat(), 1)
    });
}

fn start_without_sentinel<'a>(
    peer: Peer,
    lab: &'a Lab,
    internet: &Internet,
    keys: &[&Key],
) -> Validator<'a> {
    let mut validator = Validator::start(peer, lab, internet, keys);
    write_sentinel(&validator, false);
    validator.restart();
    validator
}

fn await_own_sentinel(daemon: &Daemon, is_on: bool) {
    let what = format!("sight of a sentinel that is on: {is_on}");
    await_status(&what, || daemon.json("status"), |it| it["validator"]["own_sentinel"] == is_on);
}

#[test]
fn with_their_sentinel_off_they_are_verified_as_the_others_are() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let validator = start_without_sentinel(peer, &lab, &internet, &[key, &extra]);
        assert_both_warn(&lab, "--anchors root.ds", DIFFERS, &[&extra.tag]);
        lab.write("both.ds", format!("{}{}", key.ds, extra.ds));
        assert_both_agree(&lab, "--anchors both.ds", validator.id(), &[key, &extra]);

        let report = Daemon::command(&lab, "check --control c --state-dir s").run();
        let next = report.split_once("Next: rootsentry ").unwrap().1.trim();
        assert!(next.starts_with("filter"), "{report}");
        let _daemon = Daemon::start(&lab, &format!("{next} --root-hints root.hints"));
        assert_eq!(verdicts(&client(&lab), &extra), TRUSTED, "{peer:?}");
    }
}

/// A client asks all through the daemon's start.
#[test]
fn with_their_sentinel_on_the_filter_never_gives_a_verdict() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let _validator = Validator::start(peer, &lab, &internet, &[key, &extra]);
        let (has_started, client) = (AtomicBool::new(false), client(&lab));
        let query = Ask::sentinel("is", extra.tag, "signed.").wire();
        let (daemon, failures) = std::thread::scope(|scope| {
            let asker = scope.spawn(|| {
                let rounds = (0..20_000).take_while(|_| !has_started.load(Relaxed));
                // A veth loses packets while XDP attaches.
                let replies = rounds.filter_map(|_| {
                    std::thread::sleep(Duration::from_millis(1));
                    client.try_exchange(&query, Duration::from_millis(200))
                });
                replies.filter(|reply| reply[3] & 15 != 0).count()
            });
            let daemon = filter(&lab, "--anchors root.ds");
            has_started.store(true, Relaxed);
            (daemon, asker.join().unwrap())
        });
        let client = self::client(&lab);
        assert_eq!((failures, verdicts(&client, &extra)), (0, TRUSTED), "{peer:?}");
        assert_eq!(verdicts(&client, &new_key(&lab)), UNTRUSTED);

        const SAID: &str = "the filter gives no verdicts, since";
        let report = check(&lab, "--anchors root.ds", &daemon.control, 0);
        for text in [daemon.ctl("status").run(), daemon.process.log(), report] {
            assert!(text.contains(SAID) && text.contains("as its answers show"), "{text}");
        }
        assert!(is_quiet(&daemon.json("status")), "{}", daemon.warnings());
    }
}

#[test]
fn the_labels_of_draft_02_stay_with_the_filter() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let _validator = Validator::start(Peer::Unbound, &lab, &internet, &[key, &extra]);
    let daemon = filter(&lab, "--anchors root.ds --dialect rfc8509 --dialect draft-02");
    let old_label = Ask::new(format!("kskroll-sentinel-not-ta-{:04x}.signed.", key.tag));
    assert_eq!((verdicts(&client(&lab), &extra), client(&lab).rcode(&old_label)), (TRUSTED, 2));
    await_warning(&daemon, DIFFERS, &[&extra.tag]);
}

#[test]
fn the_filter_follows_a_restart_and_a_reload_with_another_setting() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let mut validator = Validator::start(peer, &lab, &internet, &[key, &extra]);
        let daemon = filter(&lab, "--anchors root.ds");
        assert_eq!(verdicts(&client(&lab), &extra), TRUSTED);

        write_sentinel(&validator, false);
        validator.restart();
        await_own_sentinel(&daemon, false);
        assert_eq!(verdicts(&client(&lab), key), TRUSTED, "{peer:?}");
        await_warning(&daemon, DIFFERS, &[&extra.tag]);

        // The file alone changes nothing.
        write_sentinel(&validator, true);
        check(&lab, "--anchors root.ds", &daemon.control, 1);
        assert_eq!(verdicts(&client(&lab), key), TRUSTED, "{peer:?}");
        validator.running.process.signal(Signal::SIGHUP);
        await_own_sentinel(&daemon, true);
        assert_eq!((verdicts(&client(&lab), &extra), daemon.warnings()), (TRUSTED, String::new()));
    }
}

#[test]
fn where_their_files_are_closed_they_are_asked() {
    for (peer, is_on) in PEERS.into_iter().flat_map(|peer| [(peer, true), (peer, false)]) {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let mut validator = Validator::start(peer, &lab, &internet, &[key, &extra]);
        write_sentinel(&validator, is_on);
        // Their default, with which they make up denials from cached records.
        edit(&validator, |text| text.replace("aggressive-nsec: no", "aggressive-nsec: yes"));
        validator.restart();
        assert_eq!(client(&lab).rcode(&Ask::new("root-key.")), 3);
        fs::set_permissions(&validator.running.directory, fs::Permissions::from_mode(0o700))
            .unwrap();

        let daemon = filter(&lab, "--anchors root.ds --user nobody");
        assert_eq!(daemon.json("status")["validator"]["own_sentinel"], is_on, "{peer:?}");
        assert_eq!(verdicts(&client(&lab), key), TRUSTED);
        match (peer, is_on) {
            (_, true) => assert_eq!(verdicts(&client(&lab), &extra), TRUSTED),
            (Peer::Unbound, _) => drop(await_warning(&daemon, DIFFERS, &[&extra.tag])),
            _ => assert!(daemon.ctl("status").run().contains("UNVERIFIED")),
        }
    }
}

/// There our own queries to the validator pass the filter.
#[test]
fn on_loopback_the_filter_does_not_take_its_own_verdicts_for_the_validators() {
    let (lab, internet) = standard();
    let mut validator =
        start_without_sentinel(Peer::Unbound, &lab, &internet, &[&internet.root_key]);
    edit(&validator, |text| text + "interface: 127.0.0.1\n");
    validator.restart();
    let daemon = Daemon::start(&lab, "filter --interface lo --anchors root.ds --no-tracking");
    let mut check = Daemon::command(&lab, "check --interface lo --anchors root.ds --control");
    let report = check.arg(&daemon.control).run();
    assert!(!report.contains("gives no verdicts"), "{report}");
    let client = Client::new(&lab.server, ([127, 0, 0, 1], 53));
    assert_eq!(verdicts(&client, &internet.root_key), TRUSTED);
    assert_eq!(daemon.json("status")["validator"]["own_sentinel"], false);
}

#[test]
fn one_at_an_anycast_address_is_found() {
    let (lab, internet) = standard();
    let (address, extra) = ([192, 0, 2, 99].into(), new_key(&lab));
    let setup = Peer::Unbound.setup(&lab, &internet).trusting(&[&internet.root_key, &extra]);
    let _validator = setup.at(address).start();
    let _daemon = filter(&lab, "--anchors root.ds");
    assert_eq!(verdicts(&Client::new(&lab.client, (address, 53)), &extra), TRUSTED);
}

#[test]
fn unbound_in_a_chroot_with_keys_in_its_own_file_gets_advice_that_works() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let mut validator = start_without_sentinel(Peer::Unbound, &lab, &internet, &[key]);
    let inline = [key, &extra].map(|key| format!("trust-anchor: \"{}\"\n", key.ds.trim())).concat();
    let (root, directory) = (lab.path(""), validator.running.directory.clone());
    let root = root.to_str().unwrap().trim_end_matches('/');
    edit(&validator, |text| {
        text.replace("trust-anchor-file: root.ds\n", &format!("{inline}hide-trustanchor: yes\n"))
            .replace("chroot: \"\"", &format!("chroot: {root}"))
            .replace("directory: \"\"", &format!("directory: {}", directory.display()))
    });
    let file = directory.join("recursor.conf").display().to_string();
    validator.restart_as(&format!("unbound -d -c {file}"));
    let report = Daemon::command(&lab, "check --control c --state-dir s").run();
    assert!(report.ends_with(&format!("filter --interface eth0 --anchors {file}\n")), "{report}");
    assert_both_agree(&lab, &format!("--anchors {file}"), validator.id(), &[key, &extra]);
}

/// Each starts with two keys, and finds that the root has revoked one.
#[test]
fn their_state_files_are_followed_while_they_run() {
    for peer in PEERS {
        let (lab, mut internet) = standard();
        let (old, new) = (internet.root_key.clone(), new_key(&lab));
        internet.roll(&lab, &[&old, &new], &[]);
        let mut validator = start_without_sentinel(peer, &lab, &internet, &[&old, &new]);
        let directory = validator.running.directory.clone();
        fs::write(directory.join("root.key"), format!("{}{}", old.dnskey, new.dnskey)).unwrap();
        lab.server.shell(&format!("rndc-confgen -a -c {}/rndc.key 2>&1", directory.display()));
        edit(&validator, |text| {
            let controls = "include \"rndc.key\"; controls { inet 127.0.0.1 allow { any; } keys { rndc-key; }; };";
            text.replace(
                "trust-anchor-file: root.ds",
                "auto-trust-anchor-file: root.key\nhide-trustanchor: yes",
            )
            .replace("static-ds", "initial-ds")
            .replace("dnssec-validation yes", "dnssec-validation auto")
            .replace("controls { };", controls)
        });
        validator.restart();
        let rndc = |command: &str| {
            lab.server
                .shell(&format!("rndc -k {}/rndc.key managed-keys {command}", directory.display()))
        };
        let saves = |daemon: &Daemon, keys: &[&Key]| {
            wait_for("the saved keys", || {
                client(&lab).is_answered(&Ask::new("www.signed."));
                if peer == Peer::Bind {
                    rndc("sync");
                }
                (validator_tags(&daemon.json("status")) == Some(tags(keys))).then_some(())
            })
        };
        lab.write("both.ds", format!("{}{}", old.ds, new.ds));
        let daemon = filter(&lab, "--anchors both.ds --no-tracking");
        saves(&daemon, &[&old, &new]);
        await_agreement(&daemon, &[&old, &new]);

        internet.roll(&lab, &[&new, &old.revoked(&lab)], &[]);
        if peer == Peer::Bind {
            rndc("refresh");
        } else {
            // This empties its cache, so that it fetches the root's keys again.
            validator.running.process.signal(Signal::SIGHUP);
        }
        saves(&daemon, &[&new]);
        await_warning(&daemon, DIFFERS, &[&"lacks root key", &old.tag]);
        lab.write("both.ds", &new.ds);
        await_agreement(&daemon, &[&new]);
    }
}

#[test]
fn the_cache_answers_for_a_validator_that_keeps_its_own_sentinel() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let _validator = Validator::start(Peer::Unbound, &lab, &internet, &[key, &extra]);
    let (daemon, client) = (filter(&lab, "--anchors root.ds --cache"), client(&lab));
    wait_for("hits", || {
        assert_eq!(verdicts(&client, &extra), TRUSTED);
        assert_eq!(client.rcode(&Ask::new("www.signed.")), 0);
        (daemon.counter("ingress", "cache_hit") >= 3).then_some(())
    });
}

#[test]
fn a_server_that_cannot_be_verified_is_spoken_of_everywhere_and_holds_nothing_up() {
    let (lab, _internet) = standard();
    let _silent = lab.server.enter(|| std::net::UdpSocket::bind((SERVER_V4, 53))).unwrap();
    let started = Instant::now();
    let daemon = mock::filter(&lab, "");
    assert!(started.elapsed() < Duration::from_secs(8), "{:?}", started.elapsed());
    const SAID: &str = "the sentinel may be false, since the keys of the server at 192.0.2.53:53";
    wait_for("the log's line", || daemon.process.log().contains(SAID).then_some(()));
    let status = daemon.ctl("status").run();
    assert!(status.lines().any(|it| it.starts_with("UNVERIFIED") && it.contains(SAID)), "{status}");
    let report = check(&lab, "--anchors anchors", &daemon.control, 0);
    assert!(report.lines().any(|it| it.starts_with("warning") && it.contains(SAID)), "{report}");
    assert_eq!(daemon.process.log().matches(SAID).count(), 1);
}

#[test]
fn keys_that_bind_may_have_reloaded_are_no_longer_verified() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let validator = start_without_sentinel(Peer::Bind, &lab, &internet, &[key]);
    let daemon = filter(&lab, "--anchors root.ds");
    await_agreement(&daemon, &[key]);
    let fields = extra.ds_fields();
    let anchor =
        format!("trust-anchors {{ . static-ds {} \"{}\";", fields[..3].join(" "), fields[3]);
    edit(&validator, |text| text.replace("trust-anchors {", &anchor));
    validator.running.process.signal(Signal::SIGHUP);
    await_status(
        "a caution",
        || daemon.json("status"),
        |it| it["validator"]["caution"].is_string(),
    );
}

#[test]
fn a_sentinel_in_some_of_binds_views_stops_the_filters() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let mut validator = Validator::start(Peer::Bind, &lab, &internet, &[key, &extra]);
    edit(&validator, |text| {
        let hints = text.lines().find(|line| line.starts_with("zone")).unwrap();
        let views = format!(
            "view lan {{ match-clients {{ 192.0.2.1; }}; {hints} }};\nview rest {{ root-key-sentinel no; {hints} }};"
        );
        text.replace(hints, &views)
    });
    validator.restart();
    let daemon = filter(&lab, "--anchors root.ds");
    assert_eq!(verdicts(&client(&lab), &extra), TRUSTED);
    assert!(daemon.ctl("status").run().contains("in every view"));
}
