//! PowerDNS Recursor as Debian sets it up: all paths are whole, so that any user can follow them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rootsentry_lab::{Ask, Key, Lab, Peer, Process, Run, wait_for};

use super::validator::new_key;
use super::verdicts::{DIFFERS, assert_both_warn, await_agreement, await_warning, check, filter};
use crate::serve::{client, standard};

pub struct Recursor {
    peer: Peer,
    pub directory: PathBuf,
    pub process: Process,
}

impl Recursor {
    /// In the files' texts, `$` is their directory. `None` if the Recursor refuses them.
    pub fn start(lab: &Lab, peer: Peer, program: &Path, files: &[(&str, String)]) -> Option<Self> {
        let directory = lab.directory("recursor");
        fs::create_dir(directory.join("d")).unwrap();
        let path = directory.to_str().unwrap();
        for (name, text) in files {
            fs::write(directory.join(name), text.replace('$', path)).unwrap();
        }
        let flags = format!(
            "--config-dir={path} --socket-dir={path} --hint-file={} --local-address=192.0.2.53 \
             --allow-from=0.0.0.0/0 --dont-query= --dnssec=validate --security-poll-suffix= \
             --threads=1 --disable-syslog",
            lab.path("root.hints").display()
        );
        let mut command = lab.server.command(program);
        command.args(flags.split_whitespace());
        let search_path = peer.program("pdns_recursor").with_file_name("");
        command.env("PATH", format!("{}:/usr/bin", search_path.display()));
        let (process, client) = (lab.spawn(&mut command, &directory), client(lab));
        let state = format!("/proc/{}/stat", process.id());
        let has_started = wait_for("the Recursor", || {
            let has_ended = fs::read_to_string(&state).unwrap().contains(") Z ");
            (has_ended || client.is_answered(&Ask::new("localhost."))).then_some(!has_ended)
        });
        has_started.then_some(Self { peer, directory, process })
    }

    fn of_debian_13(lab: &Lab, anchor_file: &str, keys: &[&Key]) -> Self {
        let main =
            format!("dnssec:\n  trustanchorfile: {anchor_file}\nrecursor:\n  include_dir: $/d\n");
        let files = [("recursor.conf", main), ("root.key", dnskeys(keys))];
        Self::start(lab, Peer::PowerDns, &Peer::PowerDns.program("pdns_recursor"), &files).unwrap()
    }

    /// A shell command.
    fn rec_control(&self, command: &str) -> String {
        let (program, directory) = (self.peer.program("rec_control"), self.directory.display());
        format!("{} --config-dir={directory} --socket-dir={directory} {command}", program.display())
    }

    fn tell(&self, command: &str) -> String {
        Command::new("sh").args(["-c", &self.rec_control(command)]).run()
    }

    /// Those of its root keys, in order and by its own word.
    pub fn tags(&self) -> Vec<u16> {
        let reply = self.tell("get-tas");
        assert!(reply.starts_with("Configured Trust Anchors:"), "{reply}");
        let of_root = reply.lines().skip_while(|line| *line != ".").skip(1);
        let records = of_root.map_while(|line| line.strip_prefix("\t\t"));
        let mut tags: Vec<u16> =
            records.map(|record| record.split(' ').next().unwrap().parse().unwrap()).collect();
        tags.sort();
        tags.dedup();
        tags
    }
}

fn dnskeys(keys: &[&Key]) -> String {
    keys.iter().map(|key| key.dnskey.as_str()).collect()
}

/// The flags of a filter that exports to `file`, and has the Recursor load that.
fn exporting(lab: &Lab, recursor: &Recursor, format: &str, file: &str) -> String {
    let (file, command) = (recursor.directory.join(file), recursor.rec_control("reload-yaml"));
    lab.write(
        "export.toml",
        format!("export = '{format}:{}'\non-change = '{command}'", file.display()),
    );
    "--anchors root.ds --config export.toml".into()
}

#[test]
fn an_export_that_the_anchor_file_replaces_is_an_error_whose_remedy_works() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let recursor = Recursor::of_debian_13(&lab, "$/root.key", &[key]);
    let flags = exporting(&lab, &recursor, "pdns-yaml", "d/export.yml");
    assert_both_warn(&lab, &flags, DIFFERS, &[&"root.key", &"zone:FILE", &"trustanchorfile"]);
    drop(recursor);

    // The same, with the export there from the Recursor's start.
    let list = format!(
        "dnssec:\n  trustanchors:\n  - name: .\n    dsrecords: ['{}']\n",
        key.ds_fields().join(" ")
    );
    let overriding = list.replace("trustanchors:", "trustanchors: !override");
    for (later, culprit) in
        [("dnssec:\n  trustanchorfile: $/root.key\n", "root.key"), (&overriding, "z.yml")]
    {
        let files = [
            ("recursor.conf", "recursor:\n  include_dir: $/d\n".into()),
            ("d/export.yml", list.clone()),
            ("d/z.yml", later.into()),
            ("root.key", dnskeys(&[key])),
        ];
        let program = Peer::PowerDns.program("pdns_recursor");
        let recursor = Recursor::start(&lab, Peer::PowerDns, &program, &files).unwrap();
        let flags = exporting(&lab, &recursor, "pdns-yaml", "d/export.yml");
        let report = check(&lab, &flags, &lab.path("no-daemon"), 1);
        assert!(report.contains(culprit) && !report.contains("Recursor reads"), "{report}");
    }

    let recursor = Recursor::of_debian_13(&lab, "$/root.key", &[key]);
    let flags = exporting(&lab, &recursor, "zone", "root.key");
    let daemon = filter(&lab, &flags);
    lab.write("extra.ds", &extra.ds);
    daemon.ctl("anchors add extra.ds").run();
    assert!(recursor.tags().contains(&extra.tag));
    await_agreement(&daemon, &[key, &extra]);
    assert!(check(&lab, &flags, &daemon.control, 0).contains("Recursor reads"));
}

#[test]
fn check_tells_a_daemon_without_privileges_of_a_reload() {
    let (lab, internet) = standard();
    let (key, extra) = (&internet.root_key, new_key(&lab));
    let recursor = Recursor::of_debian_13(&lab, "$/root.key", &[key]);
    let file = recursor.directory.join("root.key");
    let flags = format!("--anchors {}", file.display());
    let daemon = filter(&lab, &format!("{flags} --user nobody"));
    await_agreement(&daemon, &[key]);

    fs::write(&file, dnskeys(&[key, &extra])).unwrap();
    await_warning(&daemon, DIFFERS, &[&extra.tag]);
    check(&lab, &flags, &daemon.control, 1);
    recursor.tell("reload-yaml");
    check(&lab, &flags, &daemon.control, 0);
    assert_eq!(daemon.warnings(), "");

    // It goes the other way too.
    recursor.tell(&format!("add-ta . 7 13 2 {:064x}", 7));
    check(&lab, &flags, &daemon.control, 1);
    await_warning(&daemon, DIFFERS, &[&"also trusts root key 7"]);
}
