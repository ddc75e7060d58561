//! Every phase of a rollover from an RSA key to an ECDSA key.

use std::fs;
use std::process::Command;

use rootsentry_lab::{Ask, Clock, Daemon, Internet, Key, Lab, Peer, Run, wait_for};
use serde_json::Value;

use super::validator::{Validator, new_key};
use super::verdicts::{
    COMMON_FLAGS, DIFFERS, MISSING_SIGNER, REVOKED, await_agreement, await_status, await_warning,
    is_quiet, tags, validator_tags, warning,
};
use crate::rollover::SERVE;
use crate::serve::{client, standard};

struct Phase<'a> {
    name: &'static str,
    day: i64,
    signers: Vec<&'a Key>,
    others: Vec<&'a Key>,
    /// What RFC 5011 has a validator trust.
    trusted: Vec<&'a Key>,
}

struct Rollover {
    old: Key,
    revoked: Key,
    new: Key,
    clock: Clock,
}

impl Rollover {
    fn new(lab: &Lab, internet: &mut Internet) -> Self {
        let old = Key::generate(lab, ".", "RSASHA256");
        lab.write("root.ds", &old.ds);
        internet.roll(lab, &[&old], &[]);
        Self { revoked: old.revoked(lab), old, new: new_key(lab), clock: Clock::new(lab) }
    }

    fn phases(&self) -> [Phase<'_>; 6] {
        let Self { old, revoked, new, .. } = self;
        [
            ("before", 0, vec![old], vec![], vec![old]),
            ("published", 1, vec![old], vec![new], vec![old]),
            ("hold-down over", 32, vec![old], vec![new], vec![old, new]),
            ("new key signing", 40, vec![new], vec![old], vec![old, new]),
            ("old key revoked", 50, vec![new, revoked], vec![], vec![new]),
            ("old key removed", 90, vec![new], vec![], vec![new]),
        ]
        .map(|(name, day, signers, others, trusted)| Phase {
            name,
            day,
            signers,
            others,
            trusted,
        })
    }

    fn enter(&self, lab: &Lab, internet: &mut Internet, phase: &Phase<'_>) {
        println!("phase: {}", phase.name);
        internet.roll(lab, &phase.signers, &phase.others);
        self.clock.set_days(phase.day);
    }

    /// Files keep their real times, because the validator's process does.
    fn start(&self, lab: &Lab, command: &mut Command) -> Daemon {
        Daemon::spawn(lab, self.clock.govern(command).env("NO_FAKE_STAT", "1"))
    }

    /// The tags that the sentinel calls trusted, or nothing if its answers have no meaning.
    fn sentinel_tags(&self, lab: &Lab) -> Option<Vec<u16>> {
        let mut trusted = Vec::new();
        for key in [&self.old, &self.revoked, &self.new] {
            let rcode = |sense| client(lab).rcode(&Ask::sentinel(sense, key.tag, "signed."));
            match ["is", "not"].map(rcode) {
                [0, 2] => trusted.push(key),
                [2, 0] => {}
                _ => return None,
            }
        }
        Some(tags(&trusted))
    }

    /// Either the sentinel matches the validator, or a warning says why it does not.
    #[track_caller]
    fn assert_no_silent_lie(
        &self,
        lab: &Lab,
        daemon: &Daemon,
        validator: &Validator<'_>,
        phase: &Phase<'_>,
    ) {
        let truth = validator.trusted_tags();
        let can_validate = phase.signers.iter().any(|key| truth.contains(&key.tag));
        let said = wait_for("the validator to meet this root", || {
            validator.empty_cache();
            let said = self.sentinel_tags(lab);
            (said.is_some() == can_validate).then_some(said)
        });
        if said.as_ref() != Some(&truth) {
            let kind = if can_validate { DIFFERS } else { MISSING_SIGNER };
            let what = format!("{kind}, though the sentinel says {said:?} of {truth:?}");
            await_status(&what, || daemon.json("status"), |status| warning(status, kind).is_some());
        }
    }
}

fn has_refreshed(status: &Value, earlier: &Value) -> bool {
    let last_success = &status["tracking"][0]["last_success"];
    last_success.is_string() && *last_success != earlier["tracking"][0]["last_success"]
}

