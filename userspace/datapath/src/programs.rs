//! The embedded eBPF object, loaded once for each interface, and its maps.

use std::net::IpAddr;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use aya::maps::lpm_trie::LpmTrie;
use aya::maps::{Map, MapData, PerCpuArray, XskMap};
use aya::programs::{ProgramError, SchedClassifier, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use ipnet::IpNet;
use rootsentry_common::hot::Slot;
use rootsentry_common::internal::Miss;
use rootsentry_common::internal::maps::ArrivalNote;
use rootsentry_common::maps::{Address, Host, MAX_ADDRESSES, NO_CLIENT, Shared};
use rootsentry_common::{Dialects, Reason, Stage, TagSet, rate, stream};

use crate::arrivals::{ArrivalTable, Rates};
use crate::attach::program_names;
use crate::clients::client_buckets;
use crate::error::{Doing, Error};
use crate::host_tables::HostTables;
use crate::learner::Learner;
use crate::mapping::Mapping;
use crate::routing::Rerouted;
use crate::{Counters, HotCache, Options, XdpSocket, clock, monotonic_now, tries};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../xdp-prog/objects/datapath.o");

const KERNEL_REMEDY: &str =
    "it needs Linux 5.15 or later, built with BPF_SYSCALL, XDP_SOCKETS and NET_CLS_BPF";

/// Room for some 500 responses that wait for a worker.
const SAMPLES_LEN: u32 = 256 << 10;
const MAX_LEFT_ALONE: u32 = 32_768;

/// What the sentinel's verdicts depend on.
#[derive(Clone, Copy, Debug)]
pub struct Verdicts<'a> {
    pub dialects: Dialects,
    pub trusted: &'a TagSet,
}

/// What is fixed when the programs are loaded.
#[derive(Clone, Copy)]
pub(crate) struct Loading {
    pub(crate) port: u16,
    pub(crate) is_serving: bool,
    /// The cache's entries. Zero turns it off.
    pub(crate) kernel_cache: u32,
    pub(crate) clients: u32,
    pub(crate) debug: bool,
    /// Whether packets have no Ethernet header.
    pub(crate) raw_ip: bool,
    pub(crate) follows_tcp: bool,
}

impl Loading {
    pub(crate) fn new(port: u16, kernel_cache: Option<u32>, debug: bool) -> Self {
        let (is_serving, kernel_cache) = (kernel_cache.is_some(), kernel_cache.unwrap_or(0));
        let (clients, follows_tcp) = (131_072, !is_serving);
        Self { port, is_serving, kernel_cache, clients, debug, raw_ip: false, follows_tcp }
    }
}

/// One loaded copy of the programs and maps.
pub struct Programs {
    ebpf: Ebpf,
    pub(crate) tables: HostTables,
    shared: Arc<SharedMap>,
    host: Mapping,
    hot: Option<Arc<HotCache>>,
    arrivals: Option<Arc<ArrivalTable>>,
    rerouted: LpmTrie<MapData, Address, u64>,
    allowed: LpmTrie<MapData, Address, u8>,
    vouched: LpmTrie<MapData, Address, u8>,
    /// Until a worker takes it.
    learner: Option<Learner>,
    sockets: XskMap<MapData>,
    addresses: LpmTrie<MapData, Address, u8>,
    counters: PerCpuArray<MapData, u64>,
    logger: Option<EbpfLogger<&'static dyn log::Log>>,
}

impl Programs {
    /// `kernel_cache` is `None` for the filter, and otherwise the cache's entries.
    pub fn load(port: u16, kernel_cache: Option<u32>, debug: bool) -> Result<Self, Error> {
        Self::load_as(Loading::new(port, kernel_cache, debug), None)
    }

    /// The filter's programs, with a small in-kernel cache.
    pub fn load_with_filter_cache(port: u16) -> Result<Self, Error> {
        Self::load_as(Loading { kernel_cache: 1024, ..Loading::new(port, None, false) }, None)
    }

