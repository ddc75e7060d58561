//! A law: without root, the Recursor's keys are what `rec_control get-tas` says, or are unknown.

use std::path::PathBuf;
use std::process::Command;

use fastrand::Rng;
use rootsentry_lab::{Lab, Peer, Run, Wiring, binary};

use super::recursor::Recursor;

type Files = Vec<(&'static str, String)>;

/// As the Recursor spells them.
const BUILT_IN: [&str; 2] = [
    "20326 8 2 e06d44b80b8f1d39a95c0b0d7c65d08458e880409bbc683457104237c7f8ec8d",
    "38696 8 2 683d2d0acb8c9b712a1948b27f741219298d0a450d612c483af444a4c0fb2b16",
];
/// `RECURSOR_SEEDS=FIRST..END` runs others.
const SEEDS: std::ops::Range<u64> = 0..60;

fn ds(tag: u16) -> String {
    format!("{tag} 13 2 {tag:064x}")
}

fn list(tag: &str, zone: &str, records: &[impl AsRef<str>]) -> String {
    let records: Vec<_> = records.iter().map(|record| format!("'{}'", record.as_ref())).collect();
    format!("  trustanchors: {tag}\n  - name: {zone}\n    dsrecords: [{}]\n", records.join(", "))
}

/// It has no server for the root, which these tests do not need.
fn lab() -> Lab {
    let lab = Lab::new(Wiring::default());
    lab.write("root.hints", ". 3600 NS ns.\nns. 3600 A 198.51.100.1\n");
    lab.write("ours.ds", format!(". DS {}\n", ds(60_000)));
    // Other users may not be able to reach the build directory.
    Command::new("cp").arg(binary()).arg(lab.path("")).run();
    lab
}

/// What `check` takes the root keys to be. It names them, since ours is never among them.
fn believed_tags(lab: &Lab) -> Option<Vec<u16>> {
    let mut check = lab.server.command("setpriv");
    check.args(["--reuid=65534", "--regid=65534", "--clear-groups", "./rootsentry", "check"]);
    check.args(["--interface", "eth0", "--anchors", "ours.ds", "--control", "c"]);
    let report =
        String::from_utf8(check.current_dir(lab.path("")).output().unwrap().stdout).unwrap();
    let Some((_, rest)) = report.split_once("(it trusts ") else {
        assert!(report.contains("cannot verify which keys PowerDNS Recursor trusts"), "{report}");
        return None;
    };
    let tags = rest.split_once(", and the sentinel").unwrap().0;
    let mut tags: Vec<u16> =
        tags.split(", ").filter(|it| *it != "none").map(|it| it.parse().unwrap()).collect();
    tags.sort();
    Some(tags)
}

/// Whether the keys were known, or else how the law was broken. `None` if the Recursor did not start.
fn hold(lab: &Lab, peer: Peer, program: PathBuf, files: &Files) -> Option<Result<bool, String>> {
    let recursor = Recursor::start(lab, peer, &program, files)?;
    let (believed, told) = (believed_tags(lab), recursor.tags());
    if believed.as_ref().is_none_or(|believed| *believed == told) {
        return Some(Ok(believed.is_some()));
    }
    let files: String = files.iter().map(|(name, text)| format!("--- {name}\n{text}\n")).collect();
    let (program, id) = (program.display(), recursor.process.id());
    Some(Err(format!("{program}, process {id}, trusts {told:?}, not {believed:?}\n{files}")))
}

#[test]
fn the_cases_that_were_once_wrong_are_known() {
    let (lab, five, four) = (lab(), Peer::PowerDns, Peer::PowerDns4);
    let including = |main: String, part: String| {
        let main = format!("recursor:\n  include_dir: $/d\ndnssec:\n{main}");
        vec![("recursor.yml", main), ("d/a.yml", format!("dnssec:\n{part}"))]
    };
    let adding_late = |main: &str, interval: &str| {
        let lua = format!("readTrustAnchorsFromFile('$/key'{interval})\naddTA('.', '{}')", ds(2));
        vec![("recursor.conf", main.into()), ("a.lua", lua), ("key", format!(". DS {}\n", ds(1)))]
    };
    let stray = ("recursor.yml", format!("dnssec:\n{}", list("", ".", &[ds(1)])));
    let cases = [
        (five, adding_late("recursor:\n  lua_config_file: $/a.lua\n", "")),
        (four, adding_late("lua-config-file=$/a.lua\n", ", 0")),
        // Neither program is in /usr/sbin, and their built-in keys differ.
        (five, vec![("recursor.yml", "incoming:\n  port: 53\n".into())]),
        (four, vec![("recursor.conf", "local-port=53\n".into())]),
        (five, including(list("", ".", &BUILT_IN), list("", ".", &[ds(1)]))),
        (five, including(list("", ".", &[ds(1)]), "  trustanchors: !override\n".into())),
        (four, vec![("recursor.conf", "local-port=53\n".into()), stray]),
    ];
    let outcomes =
        cases.map(|(peer, files)| hold(&lab, peer, peer.program("pdns_recursor"), &files));
    assert!(outcomes.iter().all(|outcome| *outcome == Some(Ok(true))), "{outcomes:#?}");
}

struct Generator(Rng);

impl Generator {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.0.usize(..choices.len())]
    }

    fn records(&mut self) -> Vec<String> {
        let mut records: Vec<String> = match self.0.u8(..8) {
            0..3 => BUILT_IN.map(Into::into).into(),
            3 => (0..self.0.u8(..3)).map(|_| self.pick(&BUILT_IN).into()).collect(),
            _ => (0..self.0.u8(1..3)).map(|_| ds(self.0.u16(1..30))).collect(),
        };
        match self.0.u8(..10) {
            0 => records.reverse(),
            1 => records.iter_mut().for_each(|record| record.make_ascii_uppercase()),
            _ => {}
        }
        records
    }

    fn zone_file(&mut self) -> String {
        self.records().iter().map(|record| format!(". 3600 IN DS {record}\n")).collect()
    }

    fn lua(&mut self, may_include: bool) -> String {
        let call = |_| match self.0.u8(..8) {
            0 => format!("clearTA({})\n", self.pick(&["", "'.'", "'corp'"])),
            1 | 2 => {
                let (file, hours) = (self.pick(&["1", "2"]), self.pick(&["", ", 0", ", 12"]));
                format!("readTrustAnchorsFromFile('$/{file}.key'{hours})\n")
            }
            3 if may_include => "dofile('$/part.lua')\n".into(),
            4 => format!("addTA('corp', '{}')\n", ds(99)),
            5 => format!("-- addTA('.', '{}')\n", ds(98)),
            _ => format!("addTA('.', '{}')\n", ds(self.0.u16(1..30))),
        };
        (0..3).map(call).collect()
    }

    fn yaml(&mut self, is_main: bool, has_lua: bool) -> String {
        let tag = self.pick(&["", "", "", "!override"]);
        let mut dnssec = match self.0.u8(..10) {
            0..2 => String::new(),
            2..4 => format!("  trustanchors: {tag} {}\n", self.pick(&["", "[]"])),
            // It refuses other anchors beside Lua.
            _ if has_lua => list(tag, ".", &BUILT_IN),
            _ => list(tag, self.pick(&[".", ".", "'.'", "corp"]), &self.records()),
        };
        if !has_lua && self.0.u8(..6) == 0 {
            dnssec +=
                &format!("  trustanchorfile: {}\n", self.pick(&["$/1.key", "$/2.key", "''", ""]));
        }
        let mut text = format!("dnssec:\n  log_bogus: true\n{dnssec}recursor:\n  threads: 1\n");
        if is_main {
            text += "  include_dir: $/d\n";
        }
        if has_lua && self.0.bool() {
            text += &format!("  lua_config_file: {}\n", self.pick(&["$/main.lua", "$/part.lua"]));
        }
        text
    }

    fn old_style(&mut self, is_main: bool) -> String {
        let lua = self.pick(&[
            "",
            "lua-config-file=",
            "lua-config-file=$/main.lua",
            "lua-config-file = $/part.lua",
        ]);
        format!("{}quiet=yes\n{lua}\n", if is_main { "include-dir=$/d\n" } else { "" })
    }

    /// Each version also gets files that are meant for the other.
    fn files(&mut self, peer: Peer) -> Files {
        let has_lua = self.0.u8(..3) == 0;
        let mut files = vec![
            ("1.key", self.zone_file()),
            ("2.key", self.zone_file()),
            ("main.lua", self.lua(true)),
            ("part.lua", self.lua(false)),
        ];
        let has_yml = self.0.bool();
        if has_yml {
            files.push(("recursor.yml", self.yaml(true, has_lua)));
        }
        let is_yaml = peer == Peer::PowerDns && (!has_yml || self.0.bool());
        files.push((
            "recursor.conf",
            if is_yaml { self.yaml(true, has_lua) } else { self.old_style(true) },
        ));
        for name in ["d/a.yml", "d/B.yml", "d/c.yaml", "d/.d.yml", "d/a.conf", "d/B.conf"] {
            if self.0.bool() {
                let is_old = name.ends_with(".conf");
                files.push((
                    name,
                    if is_old { self.old_style(false) } else { self.yaml(false, has_lua) },
                ));
            }
        }
        files
    }
}

#[test]
fn random_configurations_are_read_rightly_or_not_at_all() {
    let seeds = std::env::var("RECURSOR_SEEDS").map_or(SEEDS, |range| {
        let (first, end) = range.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    let (lab, mut known, mut unknown, mut broken) = (lab(), 0, 0, Vec::new());
    for seed in seeds.clone() {
        let mut generator = Generator(Rng::with_seed(seed));
        let peer = if generator.0.u8(..4) == 0 { Peer::PowerDns4 } else { Peer::PowerDns };
        let is_bare = generator.0.u8(..8) == 0;
        let program = if is_bare { "pdns_recursor".into() } else { peer.program("pdns_recursor") };
        match hold(&lab, peer, program, &generator.files(peer)) {
            Some(Ok(true)) => known += 1,
            Some(Ok(false)) => unknown += 1,
            Some(Err(case)) => broken.push(format!("seed {seed}: {case}")),
            None => {}
        }
    }
    println!("{known} known, {unknown} unknown, {} wrong", broken.len());
    assert!(broken.is_empty(), "{}", broken[0]);
    assert!(known > seeds.count() * 2 / 3, "a law that holds because nothing is known");
}
