//! A Debian system, booted under systemd in a throwaway copy, in the server's namespace.
//! Packages can be installed and services started there as an operator would.

use std::fs::File;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::{Debian, Lab, Process, Run, wait_for};

/// Two at once would share their control groups, even if two runs of the tests started them.
const TURN: &str = "/run/rootsentry-lab-container.lock";

/// Writes go to memory, and nothing that its packages have enabled is started.
const BOOT: &str = r#"
    mount -t tmpfs tmpfs "$PWD"; cd "$PWD"; mkdir upper work root
    mount -t overlay overlay -o lowerdir="$1",upperdir=upper,workdir=work root
    rm -rf root/etc/systemd/system/* root/etc/systemd/network/* root/etc/resolv.conf
    : > root/etc/resolv.conf; : > root/etc/fstab; : > root/etc/machine-id
    exec systemd-nspawn --quiet --directory=root --machine=lab --register=no --keep-unit \
        --console=pipe --link-journal=no --resolv-conf=off --timezone=off --bind-ro="$0":/lab \
        --capability=CAP_BPF,CAP_PERFMON,CAP_NET_ADMIN,CAP_IPC_LOCK --system-call-filter=bpf \
        --kill-signal=SIGKILL --boot systemd.unit=basic.target
"#;

pub struct Container {
    process: Process,
    init: String,
    _turn: File,
}

impl Container {
    /// The lab's files are under `/lab`.
    pub fn boot(lab: &Lab, release: Debian) -> Self {
        let turn = File::create(TURN).unwrap();
        turn.lock().unwrap();
        let (directory, log) = (lab.directory("container"), lab.directory("container").join("log"));
        let mut boot = lab.server.command("unshare");
        boot.args(["--mount", "sh", "-ec", BOOT])
            .args([lab.path(""), release.root()])
            .current_dir(directory);
        let mut process = Process::spawn(&mut boot, &log);
        let mut pgrep = Command::new("pgrep");
        pgrep.args(["-x", "systemd", "-P", &process.id().to_string()]);
        process.wait_until("systemd", || pgrep.output().unwrap().status.success());
        let container = Self { process, init: pgrep.run().trim().into(), _turn: turn };
        let mut booted = container.command("systemctl is-active basic.target");
        wait_for("the boot", || booted.output().unwrap().status.success().then_some(()));
        container
    }

    /// A shell script, run as root in /root.
    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            "--all",
            "--root",
            "--target",
            &self.init,
            "sh",
            "-ec",
            &format!("cd /root\n{script}"),
        ]);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        command
    }

    pub fn shell(&self, script: &str) -> String {
        self.command(script).run()
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let journal = self.command("journalctl --no-pager -n 30").output();
            eprintln!(
                "{}",
                String::from_utf8_lossy(&journal.map(|output| output.stdout).unwrap_or_default())
            );
        }
        self.process.stop(Signal::SIGTERM);
    }
}
