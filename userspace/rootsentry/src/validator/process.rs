//! What /proc tells of a process. Any user may read its name, flags and network namespace. Its
//! descriptors and its view of the files are for root.

use std::fs;
use std::net::{IpAddr, Ipv6Addr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rootsentry_anchors::configuration::{Product, View};

/// The calling thread's own entry. The demo has a network namespace for each thread.
pub(super) const OURSELVES: &str = "/proc/thread-self";
/// Stands for a working directory that we may not see. Nothing is ever below it.
pub(super) const HIDDEN_DIRECTORY: &str = "/proc/hidden";
/// Linux counts in these towards user space, whatever its own tick.
const TICKS_A_SECOND: u64 = 100;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Kind {
    program: &'static str,
    pub(crate) name: &'static str,
    /// `None` for one whose configuration we do not read.
    pub(crate) product: Option<Product>,
    /// Whether it has a sentinel of its own, which is then on by default.
    pub(crate) has_sentinel: bool,
    /// How its answer to `version.bind` begins.
    pub(super) version: &'static str,
}

const fn kind(
    program: &'static str,
    name: &'static str,
    product: Option<Product>,
    version: &'static str,
) -> Kind {
    let has_sentinel = matches!(product, None | Some(Product::Unbound | Product::Bind));
    Kind { program, name, product, has_sentinel, version }
}

pub(super) const KINDS: [Kind; 6] = [
    kind("pdns_recursor", "PowerDNS Recursor", Some(Product::PowerDns), "PowerDNS Recursor"),
    kind("dnsmasq", "dnsmasq", Some(Product::Dnsmasq), "dnsmasq"),
    kind("pihole-FTL", "Pi-hole", Some(Product::PiHole), "dnsmasq"),
    kind("unbound", "Unbound", Some(Product::Unbound), "unbound"),
    kind("named", "BIND", Some(Product::Bind), "9."),
    kind("kresd", "Knot Resolver", None, "Knot"),
];

/// A validator's process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Process {
    pub(crate) kind: &'static Kind,
    pub(super) pid: u32,
    /// In ticks since the boot. With the ID, it tells this process from any other.
    pub(super) started: u64,
    /// The file that it was started as, if that was named in full.
    pub(super) program: Option<PathBuf>,
    /// Without the program's name.
    pub(crate) arguments: Vec<String>,
    /// Whether it is in another network namespace, at the end of one of our veths.
    pub(crate) is_contained: bool,
}

impl std::fmt::Display for Process {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let place = if self.is_contained { " in a container" } else { "" };
        write!(f, "{}{place}, process {}", self.kind.name, self.pid)
    }
}

