//! The README's first command.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::Signal;
use rootsentry_lab::{Daemon, Lab, Process, Run, Wiring, binary, wait_for};

pub fn classes(output: &str) -> Vec<&str> {
    output.lines().filter_map(|line| line.trim().strip_prefix("=> ")).collect()
}

#[test]
fn the_demo_shows_four_classes_on_xdp_and_cleans_up() {
    let lab = Lab::new(Wiring::default());
    let (scratch, links) = (lab.directory("tmp"), lab.server.shell("ip -br link | cut -d' ' -f1"));
    let output = Daemon::command(&lab, "demo").env("TMPDIR", &scratch).run();
    assert_eq!(classes(&output), ["nonV", "Vind", "Vold", "Vnew"], "{output}");
    assert!(output.contains("xdp-native") && output.contains("replies a second"), "{output}");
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