/// The operator edits the shared file in time, but restarts the validator a phase too late.
fn with_a_late_operator(peer: Peer) {
    let (lab, mut internet) = standard();
    let rollover = Rollover::new(&lab, &mut internet);
    let Rollover { old, new, .. } = &rollover;
    let mut validator = Validator::start(peer, &lab, &internet, &[old]);
    let arguments = format!("filter {COMMON_FLAGS} {}", validator.shared_anchors());
    let daemon = rollover.start(&lab, &mut Daemon::command(&lab, &arguments));
    let mut written = vec![old.tag];
    let mut is_restart_due = false;
    for phase in rollover.phases() {
        rollover.enter(&lab, &mut internet, &phase);
        // This fails while the validator lacks the signer.
        daemon.ctl("anchors refresh").output().unwrap();
        rollover.assert_no_silent_lie(&lab, &daemon, &validator, &phase);
        if is_restart_due {
            validator.restart();
            is_restart_due = false;
            await_agreement(&daemon, &phase.trusted);
        } else if written != tags(&phase.trusted) {
            let is_revocation = phase.trusted.len() == 1;
            if is_revocation {
                await_warning(&daemon, REVOKED, &[&old.tag]);
            }
            validator.write_anchors(&phase.trusted);
            daemon.ctl("reload").run();
            written = tags(&phase.trusted);
            is_restart_due = true;
        }
        rollover.assert_no_silent_lie(&lab, &daemon, &validator, &phase);
    }
    assert_eq!(rollover.sentinel_tags(&lab), Some(vec![new.tag]));
}

/// dnsmasq's command asks the test to restart it, as it would ask a service manager.
fn with_an_export(peer: Peer) {
    let (lab, mut internet) = standard();
    let rollover = Rollover::new(&lab, &mut internet);
    let mut validator = Validator::start(peer, &lab, &internet, &[&rollover.old]);
    let directory = validator.running.directory.clone();
    let export = format!("{}:{}", validator.export_format(), validator.anchor_file().display());
    let load = match peer {
        Peer::Dnsmasq => "touch restart && while [ -e restart ]; do sleep 0.05; done",
        _ => &format!("{} --config-dir=. reload-lua-config", peer.program("rec_control").display()),
    };
    let on_change = format!("unset LD_PRELOAD; cd {} && {load}", directory.display());
    let arguments = format!("filter {COMMON_FLAGS} --anchors root.ds --export {export}");
    let mut earlier = Value::Null;
    for phase in rollover.phases() {
        rollover.enter(&lab, &mut internet, &phase);
        // A step of the clock ends no hold-down, so the days pass while the daemon is stopped.
        let mut command = Daemon::command(&lab, &arguments);
        let daemon = rollover.start(&lab, command.args(["--on-change", &on_change]));
        let trusted = tags(&phase.trusted);
        let quiet_status = || {
            if directory.join("restart").exists() {
                validator.restart();
                fs::remove_file(directory.join("restart")).unwrap();
            }
            let status = daemon.json("status");
            assert!(is_quiet(&status), "{}", status["warnings"]);
            status
        };
        earlier = await_status("verified export", quiet_status, |status| {
            has_refreshed(status, &earlier)
                && tags_in_force(status) == trusted
                && validator_tags(status).as_ref() == Some(&trusted)
                && status["validator"]["validates"] == true
        });
        assert_eq!(validator.trusted_tags(), trusted);
        wait_for("a true sentinel", || {
            validator.empty_cache();
            (rollover.sentinel_tags(&lab)? == trusted).then_some(())
        });
        assert_eq!(daemon.warnings(), "");
    }
}

fn tags_in_force(status: &Value) -> Vec<u16> {
    let mut tags: Vec<u16> = serde_json::from_value(status["trusted_tags"].clone()).unwrap();
    tags.sort();
    tags
}

#[test]
fn power_dns_with_a_late_operator() {
    with_a_late_operator(Peer::PowerDns);
}

#[test]
fn dnsmasq_with_a_late_operator() {
    with_a_late_operator(Peer::Dnsmasq);
}

#[test]
fn power_dns_with_an_export() {
    with_an_export(Peer::PowerDns);
}

#[test]
fn power_dns_4_with_an_export() {
    with_an_export(Peer::PowerDns4);
}

#[test]
fn dnsmasq_with_an_export() {
    with_an_export(Peer::Dnsmasq);
}

/// The resolver really trusts a key if a copy of it validates under a root that only that key signs.
#[test]
fn the_hosted_resolver() {
    let (lab, mut internet) = standard();
    let rollover = Rollover::new(&lab, &mut internet);
    let on_a_copy = SERVE.replace("--state-dir state", "--state-dir copy");
    for phase in rollover.phases() {
        rollover.enter(&lab, &mut internet, &phase);
        let daemon = rollover.start(&lab, &mut Daemon::command(&lab, SERVE));
        daemon.ctl("anchors refresh").run();
        let said = rollover.sentinel_tags(&lab);
        assert_eq!(said, Some(tags(&phase.trusted)));
        assert_eq!(daemon.warnings(), "");
        drop(daemon);

        let mut truth = vec![&rollover.old, &rollover.new];
        truth.retain(|key| {
            internet.roll(&lab, &[key], &[]);
            let mut copy = Command::new("sh");
            copy.args(["-ec", "rm -rf copy; cp -a state copy"]).current_dir(lab.path("")).run();
            let _copy = rollover.start(&lab, &mut Daemon::command(&lab, &on_a_copy));
            client(&lab).ask(&Ask::new("www.signed.").ad()).metadata.authentic_data
        });
        assert_eq!(said, Some(tags(&truth)));
    }
}
