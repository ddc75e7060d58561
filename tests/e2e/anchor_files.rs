//! Anchor files that other people, and other programs, wrote.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rootsentry_lab::{Ask, Daemon, Internet, Key, Peer, Run, binary, states, wait_for};
use serde_json::Value;

use crate::serve::{client, standard};

pub fn shared(path: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data").join(path);
    assert!(path.exists(), "CANNOT RUN: {} is missing", path.display());
    path
}

pub fn expected<'a>(states: impl IntoIterator<Item = (u16, &'a str)>) -> Vec<(u16, String)> {
    let mut states: Vec<_> =
        states.into_iter().map(|(tag, state)| (tag, state.to_owned())).collect();
    states.sort();
    states
}

fn show(path: &Path) -> Option<Value> {
    serde_json::from_slice(
        &Command::new(binary())
            .args(["anchors", "show", "--json"])
            .arg(path)
            .output()
            .unwrap()
            .stdout,
    )
    .ok()
}

#[test]
fn state_files_that_real_validators_write_carry_over() {
    let (lab, mut internet) = standard();
    let (old, new) = (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
    internet.roll(&lab, &[&old], &[&new]);
    // Each peer starts from the file that we convert for it, which tests our writing as well.
    lab.write("seed", &old.dnskey);
    for (peer, format) in [(Peer::Unbound, "unbound"), (Peer::Knot, "knot"), (Peer::Bind, "bind")] {
        let seed = lab.write(
            format,
            Daemon::command(&lab, &format!("anchors convert seed --to {format}")).run(),
        );
        let (setup, shown) = (peer.setup(&lab, &internet).trusting(&[]), seed.display());
        let running = match peer {
            Peer::Unbound => setup.with(&format!(
                "module-config: \"validator iterator\"\nauto-trust-anchor-file: {shown}"
            )),
            Peer::Knot => setup.with(&format!("trust_anchors.add_file('{shown}')")),
            _ => setup.tracking_keys().with(&format!("include \"{shown}\";")),
        };
        let mut running = running.start();
        assert!(
            client(&lab).ask(&Ask::new("www.signed.").ad()).metadata.authentic_data,
            "{peer:?}"
        );
        let mut file = seed.clone();
        if peer == Peer::Bind {
            // BIND trusts all that it finds at first, and empties its journal into the file as it stops.
            wait_for("BIND's first refresh", || {
                running.process.log().contains("is now trusted").then_some(())
            });
            running.process.stop(nix::sys::signal::Signal::SIGTERM);
            file = running.directory.join("managed-keys.bind");
        }
        let listed = wait_for(format, || show(&file).filter(|list| states(list).len() == 2));
        let pending = if peer == Peer::Bind { "valid" } else { "add-pend" };
        assert_eq!(
            states(&listed),
            expected([(old.tag, "valid"), (new.tag, pending)]),
            "{}",
            fs::read_to_string(&file).unwrap()
        );
        drop(running);

        let daemon = Daemon::start(
            &lab,
            &format!(
                "serve --root-hints root.hints --anchors {} --state-dir {format}-state",
                file.display()
            ),
        );
        daemon.ctl("anchors refresh").run();
        assert_eq!(daemon.json("anchors list"), listed, "no hold-down starts again");
    }
}

#[test]
fn a_file_past_the_size_limit_is_refused() {
    let refusal = Command::new(binary()).args(["anchors", "show", "/dev/zero"]).fail();
    assert!(refusal.contains("larger than 1 MiB"), "{refusal}");
}

#[test]
#[ignore = "needs ../shared; .ci/run runs it"]
fn every_collected_file_yields_its_keys_also_as_windows_saves_it() {
    let scratch = tempfile::NamedTempFile::new().unwrap();
    let files: Vec<PathBuf> =
        shared("anchors").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    for file in files.iter().filter(|file| !file.ends_with("SOURCES.txt")) {
        let name = file.file_name().unwrap().to_str().unwrap();
        let keys: &[(u16, &str)] = match name.split('.').next().unwrap() {
            "iana-2024-11" | "iana-2024-07" => {
                &[(19036, "expired"), (20326, "valid"), (38696, "valid")]
            }
            "iana-2018-12" => &[(19036, "expired"), (20326, "valid")],
            "debian-2021"
            | "unbound-2020"
            | "bind-2019-dnssec-keys"
            | "bind-2022"
            | "dnsmasq-debian12" => &[(20326, "valid")],
            "unbound-2017-addpend" => &[(19036, "valid"), (20326, "add-pend")],
            "bind-2017-managed-keys" => &[(19036, "valid"), (19297, "valid"), (20326, "valid")],
            "fedora-trusted-keys" | "systemd-manpage" => &[(19036, "valid")],
            "made-up-knot-states" => &[(20326, "valid"), (38696, "add-pend")],
            "made-up-unbound-revoked" | "made-up-bind-revoked" => {
                &[(20454, "revoked"), (38696, "valid")]
            }
            _ => &[(20326, "valid"), (38696, "valid")],
        };
        let listed = show(file).expect(name);
        assert_eq!(states(&listed), expected(keys.iter().copied()), "{name}");
        let windows =
            format!("\u{feff}{}", fs::read_to_string(file).unwrap().replace('\n', "\r\n"));
        fs::write(&scratch, windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>())
            .unwrap();
        assert_eq!(show(scratch.path()), Some(listed), "{name}");

        let warnings =
            Command::new(binary()).args(["anchors", "show"]).arg(file).output().unwrap().stderr;
        assert_eq!(
            String::from_utf8_lossy(&warnings).contains("38696"),
            keys.iter().all(|key| key.0 != 38696),
            "{name}"
        );
    }
}