    /// Has the kernel verify the programs of the interface's own hooks. If it takes them only
    /// without their part for TCP, this also returns why.
    pub(crate) fn load_verified(
        loading: Loading,
        rates: Option<&Arc<Rates>>,
    ) -> Result<(Self, Option<Error>), Error> {
        let verified = |loading: Loading| {
            let mut programs = Self::load_as(loading, rates)?;
            let (xdp, tc) = program_names(loading.is_serving);
            programs.xdp(xdp)?;
            tc.iter().try_for_each(|name| programs.classifier(name).map(drop))?;
            Ok(programs)
        };
        match verified(loading) {
            Err(error) if loading.follows_tcp => {
                Ok((verified(Loading { follows_tcp: false, ..loading })?, Some(error)))
            }
            outcome => Ok((outcome?, None)),
        }
    }

    /// `rates` is another interface's table, which this one is to charge too.
    fn load_as(loading: Loading, rates: Option<&Arc<Rates>>) -> Result<Self, Error> {
        let Loading { port, is_serving, kernel_cache, clients, debug, raw_ip, follows_tcp } =
            loading;
        let (link_header_len, follows_tcp) =
            (if raw_ip { 0_u8 } else { 14 }, u8::from(follows_tcp));
        let has_filter_cache = !is_serving && kernel_cache > 0;
        let filter_cache = u8::from(has_filter_cache);
        let buckets = if is_serving || has_filter_cache { client_buckets(clients) } else { 1 };
        let exchanges = if has_filter_cache { ArrivalTable::LEN as u32 } else { 1 };
        // At level zero the verifier drops the logging code.
        let level: u8 = if debug { u8::MAX } else { 0 };
        let slots = kernel_cache.next_power_of_two().max(2);
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("HOT", slots)
            .map_max_entries("CLIENTS", buckets)
            .map_max_entries("ASKED", exchanges)
            .map_max_entries("ANSWERED", exchanges)
            .map_max_entries("SAMPLES", if has_filter_cache { SAMPLES_LEN } else { 4096 })
            .map_max_entries("ARRIVALS", if is_serving { ArrivalTable::LEN as u32 } else { 1 })
            .map_max_entries("RATES", if is_serving { rate::SLOTS as u32 } else { 1 })
            .map_max_entries("CONNECTIONS", if is_serving { 1 } else { stream::BUCKETS as u32 })
            .map_max_entries("LEFT_ALONE", if is_serving { 1 } else { MAX_LEFT_ALONE })
            .override_global("PORT", &port, true)
            .override_global("LINK_HEADER_LEN", &link_header_len, true)
            .override_global("FILTER_CACHE", &filter_cache, true)
            .override_global("FOLLOW_TCP", &follows_tcp, false)
            .override_global(aya_log::LEVEL, &level, true)
            .load(OBJECT)
            .doing("create the eBPF maps", KERNEL_REMEDY)?;
        let logger = debug.then(|| EbpfLogger::init(&mut ebpf)).transpose();
        let logger = logger.doing("start the eBPF log", KERNEL_REMEDY)?;
        let hot =
            (kernel_cache > 0).then(|| map_array(&ebpf, "HOT", slots as usize * size_of::<Slot>()));
        let hot = hot.transpose()?.map(|mapping| Arc::new(HotCache::new(mapping, slots as usize)));
        let learner = match hot.clone().filter(|_| has_filter_cache) {
            Some(hot) => Some(Learner::new(take_map(&mut ebpf, "SAMPLES")?, hot)),
            None => None,
        };
        let seed = rates.map_or_else(|| fastrand::u64(..), |rates| rates.seed);
        let arrivals = is_serving.then(|| {
            Ok::<_, Error>(Arc::new(ArrivalTable {
                mapping: map_array(
                    &ebpf,
                    "ARRIVALS",
                    ArrivalTable::LEN * size_of::<ArrivalNote>(),
                )?,
                host: map_array(&ebpf, "HOST", size_of::<Host>())?,
                rates: Rates::share(&ebpf, rates, seed)?,
            }))
        });
        let mut programs = Self {
            arrivals: arrivals.transpose()?,
            tables: HostTables::take(&mut ebpf)?,
            host: map_array(&ebpf, "HOST", size_of::<Host>())?,
            rerouted: take_map(&mut ebpf, "REROUTED")?,
            shared: Arc::new(SharedMap(map_array(&ebpf, "SHARED", size_of::<Shared>())?)),
            hot,
            learner,
            vouched: take_map(&mut ebpf, "VOUCHED")?,
            allowed: take_map(&mut ebpf, "ALLOWED")?,
            sockets: take_map(&mut ebpf, "SOCKETS")?,
            addresses: take_map(&mut ebpf, "ADDRESSES")?,
            counters: take_map(&mut ebpf, "COUNTERS")?,
            ebpf,
            logger,
        };
        programs.host().token_seed.set(seed);
        programs.host().client_mask.set(u64::from(buckets) - 1);
        programs.host().proving_state.set(rootsentry_common::arrival::ARRIVED);
        clock::synchronise(|| programs.kernel_time())?;
        Ok(programs)
    }

