//! Attaches the programs to one interface, and keeps them there. Dropping an attachment undoes
//! all of it.

use std::sync::Arc;
use std::time::Instant;

use aya::programs::{TcAttachType, XdpMode};
use ipnet::IpNet;
use netlink_packet_route::link::InfoKind;
use rootsentry_common::maps::MAX_QUEUES;
use rootsentry_common::{Reason, Stage};

use crate::arrivals::Rates;
use crate::clients::intersection;
use crate::delivery::Delivery;
use crate::error::{Doing, Error, os_error};
use crate::left_out::LeftOut;
use crate::link::{Framing, Link};
use crate::programs::Loading;
use crate::tc::{self, Hooked};
use crate::veth::PrivateVeth;
use crate::xsk::{self, Transfer};
use crate::{Config, Duty, InterfaceStatus, Mode, Options, Programs, XdpSocket, ethtool, fitness};

/// Frames that can wait for a worker. The filter's are few, so that they stay in the CPU's cache:
/// its kernel program takes over when the ring is full. The resolver's must last through a whole
/// time slice of the kernel's receive work.
const FILTER_DEPTH: u32 = 256;
const SERVE_DEPTH: u32 = 3584;
/// Reviews in a row at which frames were missing, before the way to the workers counts as broken.
const MAX_LOSSES: u32 = 2;

pub(crate) struct Attachment {
    // Fields drop in this order: the programs detach before the veth that they lead to goes.
    pub(crate) programs: Programs,
    veth: Option<PrivateVeth>,
    pub(crate) link: Link,
    pub(crate) status: InterfaceStatus,
    pub(crate) delivery: Arc<Delivery>,
    /// The queues that a socket can send on. The kernel takes no frame from one on any other.
    pub(crate) sending_queues: u32,
    /// Each interface that has an XDP program of ours, with the program's ID.
    xdp: Vec<(Link, u32)>,
    tc: Vec<Hooked>,
    fallbacks: Vec<String>,
    /// Why XDP must send nothing here.
    unsafe_xdp_tx: Option<String>,
    /// Whether XDP is to answer here, as it is for `serve` and for the filter's cache.
    is_answering: bool,
    rewrite_in_kernel: bool,
    left_out: LeftOut,
    losses: u32,
    ring_full: u64,
}

