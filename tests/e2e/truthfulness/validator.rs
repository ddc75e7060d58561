//! A real validator, handled as its operator would.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use rootsentry_lab::{Ask, Internet, Key, Lab, Peer, Run, RunningPeer};

use crate::serve::client;

pub const PEERS: [Peer; 2] = [Peer::PowerDns, Peer::Dnsmasq];

pub fn new_key(lab: &Lab) -> Key {
    Key::generate(lab, ".", Internet::ALGORITHM)
}

/// The text of an anchor file in the peer's own format.
pub fn anchor_text(peer: Peer, keys: &[&Key]) -> String {
    if peer == Peer::Dnsmasq {
        return keys.iter().map(|key| key.dnsmasq_line()).collect();
    }
    let lines = keys.iter().map(|key| format!("addTA('.', '{}')\n", key.ds_fields().join(" ")));
    format!("clearTA()\n{}", lines.collect::<String>())
}

pub struct Validator<'a> {
    lab: &'a Lab,
    pub peer: Peer,
    pub running: RunningPeer,
}

impl<'a> Validator<'a> {
    pub fn start(peer: Peer, lab: &'a Lab, internet: &Internet, keys: &[&Key]) -> Self {
        Self { lab, peer, running: peer.setup(lab, internet).trusting(keys).start() }
    }

    pub fn id(&self) -> u32 {
        self.running.process.id()
    }

    pub fn anchor_file(&self) -> PathBuf {
        let name = if self.peer == Peer::Dnsmasq { "trust-anchors.conf" } else { "anchors.lua" };
        self.running.directory.join(name)
    }

    /// The flag that gives the filter the validator's own anchor file.
    pub fn shared_anchors(&self) -> String {
        format!("--anchors {}", self.anchor_file().display())
    }

    pub fn export_format(&self) -> &'static str {
        if self.peer == Peer::Dnsmasq { "dnsmasq" } else { "pdns-lua" }
    }

    /// Replaces its anchor file, which it does not notice.
    pub fn write_anchors(&self, keys: &[&Key]) {
        let draft = self.anchor_file().with_extension("draft");
        fs::write(&draft, anchor_text(self.peer, keys)).unwrap();
        fs::rename(draft, self.anchor_file()).unwrap();
    }

    pub fn replace_setting(&self, old: &str, new: &str) {
        let file = self.running.directory.join("recursor.conf");
        let text = fs::read_to_string(&file).unwrap();
        assert!(text.contains(&format!("\n{old}\n")), "no {old} in {text}");
        fs::write(file, text.replace(&format!("\n{old}\n"), &format!("\n{new}\n"))).unwrap();
    }

    pub fn restart(&mut self) {
        let (program, arguments) = self.peer.command_line();
        self.restart_as(&format!("{} {arguments}", program.display()));
    }

    pub fn restart_as(&mut self, command_line: &str) {
        self.running.process.stop(Signal::SIGTERM);
        let (program, arguments) = command_line.split_once(' ').unwrap();
        let mut command = self.lab.server.command(program);
        self.running.process =
            self.lab.spawn(command.args(arguments.split_whitespace()), &self.running.directory);
        let client = client(self.lab);
        self.running.process.wait_until(program, || client.is_answered(&Ask::new("localhost.")));
    }

    pub fn rec_control(&self, arguments: &str) -> String {
        let mut command = Command::new(self.peer.program("rec_control"));
        command.arg("--config-dir=.").args(arguments.split_whitespace());
        command.current_dir(&self.running.directory).run()
    }

    /// Stands in for the time that it takes cached records to expire.
    pub fn empty_cache(&self) {
        match self.peer {
            Peer::Dnsmasq => self.running.process.signal(Signal::SIGHUP),
            _ => drop(self.rec_control("wipe-cache .$")),
        }
    }

    /// The tags of its root keys, in order and by its own word: dnsmasq logs them as it starts.
    pub fn trusted_tags(&self) -> Vec<u16> {
        let (text, before_tag) = match self.peer {
            Peer::Dnsmasq => (self.running.process.log(), "trust anchor for <root> keytag "),
            _ => (self.rec_control("get-tas"), "\t\t"),
        };
        let tag = |rest: &str| rest.split_whitespace().next().unwrap().parse().unwrap();
        let mut tags: Vec<u16> = text.split(before_tag).skip(1).map(tag).collect();
        assert!(!tags.is_empty(), "{text}");
        tags.sort();
        tags
    }
}
