//! What the daemon and `check` say of the validator.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rootsentry_lab::{Daemon, Key, Lab};
use serde_json::Value;

pub const DIFFERS: &str = "differs-from-validator";
pub const NOT_VALIDATING: &str = "validator-not-validating";
pub const REVOKED: &str = "revoked-key-trusted";
pub const MISSING_SIGNER: &str = "missing-signer";

pub const COMMON_FLAGS: &str = "--interface eth0 --root-hints root.hints --state-dir state";

/// The five seconds that are promised, and some for a busy machine.
const DEADLINE: Duration = Duration::from_secs(8);

pub fn filter(lab: &Lab, flags: &str) -> Daemon {
    Daemon::start(lab, &format!("filter {COMMON_FLAGS} {flags}"))
}

pub fn tags(keys: &[&Key]) -> Vec<u16> {
    let mut tags: Vec<u16> = keys.iter().map(|key| key.tag).collect();
    tags.sort();
    tags
}

/// The message of the warning of this kind, if one stands.
pub fn warning<'a>(status: &'a Value, kind: &str) -> Option<&'a str> {
    let warnings = status["warnings"].as_array().unwrap();
    warnings.iter().find(|warning| warning["kind"] == kind)?["message"].as_str()
}

pub fn is_quiet(status: &Value) -> bool {
    status["warnings"].as_array().unwrap().is_empty()
}

/// The tags that the daemon says the validator trusts, in order.
pub fn validator_tags(status: &Value) -> Option<Vec<u16>> {
    let mut tags: Vec<u16> =
        serde_json::from_value(status["validator"]["trusted_tags"].clone()).ok()?;
    tags.sort();
    Some(tags)
}

/// Polls `status` until it `holds`, and returns it.
#[track_caller]
pub fn await_status(
    what: &str,
    mut status: impl FnMut() -> Value,
    holds: impl Fn(&Value) -> bool,
) -> Value {
    let deadline = Instant::now() + DEADLINE;
    loop {
        let status = status();
        if holds(&status) {
            return status;
        }
        let (warnings, validator) = (&status["warnings"], &status["validator"]);
        assert!(Instant::now() < deadline, "no {what}: warnings {warnings}, validator {validator}");
        sleep(Duration::from_millis(100));
    }
}

/// Waits for a warning that has all of `words`, and returns its message.
#[track_caller]
pub fn await_warning(daemon: &Daemon, kind: &str, words: &[&dyn ToString]) -> String {
    let words: Vec<String> = words.iter().map(|word| word.to_string()).collect();
    let has_words = |message: &str| words.iter().all(|word| message.contains(word));
    let stands = |status: &Value| warning(status, kind).is_some_and(has_words);
    let status = await_status(&format!("{kind} with {words:?}"), || daemon.json("status"), stands);
    warning(&status, kind).unwrap().into()
}

/// Waits until the daemon has seen a validator validate with just these keys, and has no warning.
#[track_caller]
pub fn await_agreement(daemon: &Daemon, keys: &[&Key]) -> Value {
    let agrees = |status: &Value| {
        is_quiet(status)
            && validator_tags(status) == Some(tags(keys))
            && status["validator"]["validates"] == true
    };
    await_status(&format!("agreement on {:?}", tags(keys)), || daemon.json("status"), agrees)
}

/// For a correct set-up and a daemon without privileges, which must know the keys or say why not.
#[track_caller]
pub fn await_account(status: impl FnMut() -> Value, keys: &[&Key]) {
    let validates = |status: &Value| status["validator"]["validates"] == true;
    let status = await_status("sight of validation", status, validates);
    let sentences = |list: &str| -> Vec<String> {
        serde_json::from_value(status["validator"][list].clone()).unwrap()
    };
    let (verified, unverified) = (sentences("verified"), sentences("unverified"));
    assert!(is_quiet(&status) && !verified.is_empty(), "{status}");
    match validator_tags(&status) {
        Some(found) => assert_eq!(found, tags(keys)),
        None => assert!(!unverified.is_empty(), "{status}"),
    }
}

/// Runs `check`, which must exit with `code`, and returns what it printed.
#[track_caller]
pub fn check(lab: &Lab, flags: &str, control: &Path, code: i32) -> String {
    let mut command = Daemon::command(lab, &format!("check {COMMON_FLAGS} {flags} --control"));
    let output = command.arg(control).output().unwrap();
    let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{report}");
    report
}

#[track_caller]
pub fn assert_check_refuses(lab: &Lab, flags: &str, control: &Path, message: &str) {
    let report = check(lab, flags, control, 1);
    assert!(report.contains(message), "no {message:?} in {report}");
}

/// A filter with these flags warns, and `check` says the same with no daemon to ask.
#[track_caller]
pub fn assert_both_warn(lab: &Lab, flags: &str, kind: &str, words: &[&dyn ToString]) {
    let message = await_warning(&filter(lab, flags), kind, words);
    assert_check_refuses(lab, flags, &lab.path("no-daemon"), &message);
}

/// The filter and `check` both take `process` for the validator, and find nothing wrong.
#[track_caller]
pub fn assert_both_agree(lab: &Lab, flags: &str, process: u32, keys: &[&Key]) {
    let status = await_agreement(&filter(lab, flags), keys);
    let found = status["validator"]["process"].as_str().unwrap();
    assert!(found.ends_with(&format!("process {process}")), "{found} is not {process}");
    let report = check(lab, flags, &lab.path("no-daemon"), 0);
    assert!(report.contains(found), "no {found:?} in {report}");
}