impl Attachment {
    /// Returns the attachment and its sockets, by queue. Packets pass untouched until the first
    /// heartbeat.
    pub(crate) fn new(
        link: Link,
        config: &Config,
        options: &Options,
        duty: &Duty,
        rates: Option<&Arc<Rates>>,
    ) -> Result<(Self, Vec<XdpSocket>), Error> {
        let is_serving = matches!(duty, Duty::Serve(_));
        let (hook, other_hook) = tc::choose(&link, tc::sides(is_serving), config.tc_hook)?;
        let wants_cache = !is_serving && options.filter_cache;
        let no_cache = fitness::no_filter_cache(&link).filter(|_| wants_cache);
        let caches = wants_cache && no_cache.is_none();
        let (programs, no_tcp) = load(
            &link,
            Loading {
                port: config.port,
                is_serving,
                kernel_cache: if is_serving || caches { config.kernel_cache } else { 0 },
                clients: options.clients,
                debug: config.debug,
                raw_ip: link.framing == Framing::RawIp,
                follows_tcp: !is_serving,
            },
            rates,
        )?;
        let status = InterfaceStatus {
            name: link.name.clone(),
            datapath: Mode::Socket,
            tc_hook: Some(hook),
            queues: 0,
            kernel_cache: false,
        };
        let mut this = Self {
            programs,
            veth: None,
            link: link.clone(),
            status,
            delivery: Arc::default(),
            // Before XDP, since those that virtio_net adds for it are closed to sockets.
            sending_queues: ethtool::sending_channels(link.index)
                .filter(|_| is_serving)
                .unwrap_or(u32::MAX),
            xdp: Vec::new(),
            tc: Vec::new(),
            fallbacks: other_hook.into_iter().chain(no_tcp).chain(no_cache).collect(),
            unsafe_xdp_tx: None,
            is_answering: is_serving || wants_cache,
            rewrite_in_kernel: options.rewrite_in_kernel,
            left_out: LeftOut::default(),
            losses: 0,
            ring_full: 0,
        };
        let (xdp_name, tc_names) = program_names(is_serving);
        if link.framing != Framing::RawIp {
            // An interface has one XDP hook, so from here on no other daemon is at work on it.
            let generic = fitness::must_be_generic(&link, is_serving || caches);
            this.status.datapath = this.attach_xdp(xdp_name, &link, generic)?;
        }
        // virtio_net adds queues for XDP, if it has any to spare.
        this.link = Link::find(&link.name)?;
        if this.status.datapath == Mode::XdpNative && this.link.queues == link.queues {
            this.unsafe_xdp_tx = fitness::unsafe_xdp_tx(&link);
        }
        let queues = this.link.queues.min(MAX_QUEUES as u32);
        let sockets = if is_serving {
            this.bind_to_nic(queues)?
        } else {
            let queues = queues.min(config.workers.get().min(MAX_QUEUES) as u32);
            this.lead_through(PrivateVeth::create(&link, queues)?, hook)?
        };
        for socket in sockets.iter().filter(|_| config.busy_poll) {
            socket.prefer_busy_polling().doing("turn on busy polling", "leave out --busy-poll")?;
        }
        this.status.queues = sockets.len() as u32;
        let shared = this.programs.shared();
        shared.interface.set(link.index.into());
        let (interface, is_generic) =
            (this.programs.tables.interface(), this.status.datapath == Mode::XdpGeneric);
        shared.checksums_may_be_offloaded.set((link.kind == Some(InfoKind::Veth)).into());
        interface.is_generic.set(is_generic.into());
        // A tap's native XDP is the generic kind for what its program writes in one piece.
        interface.joins_before_xdp.set((is_generic || link.kind == Some(InfoKind::Tun)).into());
        this.programs.tables.follow_hop_limits(&link.name);
        shared.accepting.set(1);
        this.choose_rewriter();
        tc::remove_stale(&link);
        for (name, &side) in tc_names.iter().zip(tc::sides(is_serving)) {
            this.tc.push(Hooked::new(&mut this.programs, name, &link, side, hook)?);
        }
        this.review_kernel_cache();
        Ok((this, sockets))
    }

    /// Attaches by a BPF link, which cannot replace another program and ends with this process.
    /// `generic` says why native mode is not to be tried.
    fn attach_xdp(
        &mut self,
        name: &str,
        link: &Link,
        generic: Option<String>,
    ) -> Result<Mode, Error> {
        let program = self.programs.xdp(name)?;
        let id = program.info().doing(format!("identify {name}"), "see `dmesg`")?.id();
        self.xdp.push((link.clone(), id));
        let cause = match generic {
            Some(cause) => cause,
            None => match program.attach_to_if_index(link.index, XdpMode::Driver) {
                Ok(_) => return Ok(Mode::XdpNative),
                Err(error) => why_refused(link, error),
            },
        };
        let attached = program.attach_to_if_index(link.index, XdpMode::Skb);
        let remedy = match attached.as_ref().err().and_then(|error| os_error(error)) {
            Some(libc::EEXIST) => {
                "the bridge or bond above it has an XDP program; attach to that instead, or stop \
                 the program's owner"
            }
            _ => "see whether `ip link` shows an XDP program",
        };
        attached.doing(format!("attach to {}", link.name), remedy)?;
        // Loopback has no faster mode.
        if link.framing == Framing::Ethernet {
            self.fallbacks.push(fitness::generic_mode(link, &cause));
        }
        Ok(Mode::XdpGeneric)
    }

    fn bind_to_nic(&mut self, queues: u32) -> Result<Vec<XdpSocket>, Error> {
        let is_native = self.status.datapath == Mode::XdpNative;
        self.fallbacks.extend(fitness::no_zero_copy(&self.link).filter(|_| is_native));
        let transfer = if is_native { Transfer::best_for(&self.link) } else { Transfer::Copy };
        bind_sockets(&mut self.programs, &self.link, queues, SERVE_DEPTH, transfer)
    }

