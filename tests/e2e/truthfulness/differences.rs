//! The ways in which the filter's keys come to differ from the validator's.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rootsentry_lab::Peer;

use super::validator::{PEERS, Validator, new_key};
use super::verdicts::{
    DIFFERS, assert_both_agree, assert_both_warn, assert_check_refuses, await_agreement,
    await_warning, filter, tags,
};
use crate::serve::standard;

#[test]
fn the_filter_has_one_key_more() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let validator = Validator::start(peer, &lab, &internet, &[key]);
        lab.write("more.ds", format!("{}{}", key.ds, extra.ds));
        assert_both_warn(&lab, "--anchors more.ds", DIFFERS, &[&extra.tag]);
        assert_both_agree(&lab, "--anchors root.ds", validator.id(), &[key]);
    }
}

#[test]
fn the_filter_has_one_key_fewer() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let validator = Validator::start(peer, &lab, &internet, &[key, &extra]);
        assert_both_warn(&lab, "--anchors root.ds", DIFFERS, &[&extra.tag]);
        assert_both_agree(&lab, &validator.shared_anchors(), validator.id(), &[key, &extra]);
    }
}

#[test]
fn the_export_is_never_read_though_the_keys_agree() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let validator = Validator::start(peer, &lab, &internet, &[&internet.root_key]);
        let export = format!("{}:{}", validator.export_format(), lab.path("unread").display());
        let flags = format!("--anchors root.ds --export {export} --on-change true");
        assert_both_warn(&lab, &flags, DIFFERS, &[&"unread"]);
    }
}

#[test]
fn dnsmasq_has_its_keys_as_flags() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let mut validator = Validator::start(Peer::Dnsmasq, &lab, &internet, &[key]);
    validator.replace_setting("conf-file=trust-anchors.conf", "");
    let flags = format!("--{} --{}", key.dnsmasq_line(), extra.dnsmasq_line());
    validator.restart_as(&format!("dnsmasq --no-daemon --conf-file=recursor.conf {flags}"));
    assert_eq!(validator.trusted_tags(), tags(&[key, &extra]));
    assert_both_warn(&lab, "--anchors root.ds", DIFFERS, &[&extra.tag]);
    lab.write("both.ds", format!("{}{}", key.ds, extra.ds));
    assert_both_agree(&lab, "--anchors both.ds", validator.id(), &[key, &extra]);
}

#[test]
fn the_shared_file_is_edited_while_the_daemon_runs() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let mut validator = Validator::start(peer, &lab, &internet, &[key]);
        let flags = validator.shared_anchors();
        let daemon = filter(&lab, &flags);
        await_agreement(&daemon, &[key]);
        validator.write_anchors(&[key, &extra]);
        let message = await_warning(&daemon, DIFFERS, &[&extra.tag]);
        assert_check_refuses(&lab, &flags, &daemon.control, &message);
        validator.restart();
        await_agreement(&daemon, &[key, &extra]);
    }
}

#[test]
fn the_shared_file_was_edited_before_the_daemon_started() {
    for peer in PEERS {
        let (lab, internet) = standard();
        let (key, extra) = (&internet.root_key, new_key(&lab));
        let mut validator = Validator::start(peer, &lab, &internet, &[key]);
        if peer == Peer::Dnsmasq {
            // It cannot be asked, so only the file's time shows that it has not read this.
            sleep(Duration::from_secs(2));
        }
        validator.write_anchors(&[key, &extra]);
        assert_both_warn(&lab, &validator.shared_anchors(), DIFFERS, &[&extra.tag]);
        validator.restart();
        assert_both_agree(&lab, &validator.shared_anchors(), validator.id(), &[key, &extra]);
    }
}

#[test]
fn power_dns_is_given_a_key_by_rec_control() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let validator = Validator::start(Peer::PowerDns, &lab, &internet, &[key]);
    let flags = validator.shared_anchors();
    let daemon = filter(&lab, &flags);
    validator.rec_control(&format!("add-ta . {}", extra.ds_fields().join(" ")));
    assert_eq!(validator.trusted_tags(), tags(&[key, &extra]));
    let message = await_warning(&daemon, DIFFERS, &[&extra.tag]);
    assert_check_refuses(&lab, &flags, &daemon.control, &message);
    validator.rec_control("reload-lua-config");
    await_agreement(&daemon, &[key]);
}

#[test]
fn power_dns_keeps_its_built_in_key() {
    const BUILT_IN: u16 = 20326;
    let (lab, internet) = standard();
    let mut validator = Validator::start(Peer::PowerDns, &lab, &internet, &[&internet.root_key]);
    let lua = fs::read_to_string(validator.anchor_file()).unwrap();
    fs::write(validator.anchor_file(), lua.replace("clearTA()\n", "")).unwrap();
    validator.restart();
    assert!(validator.trusted_tags().contains(&BUILT_IN));
    assert_both_warn(&lab, "--anchors root.ds", DIFFERS, &[&BUILT_IN]);
}