    fn kernel_time(&mut self) -> Result<u64, Error> {
        let options = TestRunOptions { data_in: Some(&[0; 64]), ..Default::default() };
        let outcome = self.classifier("rootsentry_now")?.test_run(options);
        outcome.doing("read the eBPF programs' clock", KERNEL_REMEDY)?;
        Ok(self.host().clock.get())
    }

    pub(crate) fn host(&self) -> &Host {
        // SAFETY: the mapping is page-aligned and lives as long as `self`. `Host` is valid for any
        // bytes, and has only atomics.
        unsafe { &*self.host.at(0, 1) }
    }

    pub(crate) fn arrivals(&self) -> Option<&Arc<ArrivalTable>> {
        self.arrivals.as_ref()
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

    pub(crate) fn take_learner(&mut self) -> Option<Learner> {
        self.learner.take()
    }

    /// Makes `networks` the ones whose routes may be learnt, and forgets what has been.
    pub fn set_allowed(&mut self, networks: &[IpNet]) {
        tries::set_members(&mut self.allowed, networks);
        self.shared.forget_routes();
    }

    /// Makes `networks` the ones that are answered with no route learnt, in frames sent to `mac`.
    pub(crate) fn set_vouched(&mut self, networks: &[IpNet], mac: [u8; 6]) {
        self.host().vouched_mac.set(0);
        tries::set_members(&mut self.vouched, networks);
        if !networks.is_empty() {
            self.host().vouched_mac.set(mac_word(mac));
        }
    }

    pub(crate) fn set_protection(&self, options: &Options) {
        let bits = options.answered_options.iter().flat_map(|&code| 1_u64.checked_shl(code.into()));
        self.host().answered_options.set(bits.fold(0, |all, bit| all | bit));
        self.host().rate_interval.set(options.rate_limit.map_or(0, rate::interval));
    }

    pub(crate) fn move_vouched(&self, mac: [u8; 6]) {
        if self.host().vouched_mac.get() != 0 {
            self.host().vouched_mac.set(mac_word(mac));
        }
    }

    pub fn register(&mut self, queue: u32, socket: &XdpSocket) -> Result<(), Error> {
        self.shared.credits[queue as usize].granted.set(socket.granted());
        let registered = self.sockets.set(queue, socket.as_fd().as_raw_fd(), 0);
        registered.doing("register an AF_XDP socket", KERNEL_REMEDY)
    }

    /// Makes `addresses` the ones that count as this host's.
    pub fn set_addresses(&mut self, addresses: &[IpAddr]) -> Result<(), Error> {
        self.set_networks(&addresses.iter().copied().map(IpNet::from).collect::<Vec<_>>(), &[])
    }

    /// No client has an address in `others`. They are left out if there is no room.
    pub(crate) fn set_networks(&mut self, ours: &[IpNet], others: &[IpNet]) -> Result<(), Error> {
        // The map holds the old and the new for a moment.
        let room = (MAX_ADDRESSES / 2).saturating_sub(ours.len());
        let others = others.iter().filter(|&other| !ours.iter().any(|own| own.contains(other)));
        let others = others.take(room).map(|&network| (network, NO_CLIENT));
        let entries = ours.iter().map(|&network| (network, 0)).chain(others);
        tries::replace(&mut self.addresses, entries).doing(
            "tell the eBPF programs this host's addresses",
            "keep to 4,096 addresses, or gather them in `local` routes",
        )
    }

    /// Returns false if the programs could not be told.
    pub(crate) fn set_rerouted(&mut self, rerouted: &Rerouted) -> bool {
        let entries = rerouted.networks.iter().map(|(&network, &change)| (network, change));
        let is_told = tries::replace(&mut self.rerouted, entries).is_ok();
        self.host().route_changes.set(rerouted.changes);
        is_told
    }

    pub fn add_counters(&self, total: &mut Counters) {
        for &stage in Stage::ALL {
            for &reason in Reason::ALL {
                total.add(stage, reason, self.counter(stage, reason));
            }
        }
    }

    pub(crate) fn counter(&self, stage: Stage, reason: Reason) -> u64 {
        self.counter_at(reason.index(stage))
    }

    pub(crate) fn misses(&self, miss: Miss) -> u64 {
        self.counter_at(miss.index())
    }

    fn counter_at(&self, index: usize) -> u64 {
        self.counters.get(&(index as u32), 0).map_or(0, |each| each.iter().sum())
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

pub(crate) fn map_array(ebpf: &Ebpf, name: &str, len: usize) -> Result<Mapping, Error> {
    Mapping::shared(array(ebpf, name)?, 0, len)
        .doing(format!("map {name} into memory"), KERNEL_REMEDY)
}

pub(crate) fn array<'a>(ebpf: &'a Ebpf, name: &str) -> Result<BorrowedFd<'a>, Error> {
    let Some(Map::Array(array)) = ebpf.map(name) else { return Err(stale(name)) };
    Ok(array.fd().as_fd())
}

fn mac_word([a, b, c, d, e, f]: [u8; 6]) -> u64 {
    u64::from_ne_bytes([a, b, c, d, e, f, 0, 0])
}

pub(crate) fn take_map<T: TryFrom<Map>>(ebpf: &mut Ebpf, name: &str) -> Result<T, Error> {
    ebpf.take_map(name).and_then(|map| map.try_into().ok()).ok_or_else(|| stale(name))
}

fn loaded(name: &str, result: Result<(), ProgramError>) -> Result<(), Error> {
    match result {
        Err(ProgramError::AlreadyLoaded) => Ok(()),
        Err(ProgramError::LoadError { verifier_log, io_error })
            if let Some(objection) = objection(&verifier_log.to_string()) =>
        {
            tracing::debug!("{io_error}: {verifier_log}");
            Err(Error::System {
                action: format!("load the eBPF program {name}"),
                cause: format!("this kernel's verifier rejects it ({objection})"),
                remedy: "use Linux 6.1 or later, and if you do, report this with `uname -r`",
            })
        }
        result => result.doing(format!("load the eBPF program {name}"), KERNEL_REMEDY),
    }
}

/// The last line of the verifier's log before its statistics.
fn objection(log: &str) -> Option<String> {
    let is_statistic = |line: &&str| {
        line.is_empty()
            || ["processed ", "verification time", "stack depth", "subprog "]
                .iter()
                .any(|start| line.starts_with(start))
    };
    log.lines().rev().find(|line| !is_statistic(line)).map(str::to_owned)
}

fn stale(name: &str) -> Error {
    Error::System {
        action: "load the eBPF object".into(),
        cause: format!("its {name} does not match this build"),
        remedy: "run `cargo xtask build-ebpf`",
    }
}