    /// Sets up the filter's way to its workers and back.
    fn lead_through(
        &mut self,
        veth: PrivateVeth,
        hook: crate::TcHook,
    ) -> Result<Vec<XdpSocket>, Error> {
        let (host_end, worker_end) = (veth.host_end.clone(), veth.worker_end.clone());
        self.veth = Some(veth);
        self.programs.shared().host_end.set(host_end.index.into());
        self.programs.shared().worker_end.set(worker_end.index.into());
        self.attach_xdp("rootsentry_xsk", &worker_end, None)?;
        for end in [&host_end, &worker_end] {
            let side = TcAttachType::Ingress;
            self.tc.push(Hooked::new(&mut self.programs, "rootsentry_back", end, side, hook)?);
        }
        bind_sockets(
            &mut self.programs,
            &worker_end,
            worker_end.queues,
            FILTER_DEPTH,
            Transfer::Copy,
        )
    }

    /// A frame that a worker sent on loopback would lack its route, and be dropped as martian. One
    /// with no Ethernet header cannot cross the veth at all.
    fn choose_rewriter(&self) {
        let in_kernel =
            self.rewrite_in_kernel || self.link.framing != Framing::Ethernet || self.losses > 0;
        self.programs.shared().rewrite_in_kernel.set(in_kernel.into());
    }

    /// Puts in force those of the options that need no new programs.
    pub(crate) fn apply(&mut self, options: &Options, allow: &[IpNet]) {
        self.rewrite_in_kernel = options.rewrite_in_kernel;
        self.choose_rewriter();
        self.programs.set_protection(options);
        self.programs.set_vouched(&intersection(&options.vouched, allow), self.link.mac);
    }

    pub(crate) fn review_clients(&mut self, now: Instant) {
        self.left_out.review(&self.programs, now);
        self.programs.tables.follow_hop_limits(&self.link.name);
    }

    /// Whether it keeps a table of the clients whom XDP or the workers may answer.
    pub(crate) fn has_fast_paths(&self) -> bool {
        self.programs.arrivals().is_some() || self.programs.hot().is_some()
    }

    /// Follows a change that needs no new attachment.
    pub(crate) fn follow_mac(&mut self, link: &Link) {
        if link.index == self.link.index && link.mac != self.link.mac {
            self.link.mac = link.mac;
            self.programs.move_vouched(link.mac);
        }
    }

    /// Whether this is attached to `link` in the way that a new attachment would be.
    pub(crate) fn still_fits(&self, link: &Link) -> bool {
        let shape = |link: &Link| {
            let for_answering = (link.is_narrow(), link.has_ports, xsk::zero_copy_holds(link.mtu));
            // Generic mode may have been for the sake of the MTU.
            let mtu = (self.status.datapath == Mode::XdpGeneric).then_some(link.mtu);
            (
                link.name.clone(),
                link.index,
                link.queues,
                mtu,
                self.is_answering.then_some(for_answering),
            )
        };
        shape(link) == shape(&self.link)
    }

    /// What another tool has done that only attaching anew can mend.
    pub(crate) fn damage(&self) -> Option<String> {
        if self.veth.as_ref().is_some_and(|veth| !veth.is_intact()) {
            return Some("the private veth was removed or taken down".into());
        }
        let is_gone = |(link, id): &&(Link, u32)| {
            Link::find(&link.name).is_ok_and(|now| now.xdp_program != Some(*id))
        };
        let (link, _) = self.xdp.iter().find(is_gone)?;
        Some(format!("our XDP program was removed from {}", link.name))
    }

    /// Puts each tc program that is no longer first on its hook back there. Returns what had
    /// happened, if anything, and whether it is mended.
    pub(crate) fn restore_tc(&mut self) -> Option<(String, bool)> {
        let displaced: Vec<_> = self.tc.iter_mut().filter(|hooked| !hooked.is_first()).collect();
        let Hooked { name, link, .. } = displaced.first()?;
        let event = format!("our tc program {name} was removed or displaced on {}", link.name);
        // No query may get an AD bit that nothing is there to clear.
        self.programs.shared().accepting.set(0);
        let mut restore =
            |hooked: &mut Hooked| hooked.attach(&mut self.programs).is_ok() && hooked.is_first();
        let is_mended = displaced.into_iter().all(&mut restore);
        self.programs.shared().accepting.set(is_mended.into());
        Some((event, is_mended))
    }

