//! The two namespaces, with the generator on one CPU and everything of the server's on another.

use std::fs;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use rootsentry_lab::frames::Route;
use rootsentry_lab::{CLIENT_V4, CLIENT_V6, Internet, Lab, Process, Run, Wiring, Zone};

use crate::authority::Authority;
use crate::crowd::{Crowd, NETWORKS};
use crate::generator::Generator;
use crate::programs;

// Columns of `/proc/stat`.
const IDLE: usize = 3;
const WAITING: usize = 4;
const STOLEN: usize = 7;

/// The address at which VRRP's virtual router 1 receives (RFC 5798 §7.3).
const VIRTUAL_MAC: [u8; 6] = [0x00, 0x00, 0x5e, 0x00, 0x01, 0x01];

/// The CPUs that the process started with.
static CPUS: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect()
});

pub(crate) struct Harness {
    pub(crate) generator: Generator,
    pub(crate) internet: Internet,
    pub(crate) authority: Option<Authority>,
    pub(crate) lab: Lab,
    pub(crate) server_cpu: usize,
    receive_thread: i32,
    softirq_thread: Option<i32>,
    _capture: aya::Ebpf,
}

impl Harness {
    /// `hosted` are the zones of its [`Authority`], which it has only if there are any.
    pub(crate) fn new(hosted: &[Zone]) -> Result<Self> {
        let [generator_cpu, .., server_cpu] = CPUS[..] else {
            bail!("the benchmark needs two CPUs")
        };
        pin(0, generator_cpu)?;

        let mut lab = Lab::new(Wiring::default());
        lab.server_cpu = Some(server_cpu);
        let mut zones = Internet::standard_zones(&lab);
        let authority = (!hosted.is_empty()).then(|| {
            zones.push(Authority::parent(&lab, hosted));
            Authority::start(&lab, hosted)
        });
        let internet = Internet::new(&lab, &zones, "");
        // A veth's receive work runs on the sender's CPU, unless it goes through a NAPI thread.
        // That takes frames from a peer without TSO.
        lab.client.shell("ethtool -K eth0 tso off");
        let before = napi_threads();
        let threaded = "mount -t sysfs sysfs /sys && echo 1 > /sys/class/net/eth0/threaded";
        lab.server.command("unshare").args(["--mount", "sh", "-c", threaded]).run();
        let new: Vec<i32> = napi_threads().into_iter().filter(|id| !before.contains(id)).collect();
        ensure!(new.len() == 1, "expected one new NAPI thread, and found {}", new.len());
        pin(new[0], server_cpu)?;

        let softirq_thread = threads(|name| name == format!("ksoftirqd/{server_cpu}")).pop();

        let (capture, socket) = lab.client.enter(|| programs::capture("eth0"))?;
        let generator = Generator::new(socket, Route::default().query(&[]));
        Ok(Self {
            generator,
            internet,
            authority,
            lab,
            server_cpu,
            receive_thread: new[0],
            softirq_thread,
            _capture: capture,
        })
    }

    /// Has queries come from `crowd`, and routes its networks through the client's end.
    pub(crate) fn admit(&mut self, crowd: Crowd) {
        for (network, gateway) in NETWORKS.iter().zip([CLIENT_V4, CLIENT_V6]) {
            self.lab.server.shell(&format!("ip route add {network} via {gateway}"));
        }
        self.generator.send_from(crowd, Route { ipv6: true, vlan: None }.query(&[]));
    }

    /// Makes the client's end a gateway that sends from its own MAC address and receives at a
    /// virtual one. The server knows only the latter.
    pub(crate) fn route_through_vrrp_gateway(&mut self) {
        let mac = VIRTUAL_MAC.map(|byte| format!("{byte:02x}")).join(":");
        self.lab.server.shell(&format!(
            "ip neighbour flush dev eth0 nud permanent
             ip neighbour add 192.0.2.254 lladdr {mac} dev eth0
             ip route add {} via 192.0.2.254",
            NETWORKS[0]
        ));
        let headers = Route::query_from([100, 64, 0, 1].into(), &[]);
        self.generator.send_through_gateway(headers, VIRTUAL_MAC);
    }

    /// How long `processes` and the kernel's threads for the server's packets have run. This is
    /// counted in nanoseconds, and the idle time only in hundredths of a second.
    pub(crate) fn task_time(&self, processes: &[Process]) -> Duration {
        let ids = processes.iter().map(|process| process.id() as i32);
        ids.chain([self.receive_thread])
            .chain(self.softirq_thread)
            .flat_map(|id| clock_getcpuclockid(Pid::from_raw(id))?.now())
            .map(Duration::from)
            .sum()
    }

    /// How long the server's CPU has been idle.
    pub(crate) fn server_idle(&self) -> Duration {
        let ticks = cpu_ticks(self.server_cpu);
        Duration::from_millis((ticks[IDLE] + ticks[WAITING]) * 10)
    }
}

/// The time that a hypervisor has kept from each of our CPUs on average, since boot.
pub(crate) fn stolen_time() -> Duration {
    let ticks: u64 = CPUS.iter().map(|&cpu| cpu_ticks(cpu)[STOLEN]).sum();
    Duration::from_millis(ticks * 10 / CPUS.len() as u64)
}

/// A row of `/proc/stat`, in hundredths of a second.
fn cpu_ticks(cpu: usize) -> [u64; STOLEN + 1] {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let prefix = format!("cpu{cpu} ");
    let line = stat.lines().find_map(|line| line.strip_prefix(&prefix));
    let mut ticks = line.unwrap_or_default().split_whitespace().flat_map(str::parse);
    std::array::from_fn(|_| ticks.next().unwrap_or(0))
}

pub(crate) fn pin(thread: i32, cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(thread), &set)?)
}

/// Gives the calling thread back every CPU that the process started with.
pub(crate) fn unpin() -> Result<()> {
    let mut set = CpuSet::new();
    CPUS.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

fn napi_threads() -> Vec<i32> {
    threads(|name| name.starts_with("napi/eth0-"))
}

fn threads(is_wanted: impl Fn(&str) -> bool) -> Vec<i32> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let threads = processes.filter(|process| {
        fs::read_to_string(process.path().join("comm")).is_ok_and(|name| is_wanted(name.trim_end()))
    });
    threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok()).collect()
}
