//! The state directory, when the disk misbehaves.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Daemon, Internet, Key, Lab, Run, Wiring, binary, wait_for};

use crate::anchor_files::expected;
use crate::rollover::SERVE;
use crate::serve::{client, standard};

#[test]
fn a_fresh_install_has_both_root_keys_and_a_second_daemon_is_locked_out() {
    let lab = Lab::new(Wiring::default());
    let daemon = Daemon::start(&lab, "serve --state-dir new/state");
    assert_eq!(daemon.trusted_tags(), [20326, 38696]);
    assert!(daemon.ctl("anchors refresh").fail().contains("cannot refresh"));
    let second =
        Daemon::command(&lab, "serve --listen 127.0.0.1:5300 --control c --state-dir new/state")
            .fail();
    assert!(second.contains("another daemon is using"), "{second}");
}

#[test]
fn edits_outlive_a_kill_and_a_cut_file_is_recovered_loudly() {
    let (lab, internet) = standard();
    let added = Key::generate(&lab, ".", Internet::ALGORITHM);
    lab.write("added", &added.ds);
    let mut daemon = Daemon::start(&lab, SERVE);
    daemon.ctl("anchors add added").run();
    daemon.ctl(&format!("anchors remove {}", internet.root_key.tag)).run();
    daemon.process.stop(Signal::SIGKILL);
    lab.write("state/anchors.json", "");
    let daemon = Daemon::start(&lab, SERVE);
    assert_eq!(daemon.trusted_tags(), [added.tag]);
    assert!(daemon.warnings().contains("recovered") && daemon.process.log().contains("recovered"));
}

#[test]
fn a_full_disk_and_a_read_only_one_lose_nothing_and_stop_nothing() {
    for (spoil, mend) in [
        ("cat /dev/zero > filler || true", "rm filler"),
        ("mount -o remount,ro .", "mount -o remount,rw ."),
    ] {
        let (lab, mut internet) = standard();
        let (old, new) = (internet.root_key.clone(), Key::generate(&lab, ".", Internet::ALGORITHM));
        let state = lab.path("state").display().to_string();
        let mut command = lab.server.command("unshare");
        let mount =
            format!("mkdir {state} && mount -t tmpfs -o size=64k tmpfs {state} && exec \"$@\"");
        command.args(["--mount", "sh", "-c", &mount, "sh"]).arg(binary()).args(SERVE.split(' '));
        let daemon = Daemon::spawn(&lab, command.current_dir(lab.path("")));
        let pid = daemon.process.id().to_string();
        let on_disk = |script: &str| {
            Command::new("nsenter")
                .args(["-m", "-t", &pid, "sh", "-c", &format!("cd {state}; {script}")])
                .run()
        };
        daemon.ctl("anchors refresh").run();
        let before = on_disk("cat anchors.json");

        on_disk(spoil);
        internet.roll(&lab, &[&old], &[&new]);
        daemon.ctl("anchors refresh").run();
        assert!(daemon.warnings().contains("save-failed"));
        assert_eq!(client(&lab).rcode(&Ask::new("www.signed.")), 0);
        assert_eq!(on_disk("cat anchors.json"), before);

        on_disk(mend);
        wait_for("a save", || daemon.warnings().is_empty().then_some(()));
        let (listed, saved) = (daemon.json("anchors list"), on_disk("cat anchors.json"));
        drop(daemon);
        fs::write(lab.path("state/anchors.json"), saved).unwrap();
        internet.stop_root();
        let daemon = Daemon::start(&lab, SERVE);
        assert_eq!(daemon.states(), expected([(old.tag, "valid"), (new.tag, "add-pend")]));
        assert_eq!(daemon.json("anchors list"), listed);
    }
}
