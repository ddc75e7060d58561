//! The state on disk, through crashes and damage.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use jiff::Timestamp;
use rootsentry_anchors::store::{Error, Saved, Store};
use rootsentry_anchors::{Anchor, State, built_in};

/// State with a pending key whose timer is `serial`.
fn saved(serial: i64) -> Saved {
    let (mut saved, mut anchors) = (Saved::default(), built_in());
    anchors[1] = Anchor {
        state: State::AddPend,
        hold_down_until: Timestamp::from_second(serial).ok(),
        ..anchors[1].clone()
    };
    saved.tracker.configure(anchors, Timestamp::UNIX_EPOCH);
    saved
}

fn serial(saved: &Saved) -> i64 {
    saved
        .tracker
        .anchors()
        .iter()
        .find_map(|anchor| anchor.hold_down_until)
        .map_or(0, Timestamp::as_second)
}

fn save_until_killed(directory: &Path) {
    let mut opened = Store::open(directory).expect("the state opens");
    for serial in (serial(&opened.saved) + 1..).take(10_000) {
        opened.store.save(&saved(serial)).expect("the state saves");
        eprintln!("{serial}");
    }
}

#[test]
fn a_thousand_kills_during_saves_lose_no_key_and_no_timer() {
    const NAME: &str = "a_thousand_kills_during_saves_lose_no_key_and_no_timer";
    if let Some(directory) = env::var_os("SAVE_IN") {
        return save_until_killed(directory.as_ref());
    }
    let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(595));
    for _ in 0..1000 {
        let mut child = Command::new(env::current_exe().unwrap());
        child.args([NAME, "--nocapture"]).env("SAVE_IN", directory.path());
        let mut child = child.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let first: i64 = lines.next().unwrap().parse().unwrap();
        std::thread::sleep(Duration::from_micros(random.u64(..4000)));
        child.kill().unwrap();
        child.wait().unwrap();
        let acknowledged = lines.flat_map(|line| line.parse()).fold(first, i64::max);

        let (found, recovery) = Store::read(directory.path()).unwrap();
        assert!(serial(&found) >= acknowledged && recovery.is_none());
        assert_eq!(found, saved(serial(&found)));
    }
}

#[test]
fn any_damage_is_recovered_from_the_last_good_copy() {
    let directory = tempfile::tempdir().unwrap();
    let (path, state) = (directory.path().join("anchors.json"), saved(1_800_000_000));
    Store::open(directory.path()).unwrap().store.save(&state).unwrap();
    let good = fs::read_to_string(&path).unwrap();
    for damaged in [
        "",
        &good[..good.len() / 2],
        &good.replace("2027-", "2017-"),
        &good.replace("add-pend", "valid"),
    ] {
        fs::write(&path, damaged).unwrap();
        let (found, recovery) = Store::read(directory.path()).unwrap();
        assert!(found == state && recovery.is_some());
    }
    fs::write(directory.path().join("anchors.json.last-good"), "").unwrap();
    assert!(matches!(Store::open(directory.path()), Err(Error::Damaged { .. })));
    fs::write(&path, good.replace("\"version\": 1", "\"version\": 2")).unwrap();
    assert!(matches!(Store::open(directory.path()), Err(Error::TooNew { version: 2, .. })));
}

/// The file is what version 1 wrote. It must open in every later release.
#[test]
fn version_1_opens() {
    let (found, recovery) =
        Store::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/state-v1")).unwrap();
    let states: Vec<State> = found.tracker.anchors().iter().map(|anchor| anchor.state).collect();
    assert_eq!((states, recovery), (vec![State::Revoked, State::Valid, State::AddPend], None));
    assert!(
        serial(&found) > 0
            && found.tracker.history().len() > 3
            && found.tracker.edits().added.len() == 1
    );
}
