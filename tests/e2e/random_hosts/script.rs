//! Shell commands in network namespaces. What is printed for a failing seed is what was run.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use rootsentry_lab::{Namespace, Process, Run};
use tempfile::TempDir;

/// The namespace of the private root's servers, which outlives the hosts.
pub const INTERNET: &str = "internet";

pub struct Shell<'a> {
    internet: &'a Namespace,
    /// Commands know each by a variable of its name.
    namespaces: BTreeMap<&'static str, Namespace>,
    directory: TempDir,
    history: &'a mut String,
}

impl<'a> Shell<'a> {
    pub fn new(internet: &'a Namespace, history: &'a mut String) -> Self {
        *history += "cd \"$(mktemp -d)\"\n";
        *history += "# The tests serve a private root in `internet`, at 198.51.100.1.\n";
        *history += "ip netns add internet; export internet=/run/netns/internet\n";
        let directory = tempfile::Builder::new().prefix("host").tempdir().unwrap();
        Self { internet, namespaces: BTreeMap::new(), directory, history }
    }

    pub fn add_namespace(&mut self, name: &'static str) {
        *self.history += &format!("ip netns add {name}; export {name}=/run/netns/{name}\n");
        self.namespaces.insert(name, Namespace::create());
    }

    pub fn namespace(&self, name: &str) -> &Namespace {
        if name == INTERNET { self.internet } else { &self.namespaces[name] }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Stops what was started last.
    pub fn stop<T>(&mut self, process: T) {
        *self.history += "sleep 1; kill $!; wait $!\n";
        drop(process);
    }

    pub fn run(&mut self, namespace: &str, script: &str) {
        self.command(namespace, script, "").run();
    }

    /// `script` must end with `exec`.
    pub fn start(&mut self, namespace: &str, name: &str, script: &str) -> Process {
        let log = self.directory().join(format!("{name}.log"));
        Process::spawn(&mut self.background(namespace, script), &log)
    }

    /// A command for the caller to start. The script gets its further arguments.
    pub fn background(&mut self, namespace: &str, script: &str) -> Command {
        self.command(namespace, script, " &")
    }

    fn command(&mut self, namespace: &str, script: &str, suffix: &str) -> Command {
        let script = script.trim_end();
        *self.history +=
            &format!("nsenter --net=${namespace} sh -e <<'END'{suffix}\n{script}\nEND\n");
        let mut command = self.namespace(namespace).command("sh");
        command.args(["-ec", script, "sh"]).current_dir(self.directory());
        command.envs(self.namespaces.iter().map(|(name, namespace)| (name, namespace.path())));
        command.env(INTERNET, self.internet.path());
        command
    }
}

/// The command that writes a file.
pub fn write(path: &str, text: &str) -> String {
    format!("cat > {path} <<'FILE'\n{}\nFILE\n", text.trim_end())
}
