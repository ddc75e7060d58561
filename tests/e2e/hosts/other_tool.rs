//! What another tool on the host may do to the BPF hooks of the server's interfaces.

use std::fs;
use std::process::Command;

use aya::programs::{SchedClassifier, TcAttachType, loaded_links};
use rootsentry_lab::{Lab, Process, Run};
use serde_json::Value;

fn command(lab: &Lab, verb: &str, target: &str) -> Command {
    let mut python = lab.server.command("/usr/bin/python3");
    python.args(["-c", include_str!("other_tool.py"), verb, target]);
    python
}

/// Holds a program on `hook`, `xdp` or `tcx`, that passes each packet and hides it from the rest.
pub fn attach(lab: &Lab, hook: &str, interface: &str) -> Process {
    let log = lab.directory("tool").join("log");
    let mut tool = Process::spawn(&mut command(lab, hook, interface), &log);
    tool.wait_until("the other program", || fs::read_to_string(&log).unwrap() == "attached\n");
    tool
}

pub fn detach_xdp(lab: &Lab, interface: &str) {
    let link = lab.server.shell(&format!("ip -json link show {interface}"));
    let link: Value = serde_json::from_str(&link).unwrap();
    detach(lab, link[0]["xdp"]["prog"]["id"].as_u64().expect("an XDP program") as u32);
}

pub fn detach_tcx(lab: &Lab, interface: &str) {
    let query = || SchedClassifier::query_tcx(interface, TcAttachType::Egress).unwrap().1[0].id();
    detach(lab, lab.server.enter(query));
}

fn detach(lab: &Lab, program: u32) {
    // Other tests' links may vanish while the list is read.
    let link = loaded_links().flatten().find(|link| link.program_id() == program);
    command(lab, "detach", &link.expect("the program's link").id().to_string()).run();
}