/// The ID and command line of each process that runs one of `programs`.
pub(super) fn running(programs: &[&str]) -> Vec<(u32, Vec<String>)> {
    let of = |entry: fs::DirEntry| {
        let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
        // The name is the cheaper read, and never waits for the process.
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        // PowerDNS Recursor names its first thread after its work.
        if !programs.contains(&name.trim_end())
            && !name.starts_with("rec/")
            && !name.starts_with("pdns-r/")
        {
            return None;
        }
        let line = fs::read(entry.path().join("cmdline")).ok()?;
        let line = String::from_utf8_lossy(&line);
        Some((pid, line.split_terminator('\0').map(String::from).collect()))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(of).collect()
}

impl Process {
    /// Those in this network namespace and its containers, oldest first: dnsmasq forks for TCP.
    pub(crate) fn all() -> Vec<Self> {
        let of = |(pid, line): (u32, Vec<String>)| {
            let (program, arguments) = line.split_first()?;
            let program = Path::new(program);
            let kind = KINDS.iter().find(|kind| program.ends_with(kind.program))?;
            let is_contained = network(&entry(pid))? != network(Path::new(OURSELVES))?;
            let started = start_time(pid)?;
            (!is_contained || rootsentry_datapath::is_across_veth(pid)).then(|| Self {
                kind,
                pid,
                started,
                program: program.is_absolute().then(|| program.into()),
                arguments: arguments.into(),
                is_contained,
            })
        };
        let programs = KINDS.each_ref().map(|kind| kind.program);
        let mut found: Vec<Self> = running(&programs).into_iter().filter_map(of).collect();
        found.sort_by_key(|process| (process.started, process.pid));
        found
    }

    pub(super) fn entry(&self) -> PathBuf {
        entry(self.pid)
    }

    pub(super) fn is_alive(&self) -> bool {
        start_time(self.pid) == Some(self.started)
    }

    /// Since 1970, and early by up to a second.
    pub(super) fn started_at(&self) -> Option<Duration> {
        since_1970(self.started)
    }

    /// The same for its oldest thread but the first. Running a program again, as Pi-hole does to
    /// restart, ends all of those, and leaves the age of the process as it is.
    pub(super) fn threads_started_at(&self) -> Option<Duration> {
        let threads = fs::read_dir(self.entry().join("task")).ok()?.flatten();
        let ids = threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok());
        since_1970(ids.filter(|id| *id != self.pid).filter_map(start_time).min()?)
    }

    /// The inodes of its sockets, or `None` if we may not look.
    pub(super) fn sockets(&self) -> Option<Vec<u64>> {
        fs::read_link(self.entry().join("root")).ok()?;
        let inode = |descriptor: fs::DirEntry| {
            let target = fs::read_link(descriptor.path()).ok()?;
            target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
        };
        Some(fs::read_dir(self.entry().join("fd")).ok()?.flatten().filter_map(inode).collect())
    }

    /// The ID of its control group, which the sockets that it makes have too.
    pub(super) fn control_group(&self) -> Option<u64> {
        let groups = fs::read_to_string(self.entry().join("cgroup")).ok()?;
        let path = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
        let root = Path::new("/sys/fs/cgroup");
        root.join("cgroup.controllers").exists().then_some(())?;
        Some(fs::metadata(root.join(path)).ok()?.ino())
    }

    /// Its files, from each directory that it may have been started in: a daemon leaves that one.
    /// Empty if they are a container's, and we may not look.
    pub(super) fn views(&self) -> Vec<View> {
        let (entry, ours) = (self.entry(), Path::new(OURSELVES));
        // Unbound reads its configuration before it enters its chroot.
        let has_left_ours = self.kind.product == Some(Product::Unbound)
            && !self.is_contained
            && fs::read_link(entry.join("root")).is_ok_and(|root| root != Path::new("/"));
        let root = match fs::metadata(entry.join("root")) {
            Ok(_) if has_left_ours => "/".into(),
            Ok(_) => entry.join("root"),
            Err(_) if root_mount(&entry) == root_mount(ours) => "/".into(),
            Err(_) => return Vec::new(),
        };
        let environment = fs::read(entry.join("environ")).unwrap_or_default();
        let environment = String::from_utf8_lossy(&environment);
        let at_start = environment.split('\0').find_map(|each| each.strip_prefix("PWD="));
        let current = fs::read_link(entry.join("cwd")).unwrap_or(HIDDEN_DIRECTORY.into());
        let may_have_moved = current == Path::new("/")
            || matches!(self.kind.product, Some(Product::Unbound | Product::Bind));
        let at_start = at_start.filter(|_| may_have_moved).map(PathBuf::from);
        [current]
            .into_iter()
            .chain(at_start)
            .map(|directory| View::new(root.clone(), directory))
            .collect()
    }

    /// The addresses of its network namespace, but for loopback's.
    pub(super) fn addresses(&self) -> Vec<IpAddr> {
        let read = |name: &str| fs::read_to_string(self.entry().join(name)).unwrap_or_default();
        let (routes, ipv6) = (read("net/fib_trie"), read("net/if_inet6"));
        // Each address stands on the line before its route.
        let pairs = routes.lines().zip(routes.lines().skip(1));
        let ipv4 = (pairs.filter(|(_, route)| route.contains("/32 host LOCAL")))
            .filter_map(|(address, _)| address.rsplit(' ').next()?.parse().ok());
        let ipv6 = ipv6.lines().filter_map(|line| u128::from_str_radix(line.get(..32)?, 16).ok());
        let all = ipv4.chain(ipv6.map(|bits| Ipv6Addr::from_bits(bits).into()));
        all.filter(|address: &IpAddr| !address.is_loopback()).collect()
    }
}

fn entry(pid: u32) -> PathBuf {
    format!("/proc/{pid}").into()
}

/// Unlike the namespace's own link, this is there for any user to compare.
fn network(entry: &Path) -> Option<u64> {
    Some(fs::metadata(entry.join("net/dev")).ok()?.ino())
}

/// `None` for one that has ended, though its parent may not know yet.
fn start_time(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(entry(pid).join("stat")).ok()?;
    // The fields after the name, which may hold anything.
    let mut fields = status.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| *state != "Z")?;
    fields.nth(18)?.parse().ok()
}

fn since_1970(ticks: u64) -> Option<Duration> {
    let statistics = fs::read_to_string("/proc/stat").ok()?;
    let boot = statistics.lines().find_map(|line| line.strip_prefix("btime "))?.parse().ok()?;
    Some(Duration::from_secs(boot) + Duration::from_millis(ticks * 1000 / TICKS_A_SECOND))
}

/// The device and directory that are mounted as its root.
fn root_mount(entry: &Path) -> Option<(String, String)> {
    let mounts = fs::read_to_string(entry.join("mountinfo")).ok()?;
    mounts.lines().rev().find_map(|mount| match mount.split(' ').collect::<Vec<_>>()[..] {
        [_, _, device, directory, "/", ..] => Some((device.into(), directory.into())),
        _ => None,
    })
}
