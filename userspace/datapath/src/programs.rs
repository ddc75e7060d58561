//! The embedded eBPF object, loaded once for each interface, and its maps.

use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Map, MapData, PerCpuArray, XskMap};
use aya::programs::{ProgramError, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use ipnet::IpNet;
use nix::time::{ClockId, clock_gettime};
use rootsentry_common::hot::Slot;
use rootsentry_common::maps::{Address, Shared};
use rootsentry_common::{Dialects, Reason, Stage, TagSet};

use crate::error::{Doing, Error};
use crate::mapping::Mapping;
use crate::{Counters, HotCache, XdpSocket};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../xdp-prog/objects/datapath.o");

const KERNEL_REMEDY: &str =
    "it needs Linux 5.15 or later, built with BPF_SYSCALL, XDP_SOCKETS and NET_CLS_BPF";

const MAX_ROUTES: u32 = 131_072;
const MAX_LEFT_ALONE: u32 = 32_768;

/// What the sentinel's verdicts depend on.
#[derive(Clone, Copy, Debug)]
pub struct Verdicts<'a> {
    pub dialects: Dialects,
    pub trusted: &'a TagSet,
}

/// One loaded copy of the programs and maps.
pub struct Programs {
    ebpf: Ebpf,
    shared: Arc<SharedMap>,
    hot: Option<Arc<HotCache>>,
    allowed: LpmTrie<MapData, Address, u8>,
    sockets: XskMap<MapData>,
    addresses: LpmTrie<MapData, Address, u8>,
    counters: PerCpuArray<MapData, u64>,
    logger: Option<EbpfLogger<&'static dyn log::Log>>,
}

impl Programs {
    /// `kernel_cache` is `None` for the filter, and otherwise the cache's entries.
    pub fn load(port: u16, kernel_cache: Option<u32>, debug: bool) -> Result<Self, Error> {
        let (is_serving, kernel_cache) = (kernel_cache.is_some(), kernel_cache.unwrap_or(0));
        // At level zero the verifier drops the logging code.
        let level: u8 = if debug { u8::MAX } else { 0 };
        let slots = kernel_cache.next_power_of_two().max(2);
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("HOT", slots)
            .map_max_entries("ROUTES", if is_serving { MAX_ROUTES } else { 1 })
            .map_max_entries("ARRIVALS", if is_serving { 1 << 16 } else { 1 })
            .map_max_entries("LEFT_ALONE", if is_serving { 1 } else { MAX_LEFT_ALONE })
            .override_global("PORT", &port, true)
            .override_global(aya_log::LEVEL, &level, true)
            .load(OBJECT)
            .doing("create the eBPF maps", KERNEL_REMEDY)?;
        let logger = debug.then(|| EbpfLogger::init(&mut ebpf)).transpose();
        let logger = logger.doing("start the eBPF log", KERNEL_REMEDY)?;
        let hot =
            (kernel_cache > 0).then(|| map_array(&ebpf, "HOT", slots as usize * size_of::<Slot>()));
        let host = map_array(&ebpf, "HOST", size_of::<rootsentry_common::maps::Host>())?;
        // SAFETY: as for `SharedMap`.
        unsafe { &*host.at::<rootsentry_common::maps::Host>(0, 1) }.proving_state.set(1);
        Ok(Self {
            shared: Arc::new(SharedMap(map_array(&ebpf, "SHARED", size_of::<Shared>())?)),
            hot: hot.transpose()?.map(|mapping| Arc::new(HotCache::new(mapping, slots as usize))),
            allowed: take_map(&mut ebpf, "ALLOWED")?,
            sockets: take_map(&mut ebpf, "SOCKETS")?,
            addresses: take_map(&mut ebpf, "ADDRESSES")?,
            counters: take_map(&mut ebpf, "COUNTERS")?,
            ebpf,
            logger,
        })
    }

    /// The named XDP program, loaded into the kernel.
    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp, Error> {
        let program = self.ebpf.program_mut(name).and_then(|program| program.try_into().ok());
        let program: &mut Xdp = program.ok_or_else(|| stale(name))?;
        loaded(name, program.load())?;
        Ok(program)
    }

    /// The named tc program, loaded into the kernel.
    pub fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier, Error> {
        let program = self.ebpf.program_mut(name).and_then(|program| program.try_into().ok());
        let program: &mut SchedClassifier = program.ok_or_else(|| stale(name))?;
        loaded(name, program.load())?;
        Ok(program)
    }

    pub fn shared(&self) -> &Arc<SharedMap> {
        &self.shared
    }

    pub fn hot(&self) -> Option<&Arc<HotCache>> {
        self.hot.as_ref()
    }

