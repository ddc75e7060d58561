//! The README's first command.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;
use rootsentry_lab::{Daemon, Lab, Process, Run, Wiring, binary, wait_for};

pub fn classes(output: &str) -> Vec<&str> {
    output.lines().filter_map(|line| line.trim().strip_prefix("=> ")).collect()
}

/// Checks the keys' states, the phase and the probe's classes at each step.
fn assert_plays_a_rollover(output: &str) {
    let after = |label| output.lines().filter_map(move |line| line.trim().strip_prefix(label));
    let words = |line: &str| line.replace(|c: char| c.is_ascii_digit(), "");
    let states = after("keys:").map(|line| {
        let mut states = Vec::from_iter(line.split(',').map(|key| words(key).trim().to_owned()));
        states.sort();
        states.join(" ")
    });
    let classes = after("probe:").map(|line| words(line).replace(" for ", ""));
    let steps = states.zip(after("phase:")).zip(classes);
    let steps = steps.map(|((states, phase), classes)| format!("{states};{phase};{classes}"));
    let expected = [
        "valid; steady; Vnew",
        "add-pend valid; published; Vnew, Vold",
        "valid valid; published; Vnew, Vnew",
        "valid valid; signing; Vnew, Vnew",
        "revoked valid; revoked; Vold, Vnew",
        "revoked valid; steady; Vnew",
    ];
    assert_eq!(Vec::from_iter(steps), expected, "{output}");
}

#[test]
fn the_demo_shows_four_classes_on_xdp_and_cleans_up() {
    let lab = Lab::new(Wiring::default());
    let (scratch, links) = (lab.directory("tmp"), lab.server.shell("ip -br link | cut -d' ' -f1"));
    let output = Daemon::command(&lab, "demo").env("TMPDIR", &scratch).run();
    assert_eq!(classes(&output), ["nonV", "Vind", "Vold", "Vnew"], "{output}");
    assert!(output.contains("xdp-native") && output.contains("replies a second"), "{output}");
    assert_plays_a_rollover(&output);
    assert_eq!(scratch.read_dir().unwrap().count(), 0);
    assert_eq!(lab.server.shell("ip -br link | cut -d' ' -f1"), links);
}

#[test]
fn without_privileges_the_demo_says_that_it_uses_sockets() {
    let lab = Lab::new(Wiring::default());
    let copy = lab.path("rootsentry");
    Command::new("cp").arg(binary()).arg(&copy).run();
    let output = lab.server.enter(|| Command::new(&copy).arg("demo").uid(65_534).gid(65_534).run());
    assert_eq!(classes(&output), ["nonV", "Vind", "Vold", "Vnew"], "{output}");
    assert!(output.contains("socket path"), "{output}");
    assert_plays_a_rollover(&output);
}

#[test]
fn the_commands_that_keep_prints_work() {
    let lab = Lab::new(Wiring::default());
    let mut demo = Process::spawn(
        Daemon::command(&lab, "demo --keep").env_remove("SUDO_USER"),
        &lab.path("log"),
    );
    let commands = wait_for("the commands", || {
        demo.log().split_once("try:\n").map(|(_, rest)| rest.to_owned())
    });
    let outputs: Vec<String> = commands.lines().map(|line| lab.server.shell(line)).collect();
    assert!(
        outputs[0].contains("status: NOERROR") && outputs[3].contains("status: SERVFAIL"),
        "{outputs:?}"
    );
    assert!(demo.stop(Signal::SIGINT).success());
}
