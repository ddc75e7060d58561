//! The release binary, as a daemon in the server's namespace.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::{Lab, Process, Run};

/// The binary that cargo built beside the running test or benchmark.
pub fn binary() -> PathBuf {
    let this = std::env::current_exe().unwrap();
    let beside = this.ancestors().take(3).map(|directory| directory.join("rootsentry"));
    beside.into_iter().find(|path| path.is_file()).expect("CANNOT RUN: use `cargo xtask test`")
}

/// The tag and state of each anchor in a JSON list, in order of tag.
pub fn states(list: &Value) -> Vec<(u16, String)> {
    let state = |anchor: &Value| {
        (anchor["key_tag"].as_u64().unwrap() as u16, anchor["state"].as_str().unwrap().into())
    };
    let mut states: Vec<_> = list.as_array().unwrap().iter().map(state).collect();
    states.sort();
    states
}

pub struct Daemon {
    pub process: Process,
    pub control: PathBuf,
}

impl Daemon {
    /// A command line, to be run in the lab's directory so that it can name files there.
    pub fn command(lab: &Lab, arguments: &str) -> Command {
        let mut command = lab.pinned(lab.other_build.clone().unwrap_or_else(binary));
        command.args(arguments.split_whitespace()).current_dir(lab.path(""));
        command
    }

    /// Starts the daemon, and waits until it serves.
    pub fn start(lab: &Lab, arguments: &str) -> Self {
        Self::spawn(lab, &mut Self::command(lab, arguments))
    }

    /// Starts `serve` for the client, on both of the server's addresses and under the lab's root.
    pub fn serve(lab: &Lab, flags: &str) -> Self {
        Self::start(lab, &format!("serve {} {flags}", Self::resolver_flags(lab)))
    }

    pub fn resolver_flags(lab: &Lab) -> String {
        format!(
            "--listen 192.0.2.53:53 --listen [2001:db8::53]:53 --allow 192.0.2.0/24 --allow 2001:db8::/64 \
             --root-hints root.hints --anchors root.ds --state-dir {}",
            lab.directory("state").display()
        )
    }

    pub fn spawn(lab: &Lab, command: &mut Command) -> Self {
        let directory = lab.directory("daemon");
        Self::spawn_at(command, directory.join("control"))
    }

    pub fn spawn_at(command: &mut Command, control: PathBuf) -> Self {
        let log = control.with_file_name("log");
        let process = Process::spawn(command.arg("--control").arg(&control), &log);
        let mut daemon = Self { process, control };
        let mut status = daemon.ctl("status");
        daemon.process.wait_until("the daemon", || status.output().unwrap().status.success());
        daemon
    }

    /// A `ctl` command line, to be run in the lab's directory.
    pub fn ctl(&self, arguments: &str) -> Command {
        let mut command = Command::new(binary());
        command.args(["ctl", "--control"]).arg(&self.control).args(arguments.split_whitespace());
        command.current_dir(self.control.ancestors().nth(2).unwrap());
        command
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ctl(arguments).arg("--json").run()).unwrap()
    }

    pub fn counter(&self, stage: &str, reason: &str) -> u64 {
        self.json("status")["counters"][stage][reason].as_u64().unwrap()
    }

    pub fn trusted_tags(&self) -> Vec<u16> {
        serde_json::from_value(self.json("status")["trusted_tags"].take()).unwrap()
    }

    /// Each anchor's tag and state.
    pub fn states(&self) -> Vec<(u16, String)> {
        states(&self.json("anchors list"))
    }

    pub fn warnings(&self) -> String {
        let status = self.json("status");
        status["warnings"]
            .as_array()
            .unwrap()
            .iter()
            .map(|warning| format!("{warning}\n"))
            .collect()
    }
}
