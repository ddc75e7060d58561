//! Finds the validators that run here, and follows their configuration to their anchor files.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rootsentry_anchors::format::{self, text};
use rootsentry_anchors::{AnchorSet, Summary};

/// Each process name, with the product's name and whether it answers sentinel queries.
const KNOWN: [(&str, &str, bool); 5] = [
    ("pdns_recursor", "PowerDNS Recursor", false),
    ("dnsmasq", "dnsmasq", false),
    ("unbound", "Unbound", true),
    ("named", "BIND", true),
    ("kresd", "Knot Resolver", true),
];

/// The options and calls of PowerDNS and dnsmasq that name another file or a directory.
const INCLUDES: [&str; 9] = [
    "conf-dir",
    "conf-file",
    "dofile",
    "include-dir",
    "include_dir",
    "lua-config-file",
    "lua_config_file",
    "readTrustAnchorsFromFile",
    "trustanchorfile",
];
const MAX_FILES: usize = 256;
/// Debian's start-up script turns this file into flags for dnsmasq.
const DEBIAN_ROOT_DS: &str = "/usr/share/dns/root.ds";

pub(super) struct Validator {
    pub(super) name: &'static str,
    pub(super) has_sentinel: bool,
    pub(super) anchor_files: Vec<PathBuf>,
    pid: u32,
}

impl Validator {
    /// One of each kind, of those in this network namespace.
    pub(super) fn find_all() -> Vec<Self> {
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let mut found: Vec<Self> = processes
            .filter_map(|process| Self::of(process.file_name().to_str()?.parse().ok()?))
            .collect();
        found.sort_by_key(|validator| (validator.name, validator.pid));
        found.dedup_by_key(|validator| validator.name);
        found
    }

    fn of(pid: u32) -> Option<Self> {
        let process = PathBuf::from(format!("/proc/{pid}"));
        let command_line = fs::read_to_string(process.join("cmdline")).ok()?;
        let arguments: Vec<&str> = command_line.split('\0').collect();
        let program = Path::new(arguments.first()?).file_name()?;
        let (program, name, has_sentinel) =
            KNOWN.into_iter().find(|(known, ..)| program == *known)?;
        // Unlike the namespace's own link, this is there for any user to compare.
        let network = |process: &Path| {
            std::os::unix::fs::MetadataExt::ino(&fs::metadata(process.join("net/dev")).ok()?).into()
        };
        let (theirs, ours): (Option<u64>, Option<u64>) =
            (network(&process), network(Path::new("/proc/self")));
        if theirs != ours {
            return None;
        }
        let directory = fs::read_link(process.join("cwd")).unwrap_or("/".into());
        let mut anchor_files = anchor_files(&directory, &configuration(program, &arguments));
        anchor_files.extend(file_behind_flags(&arguments));
        Some(Self { name, has_sentinel, anchor_files, pid })
    }
}

impl fmt::Display for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, process {}, ", self.name, self.pid)?;
        match &self.anchor_files[..] {
            _ if self.has_sentinel => {
                write!(f, "which has a sentinel of its own and needs no filter")
            }
            [] => write!(f, "with no anchor file that can be found"),
            files => write!(f, "with its anchors in {}", super::paths(files, ", ")),
        }
    }
}

/// The values of an option, in any of its spellings.
fn values<'a>(arguments: &[&'a str], spellings: &[&str]) -> Vec<&'a str> {
    let value = |(at, argument): (usize, &&'a str)| {
        let rest = spellings.iter().find_map(|spelling| argument.strip_prefix(spelling))?;
        if rest.is_empty() {
            arguments.get(at + 1).copied()
        } else {
            Some(rest.trim_start_matches('='))
        }
    };
    arguments.iter().enumerate().filter_map(value).collect()
}

/// Where the program starts reading.
fn configuration(program: &str, arguments: &[&str]) -> Vec<String> {
    let given = |spellings: &[&str]| values(arguments, spellings).into_iter().map(String::from);
    match program {
        "pdns_recursor" => {
            let directory = given(&["--config-dir"]).next().unwrap_or("/etc/powerdns".into());
            let files =
                ["conf", "yml"].map(|extension| format!("{directory}/recursor.{extension}"));
            given(&["--lua-config-file"]).chain(files).collect()
        }
        "dnsmasq" => {
            let file = given(&["--conf-file", "-C"]).next().unwrap_or("/etc/dnsmasq.conf".into());
            given(&["--conf-dir", "-7"]).chain([file]).collect()
        }
        _ => Vec::new(),
    }
}

/// The files with root anchors, among those that `start` leads to.
fn anchor_files(directory: &Path, start: &[String]) -> Vec<PathBuf> {
    // dnsmasq lists file name endings after a directory.
    let locate =
        |name: &str| directory.join(name.split(',').next().unwrap_or(name)).components().collect();
    let (mut files, mut next): (Vec<PathBuf>, _) =
        (start.iter().map(|name| locate(name)).collect(), 0);
    while let Some(path) = files.get(next).filter(|_| next < MAX_FILES) {
        let mut named: Vec<PathBuf> = match fs::read_dir(path) {
            Ok(entries) => entries
                .flatten()
                .map(|entry| entry.path())
                .filter(|path| !is_leftover(path))
                .collect(),
            Err(_) if path.is_file() => text::read(path)
                .unwrap_or_default()
                .lines()
                .filter_map(included)
                .map(locate)
                .collect(),
            Err(_) => Vec::new(),
        };
        named.retain(|path| !files.contains(path));
        files.extend(named);
        next += 1;
    }
    files.retain(|path| path.is_file() && root_keys(text::read(path).ok()).is_some());
    files
}

fn is_leftover(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with(['.', '#']) || name.ends_with('~') || name.contains(".dpkg-")
}

fn included(line: &str) -> Option<&str> {
    let rest = INCLUDES.iter().find_map(|keyword| line.trim_start().strip_prefix(keyword))?;
    let value = rest.trim_start_matches([' ', '\t', '=', ':', '(', '"', '\'']);
    value.split(['"', '\'', '#']).next().map(str::trim).filter(|value| !value.is_empty())
}

fn root_keys(text: Option<String>) -> Option<Vec<Summary>> {
    let set: AnchorSet = format::parse(&text?, Timestamp::now()).ok()?.into_iter().collect();
    set.root_tags().iter().next().map(|_| set.summaries())
}

fn file_behind_flags(arguments: &[&str]) -> Option<PathBuf> {
    let flags = values(arguments, &["--trust-anchor"]);
    let in_flags =
        root_keys(Some(flags.iter().map(|value| format!("trust-anchor={value}\n")).collect()))?;
    let path = Path::new(DEBIAN_ROOT_DS);
    (in_flags == root_keys(text::read(path).ok())?).then(|| path.into())
}
