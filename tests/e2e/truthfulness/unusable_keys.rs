//! Anchors of an algorithm, or a digest, that the validator lacks.

use rootsentry_lab::{Ask, Daemon, Key, Lab, Peer, Run};

use super::validator::{Validator, new_key};
use super::verdicts::{DIFFERS, assert_both_agree, await_status, filter, validator_tags, warning};
use crate::serve::{client, standard};

fn is_reported(lab: &Lab, tag: u16) -> bool {
    let rcodes =
        ["is", "not"].map(|sense| client(lab).rcode(&Ask::sentinel(sense, tag, "signed.")));
    assert!(rcodes == [0, 2] || rcodes == [2, 0], "{rcodes:?}");
    rcodes[0] == 0
}

fn ds_of_unknown_type(key: &Key) -> String {
    format!(". IN DS {} 13 99 {}\n", key.tag, key.ds_fields()[3])
}

#[test]
fn our_resolver_reports_no_key_that_it_cannot_use_and_warns_of_each() {
    let (lab, internet) = standard();
    let (key, digested) = (&internet.root_key, new_key(&lab));
    let [whole, by_ds] = [(); 2].map(|()| Key::generate(&lab, ".", "ED448"));
    let (unknown, twin) = (ds_of_unknown_type(&digested), ds_of_unknown_type(key));
    lab.write("root.ds", [&*key.ds, &twin, &whole.dnskey, &by_ds.ds, &unknown].concat());
    for flags in ["", "--no-tracking", "--interface eth0"] {
        let daemon = Daemon::serve(&lab, flags);
        let mut check = Daemon::command(&lab, "check --control c --state-dir s --anchors root.ds");
        let (warnings, report) = (daemon.warnings(), check.run());
        for (tag, lack) in [
            (whole.tag, "algorithm 16"),
            (by_ds.tag, "algorithm 16"),
            (digested.tag, "digest type 99"),
        ] {
            assert!(!is_reported(&lab, tag), "{lack}");
            let said = format!("key {tag} of . has {lack} that the validator cannot use");
            assert!(warnings.contains(&said) && report.contains(&said), "{warnings}{report}");
        }
        assert!(is_reported(&lab, key.tag));
        assert_eq!((daemon.trusted_tags(), warnings.lines().count()), (vec![key.tag], 3));
        for anchor in daemon.json("anchors list").as_array().unwrap() {
            assert_eq!(anchor["trusted"], anchor["key_tag"] == key.tag, "{anchor}");
        }
        assert!(daemon.ctl(&format!("anchors remove {}", key.tag)).fail().contains("--force"));
    }
}

#[test]
fn the_filter_reports_an_ed448_key_and_none_that_no_validator_can_use() {
    let (lab, internet) = standard();
    let (key, ed448, digested) =
        (&internet.root_key, Key::generate(&lab, ".", "ED448"), new_key(&lab));
    let mut validator = Validator::start(Peer::PowerDns, &lab, &internet, &[key, &ed448]);
    assert_both_agree(&lab, &validator.shared_anchors(), validator.id(), &[key, &ed448]);

    let unknown = Key { ds: ds_of_unknown_type(&digested), ..digested };
    validator.write_anchors(&[key, &ed448, &unknown]);
    validator.restart();
    let daemon = filter(&lab, &validator.shared_anchors());
    assert_eq!([ed448.tag, unknown.tag].map(|tag| is_reported(&lab, tag)), [true, false]);
    let status =
        await_status("its keys", || daemon.json("status"), |it| validator_tags(it).is_some());
    assert_eq!(validator_tags(&status), Some(daemon.trusted_tags()));
    assert!(warning(&status, "doubtful-anchor").unwrap().contains("digest type 99"));
    assert_eq!(warning(&status, DIFFERS), None);
}
