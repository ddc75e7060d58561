//! An operator who mends the filter's keys, or the validator's, after the root has moved on.

use rootsentry_lab::{Ask, Peer, Run};

use super::validator::{PEERS, Validator, new_key};
use super::verdicts::{
    DIFFERS, MISSING_SIGNER, REVOKED, await_agreement, await_warning, filter, warning,
};
use crate::serve::{client, standard};

/// Runs `ctl`, which must succeed, and returns its standard error.
fn remarks(ctl: &mut std::process::Command) -> String {
    let output = ctl.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
fn assert_says_unchanged(remarks: &str) {
    assert!(remarks.contains("validator") && remarks.contains("not changed"), "{remarks:?}");
}

#[test]
fn adding_a_key_to_the_filter_alone_clears_nothing() {
    let (lab, mut internet) = standard();
    let (old, new) = (internet.root_key.clone(), new_key(&lab));
    internet.roll(&lab, &[&new], &[&old]);
    let mut validator = Validator::start(Peer::PowerDns, &lab, &internet, &[&old]);
    let daemon = filter(&lab, "--anchors root.ds --metrics 127.0.0.1:9153");
    let curl = "curl -sS --noproxy '*' -o /dev/null -w '%{http_code}' http://127.0.0.1:9153/readyz";
    let readiness = || lab.server.shell(curl);
    await_warning(&daemon, MISSING_SIGNER, &[&new.tag]);
    assert_eq!(readiness(), "503");

    lab.write("new.ds", &new.ds);
    let remarks = remarks(&mut daemon.ctl("anchors add new.ds"));
    let assert_still_broken = || {
        assert_eq!(readiness(), "503");
        assert!(warning(&daemon.json("status"), MISSING_SIGNER).is_some(), "{}", daemon.warnings());
        assert_eq!(client(&lab).rcode(&Ask::new("www.signed.")), 2);
    };
    assert_still_broken();
    daemon.ctl("anchors refresh").output().unwrap();
    assert_still_broken();
    await_warning(&daemon, DIFFERS, &[&new.tag]);
    assert_still_broken();
    assert_says_unchanged(&remarks);

    validator.write_anchors(&[&old, &new]);
    validator.restart();
    await_agreement(&daemon, &[&old, &new]);
    assert_eq!(readiness(), "200");
    assert_eq!(client(&lab).rcode(&Ask::new("www.signed.")), 0);
}

#[test]
fn removing_a_key_from_the_filter_alone_is_warned_of() {
    let (lab, internet) = standard();
    let (key, spare) = (&internet.root_key, new_key(&lab));
    let validator = Validator::start(Peer::PowerDns, &lab, &internet, &[key, &spare]);
    let daemon = filter(&lab, &validator.shared_anchors());
    let remarks = remarks(&mut daemon.ctl(&format!("anchors remove {}", spare.tag)));
    assert_eq!(daemon.trusted_tags(), [key.tag]);
    await_warning(&daemon, DIFFERS, &[&spare.tag]);
    assert_says_unchanged(&remarks);
}

#[test]
fn a_revoked_key_is_warned_of_until_the_validator_has_dropped_it() {
    for peer in PEERS {
        let (lab, mut internet) = standard();
        let (old, new) = (internet.root_key.clone(), new_key(&lab));
        internet.roll(&lab, &[&new, &old.revoked(&lab)], &[]);
        let mut validator = Validator::start(peer, &lab, &internet, &[&old, &new]);
        let daemon = filter(&lab, &validator.shared_anchors());
        await_warning(&daemon, REVOKED, &[&old.tag]);

        validator.write_anchors(&[&new]);
        daemon.ctl("reload").run();
        await_warning(&daemon, DIFFERS, &[&old.tag]);
        assert!(warning(&daemon.json("status"), REVOKED).is_some(), "the validator still has it");
        validator.restart();
        await_agreement(&daemon, &[&new]);
    }
}
