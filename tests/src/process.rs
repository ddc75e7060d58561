//! Child processes that end with the test that started them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub trait Run {
    /// Runs to the end and returns what it printed. Panics unless it succeeded.
    fn run(&mut self) -> String;
    /// Runs to the end and returns its error output. Panics if it succeeded.
    fn fail(&mut self) -> String;
}

impl Run for Command {
    fn run(&mut self) -> String {
        finish(self, true).0
    }

    fn fail(&mut self) -> String {
        finish(self, false).1
    }
}

fn finish(command: &mut Command, succeeds: bool) -> (String, String) {
    let output = command.output().unwrap_or_else(|error| cannot_start(command, &error));
    let [out, errors] = [output.stdout, output.stderr].map(|b| String::from_utf8_lossy(&b).into());
    assert_eq!(output.status.success(), succeeds, "{command:?}: {}\n{out}{errors}", output.status);
    (out, errors)
}

fn cannot_start(command: &Command, error: &std::io::Error) -> ! {
    panic!("CANNOT RUN {command:?}: {error}; `cargo xtask test` installs what the tests need")
}

/// Polls until `check` gives a value. Panics after twenty seconds.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(20);
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let child = command.spawn().unwrap_or_else(|error| cannot_start(command, &error));
        Self { child, log: log.into() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.child.try_wait().unwrap())
    }

    /// Waits until `is_ready`, and panics at once if the process ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut is_ready: impl FnMut() -> bool) {
        wait_for(what, || {
            assert_eq!(self.child.try_wait().unwrap(), None, "ended while waiting for {what}");
            is_ready().then_some(())
        });
    }

    pub fn resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
    }

    /// The time that its living threads have spent on a CPU.
    pub fn cpu_time(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        let nanoseconds = threads.filter_map(|thread| {
            let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            figures.split(' ').next()?.parse::<u64>().ok()
        });
        Duration::from_nanos(nanoseconds.sum())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(8)..].join("\n");
            eprintln!("--- {}\n{tail}", self.log.display());
        }
        // SIGTERM first, so that a server which forks takes its children with it.
        let deadline = Instant::now() + Duration::from_secs(3);
        if let Ok(None) = self.child.try_wait() {
            self.signal(Signal::SIGTERM);
            self.signal(Signal::SIGCONT);
        }
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
