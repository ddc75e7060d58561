//! Validators that do not validate.

use rootsentry_lab::Peer;

use super::validator::Validator;
use super::verdicts::{
    NOT_VALIDATING, assert_both_warn, await_account, await_agreement, await_warning, check, filter,
};
use crate::serve::standard;

const FLAGS: &str = "--anchors root.ds";

fn is_warned_of_until_mended(peer: Peer, remedy: &str, faulty: &str) {
    let (lab, internet) = standard();
    let mut validator = Validator::start(peer, &lab, &internet, &[&internet.root_key]);
    validator.replace_setting(remedy, faulty);
    validator.restart();
    assert_both_warn(&lab, FLAGS, NOT_VALIDATING, &[&remedy]);

    let daemon = filter(&lab, FLAGS);
    await_warning(&daemon, NOT_VALIDATING, &[]);
    assert_eq!(daemon.json("status")["validator"]["validates"], false);
    validator.replace_setting(faulty, remedy);
    validator.restart();
    await_agreement(&daemon, &[&internet.root_key]);
}

#[test]
fn power_dns_with_dnssec_off() {
    is_warned_of_until_mended(Peer::PowerDns4, "dnssec=validate", "dnssec=off");
}

#[test]
fn power_dns_that_validates_only_on_request() {
    is_warned_of_until_mended(Peer::PowerDns4, "dnssec=validate", "dnssec=process");
}

#[test]
fn power_dns_with_no_setting() {
    is_warned_of_until_mended(Peer::PowerDns4, "dnssec=validate", "# dnssec=validate");
}

#[test]
fn dnsmasq_without_dnssec() {
    is_warned_of_until_mended(Peer::Dnsmasq, "dnssec", "#dnssec");
}

#[test]
fn unbound_and_bind_with_no_root_key() {
    for peer in [Peer::Unbound, Peer::Bind] {
        let (lab, internet) = standard();
        let _plain = Validator::start(peer, &lab, &internet, &[]);
        assert_both_warn(&lab, FLAGS, NOT_VALIDATING, &[]);
    }
}

#[test]
fn a_server_whose_configuration_is_not_read_is_judged_by_its_ad_bit() {
    let (lab, internet) = standard();
    let plain = Validator::start(Peer::Knot, &lab, &internet, &[]);
    assert_both_warn(&lab, FLAGS, NOT_VALIDATING, &[]);
    drop(plain);

    let _validating = Validator::start(Peer::Knot, &lab, &internet, &[&internet.root_key]);
    check(&lab, FLAGS, &lab.path("no-daemon"), 0);
    let daemon = filter(&lab, FLAGS);
    await_account(|| daemon.json("status"), &[&internet.root_key]);
    assert_eq!(daemon.json("status")["validator"]["own_sentinel"], true);
}