    /// Is called once a review. Returns false if frames do not reach the workers.
    pub(crate) fn review_delivery(&mut self) -> bool {
        // A full ring turns a canary away too, and shows that frames get as far as the ring.
        let ring_full = self.programs.counter(Stage::Egress, Reason::RingFull);
        let was_full = std::mem::replace(&mut self.ring_full, ring_full) != ring_full;
        self.losses = if self.delivery.review() && !was_full { self.losses + 1 } else { 0 };
        self.choose_rewriter();
        self.losses < MAX_LOSSES
    }

    /// Lets the in-kernel cache answer for as long as its replies can arrive.
    pub(crate) fn review_kernel_cache(&mut self) {
        let is_deliverable = |_: &_| {
            self.status.datapath == Mode::XdpGeneric
                || self.unsafe_xdp_tx.is_none() && self.link.delivers_xdp_tx()
        };
        let mask = self.programs.hot().filter(is_deliverable).map_or(0, |hot| hot.mask());
        self.programs.shared().cache_mask.set(mask);
        self.status.kernel_cache = mask != 0;
    }

    /// A line for each way in which this is slower, or does less, than was asked for.
    pub(crate) fn fallbacks(&self) -> impl Iterator<Item = String> {
        let lacks_cache = self.programs.hot().is_some() && !self.status.kernel_cache;
        let why =
            || self.unsafe_xdp_tx.clone().unwrap_or_else(|| fitness::no_kernel_cache(&self.link));
        let cache = lacks_cache.then(why);
        let left_out = self.left_out.warnings(&self.link.name, self.programs.host());
        let is_behind_nat = self.programs.tables.interface().is_behind_nat.get() != 0;
        let nat = is_behind_nat.then(|| fitness::behind_nat(&self.link, self.has_fast_paths()));
        self.fallbacks.iter().cloned().chain(cache).chain(nat).chain(left_out)
    }
}

/// The XDP program, and the tc program for each of [`tc::sides`].
pub(crate) fn program_names(is_serving: bool) -> (&'static str, &'static [&'static str]) {
    if is_serving {
        ("rootsentry_srv", &["rootsentry_lrn"])
    } else {
        ("rootsentry_in", &["rootsentry_out", "rootsentry_tin"])
    }
}

/// Returns the programs, and a warning if the kernel takes them only without TCP.
fn load(
    link: &Link,
    loading: Loading,
    rates: Option<&Arc<Rates>>,
) -> Result<(Programs, Option<String>), Error> {
    let (programs, refusal) = Programs::load_verified(loading, rates)?;
    Ok((
        programs,
        refusal.map(|error| {
            format!(
                "TCP is not filtered on {}, nor all of a packet's joined datagrams: {error}",
                link.name
            )
        }),
    ))
}

fn why_refused(link: &Link, error: aya::programs::ProgramError) -> String {
    fitness::why_not_native(link).unwrap_or_else(|| match os_error(&error) {
        Some(libc::EOPNOTSUPP) if link.mtu <= 1500 => fitness::no_native_driver(),
        _ => format!(
            "its driver refused native XDP at an MTU of {} ({}); `dmesg` may say more",
            link.mtu,
            crate::error::cause(&error)
        ),
    })
}

fn bind_sockets(
    programs: &mut Programs,
    link: &Link,
    queues: u32,
    depth: u32,
    mut transfer: Transfer,
) -> Result<Vec<XdpSocket>, Error> {
    let bind = |queue| {
        let socket = XdpSocket::bind_or_copy(link.index, queue, depth, &mut transfer);
        let remedy = match socket.as_ref().err().and_then(std::io::Error::raw_os_error) {
            Some(libc::ENOBUFS) => "grant CAP_IPC_LOCK, or allow 8 MiB of locked memory a queue",
            Some(libc::EBUSY) => "stop the program that has an AF_XDP socket there",
            _ => XdpSocket::REMEDY,
        };
        let socket = socket.doing(format!("open an AF_XDP socket on {}", link.name), remedy)?;
        programs.register(queue, &socket)?;
        Ok(socket)
    };
    (0..queues).map(bind).collect()
}