    /// Makes `networks` the ones whose routes may be learnt, and forgets what has been.
    pub fn set_allowed(&mut self, networks: &[IpNet]) {
        let old: Vec<_> = self.allowed.keys().flatten().collect();
        // A network that cannot be added is merely left to the socket.
        old.iter().for_each(|key| drop(self.allowed.remove(key)));
        for network in networks {
            let prefix_len = 128 - u32::from(network.max_prefix_len() - network.prefix_len());
            let _ = self.allowed.insert(&Key::new(prefix_len, mapped(network.addr())), 0, 0);
        }
        self.shared.forget_routes();
    }

    pub fn register(&mut self, queue: u32, socket: &XdpSocket) -> Result<(), Error> {
        self.shared.credits[queue as usize].granted.set(socket.granted());
        let registered = self.sockets.set(queue, socket.as_fd().as_raw_fd(), 0);
        registered.doing("register an AF_XDP socket", KERNEL_REMEDY)
    }

    /// Makes `addresses` the ones that count as this host's.
    pub fn set_addresses(&mut self, addresses: &[IpAddr]) -> Result<(), Error> {
        const ACTION: &str = "tell the eBPF programs this host's addresses";
        let wanted: HashSet<Address> = addresses.iter().copied().map(mapped).collect();
        let known: HashSet<Address> =
            self.addresses.keys().flatten().map(|key| key.data()).collect();
        for gone in known.difference(&wanted) {
            self.addresses.remove(&Key::new(128, *gone)).doing(ACTION, KERNEL_REMEDY)?;
        }
        for new in wanted.difference(&known) {
            self.addresses
                .insert(&Key::new(128, *new), 0, 0)
                .doing(ACTION, "keep to 4,096 addresses")?;
        }
        Ok(())
    }

    pub fn add_counters(&self, total: &mut Counters) {
        for &stage in Stage::ALL {
            for &reason in Reason::ALL {
                if let Ok(per_cpu) = self.counters.get(&(reason.index(stage) as u32), 0) {
                    total.add(stage, reason, per_cpu.iter().sum());
                }
            }
        }
    }

    pub(crate) fn flush_log(&mut self) {
        if let Some(logger) = &mut self.logger {
            logger.flush();
        }
    }
}

/// The programs' [`Shared`] value, mapped into this process.
pub struct SharedMap(Mapping);

impl SharedMap {
    pub fn mirror(&self, verdicts: Verdicts<'_>) {
        for (mirrored, &word) in self.trusted.iter().zip(verdicts.trusted.words()) {
            mirrored.set(word);
        }
        self.dialects.set(verdicts.dialects.0.into());
    }

    /// Sends every client's next query through the socket.
    pub fn forget_routes(&self) {
        self.route_generation.set(self.route_generation.get() + 1);
    }

    /// Lets the programs rely on the daemon for `lifetime` from now.
    pub fn beat(&self, lifetime: Duration) {
        self.heartbeat_until.set((monotonic_now() + lifetime).as_nanos() as u64);
    }
}

impl Deref for SharedMap {
    type Target = Shared;

    #[inline]
    fn deref(&self) -> &Shared {
        // SAFETY: the mapping is page-aligned and lives as long as `self`. `Shared` is valid for
        // any bytes, and the kernel side writes only its atomics.
        unsafe { &*self.0.at(0, 1) }
    }
}

/// The clock that the programs read.
pub fn monotonic_now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map_or(Duration::ZERO, Duration::from)
}

fn map_array(ebpf: &Ebpf, name: &str, len: usize) -> Result<Mapping, Error> {
    let Some(Map::Array(array)) = ebpf.map(name) else { return Err(stale(name)) };
    Mapping::shared(array.fd().as_fd(), 0, len)
        .doing(format!("map {name} into memory"), KERNEL_REMEDY)
}

fn mapped(address: IpAddr) -> Address {
    match address {
        IpAddr::V4(ipv4) => ipv4.to_ipv6_mapped().octets(),
        IpAddr::V6(ipv6) => ipv6.octets(),
    }
}

fn take_map<T: TryFrom<Map>>(ebpf: &mut Ebpf, name: &str) -> Result<T, Error> {
    ebpf.take_map(name).and_then(|map| map.try_into().ok()).ok_or_else(|| stale(name))
}

fn loaded(name: &str, result: Result<(), ProgramError>) -> Result<(), Error> {
    match result {
        Err(ProgramError::AlreadyLoaded) => Ok(()),
        result => result.doing(format!("load the eBPF program {name}"), KERNEL_REMEDY),
    }
}

fn stale(name: &str) -> Error {
    Error::System {
        action: "load the eBPF object".into(),
        cause: format!("its {name} does not match this build"),
        remedy: "run `cargo xtask build-ebpf`",
    }
}
