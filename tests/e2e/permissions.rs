//! Files and ports that are not the daemon's to use.

use std::process::Command;

use rootsentry_lab::{Daemon, Lab, Run, Wiring, binary, wait_for};

const FLAGS: &str = "--listen 127.0.0.1:5300 --state-dir state";

/// A lab with saved state that belongs to `daemon`, and a directory `own` for `nobody`.
fn with_foreign_state() -> Lab {
    let lab = Lab::new(Wiring::default());
    drop(Daemon::start(&lab, &format!("serve {FLAGS}")));
    // Other users may not be able to reach the build directory.
    Command::new("cp").arg(binary()).arg(lab.path("")).run();
    shell(&lab, "chown -R daemon state; install -d -o nobody own");
    lab
}

fn shell(lab: &Lab, script: &str) {
    Command::new("sh").args(["-ec", script]).current_dir(lab.path("")).run();
}

fn as_nobody(lab: &Lab, arguments: &str) -> Command {
    let mut command = lab.server.command("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "./rootsentry"]);
    command.args(arguments.split_whitespace()).current_dir(lab.path(""));
    command
}

#[track_caller]
fn assert_blames_the_owner(message: &str) {
    for expected in ["belongs to user daemon", "runs as nobody", "`chown -R nobody state`"] {
        assert!(message.contains(expected), "no {expected:?} in: {message}");
    }
    assert!(!message.contains("empty") && !message.contains("space"), "{message}");
}

#[test]
fn state_that_cannot_be_read_is_blamed_on_its_owner() {
    let lab = with_foreign_state();
    for modes in [
        "chmod 700 state",
        "chmod 755 state; chmod 600 state/*",
        "chmod 644 state/anchors.json; echo damaged > state/anchors.json",
    ] {
        shell(&lab, modes);
        for command in ["serve", "check"] {
            let arguments = format!("{command} {FLAGS} --control own/control");
            assert_blames_the_owner(&as_nobody(&lab, &arguments).fail());
        }
    }
}

#[test]
fn state_that_cannot_be_locked_or_saved_is_blamed_on_its_owner_and_the_remedy_works() {
    for modes in ["chmod 711 state", "chmod 755 state"] {
        let lab = with_foreign_state();
        shell(&lab, modes);
        assert_blames_the_owner(&as_nobody(&lab, &format!("check {FLAGS} --control c")).run());
        let mut serve = as_nobody(&lab, &format!("serve {FLAGS}"));
        let daemon = Daemon::spawn_at(&mut serve, lab.path("own/control"));
        assert_blames_the_owner(&daemon.warnings());
        shell(&lab, "chown -R nobody state");
        wait_for("a save", || (!daemon.warnings().contains("save-failed")).then_some(()));
    }
}

#[test]
fn a_file_that_cannot_be_read_is_blamed_on_its_owner_when_the_copy_stands_in() {
    let lab = with_foreign_state();
    shell(&lab, "chown nobody state; chmod 600 state/anchors.json");
    let mut serve = as_nobody(&lab, &format!("serve {FLAGS}"));
    assert_blames_the_owner(&Daemon::spawn_at(&mut serve, lab.path("own/control")).warnings());
}

#[test]
fn root_checks_the_state_for_the_user_that_the_daemon_will_become() {
    let lab = with_foreign_state();
    let check = || Daemon::command(&lab, &format!("check {FLAGS} --control c --user nobody")).run();
    assert!(!check().contains("belongs to"), "the daemon takes over a directory of its own");
    lab.write("state/something-else", "");
    assert_blames_the_owner(&check());
}

#[test]
fn other_refusals_name_the_permission_that_is_lacking() {
    let lab = with_foreign_state();
    shell(&lab, "install -d -o daemon run; install -d -m 700 -o daemon closed");
    // A killed daemon leaves its socket behind.
    drop(std::os::unix::net::UnixListener::bind(lab.path("run/left")).unwrap());
    for (flags, expected) in [
        ("--control run/control --state-dir own/s", "run belongs to user daemon"),
        ("--control run/left --state-dir own/s", "run belongs to user daemon"),
        ("--control own/c --state-dir closed/s", "closed belongs to user daemon"),
        ("--control own/c --state-dir own/s --metrics 127.0.0.1:80", "CAP_NET_BIND_SERVICE"),
    ] {
        let refusal = as_nobody(&lab, &format!("serve --listen 127.0.0.1:5300 {flags}")).fail();
        assert!(refusal.contains(expected) && !refusal.contains("in use"), "{flags}: {refusal}");
    }
}
