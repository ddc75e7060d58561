//! A network namespace with no name, which goes away with its last user.

use std::ffi::OsStr;
use std::process::Command;

use rootsentry_datapath::sandbox;

use crate::{Debian, Run};

pub struct Namespace(sandbox::Namespace);

impl Namespace {
    pub fn create() -> Self {
        let namespace = sandbox::Namespace::create();
        Self(namespace.expect("CANNOT RUN: network namespaces need root; use `cargo xtask test`"))
    }

    pub fn path(&self) -> String {
        self.0.path()
    }

    /// Runs `work` inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.0.enter(work).unwrap()
    }

    /// The DNS servers on its PATH are Debian 13's.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path())).arg(program);
        command.env("PATH", Debian::Trixie.search_path());
        command
    }

    pub fn shell(&self, script: &str) -> String {
        self.command("sh").args(["-ec", script]).run()
    }
}
