//! Attaches the programs to one interface. Dropping an attachment undoes all of it.

use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{LinkOrder, TcAttachType, XdpMode};
use rootsentry_common::maps::MAX_QUEUES;

use crate::error::{Doing, Error};
use crate::link::{Link, PrivateVeth};
use crate::{Config, Duty, InterfaceStatus, Mode, Programs, TcHook, XdpSocket};

/// Frames that can wait for a worker. The filter's are few, so that they stay in the CPU's cache:
/// its kernel program takes over when the ring is full. The resolver's must last through a whole
/// time slice of the kernel's receive work.
const FILTER_DEPTH: u32 = 256;
const SERVE_DEPTH: u32 = 3584;

pub(crate) struct Attachment {
    // Fields drop in this order: the programs detach before the veth that they lead to goes.
    pub(crate) programs: Programs,
    veth: Option<PrivateVeth>,
    pub(crate) link: Link,
    pub(crate) status: InterfaceStatus,
}

impl Attachment {
    /// Returns the attachment and its sockets, by queue. Packets pass untouched until the first
    /// heartbeat.
    pub(crate) fn new(
        link: Link,
        config: &Config,
        duty: &Duty,
    ) -> Result<(Self, Vec<XdpSocket>), Error> {
        let is_serving = matches!(duty, Duty::Serve(_));
        link.check_attachable(is_serving)?;
        let mut programs =
            Programs::load(config.port, is_serving.then_some(config.kernel_cache), config.debug)?;
        let (ingress, egress) = program_names(is_serving);
        // An interface has one XDP hook, so from here on no other daemon is at work on it.
        let datapath = attach_xdp(&mut programs, ingress, &link)?;
        let queues = link.queues.min(MAX_QUEUES as u32);
        let (veth, sockets) = if is_serving {
            (None, bind_sockets(&mut programs, &link, queues, SERVE_DEPTH)?)
        } else {
            let veth = PrivateVeth::create(
                &link,
                queues.min(config.workers.get().min(MAX_QUEUES) as u32),
            )?;
            let sockets = lead_through(&veth, &mut programs, config)?;
            (Some(veth), sockets)
        };
        for socket in sockets.iter().filter(|_| config.busy_poll) {
            socket.prefer_busy_polling().doing("turn on busy polling", "leave out --busy-poll")?;
        }
        let shared = programs.shared();
        shared.interface.set(link.index.into());
        // A frame that a worker sent on loopback would lack its route, and be dropped as martian.
        shared.rewrite_in_kernel.set(link.loopback.into());
        shared.checksums_may_be_offloaded.set(link.veth.into());
        shared.accepting.set(1);
        let tc_hook =
            Some(attach_tc(&mut programs, egress, &link, TcAttachType::Egress, config.tc_hook)?);

        let status = InterfaceStatus {
            name: link.name.clone(),
            datapath,
            tc_hook,
            queues: sockets.len() as u32,
            kernel_cache: false,
        };
        let mut attachment = Self { programs, veth, link, status };
        attachment.review_kernel_cache();
        if attachment.programs.hot().is_some() && !attachment.status.kernel_cache {
            tracing::warn!(
                "the in-kernel cache is off on {}, whose veth peer may drop what XDP sends; \
                 switch GRO on while the peer is up, with `ethtool -K PEER gro on` (Linux 6.3 or later)",
                attachment.link.name
            );
        }
        Ok((attachment, sockets))
    }

    /// Whether this is still attached to `link`, in the way that a new attachment would be.
    pub(crate) fn still_fits(&self, link: &Link) -> bool {
        let shape = |link: &Link| (link.index, link.queues, link.narrow);
        shape(link) == shape(&self.link)
            && link.xdp_program.is_some()
            && self.veth.as_ref().is_none_or(PrivateVeth::is_intact)
    }

    /// Lets the in-kernel cache answer for as long as its replies can arrive.
    pub(crate) fn review_kernel_cache(&mut self) {
        let is_deliverable =
            |_: &_| self.status.datapath == Mode::XdpGeneric || self.link.delivers_xdp_tx();
        let mask = self.programs.hot().filter(is_deliverable).map_or(0, |hot| hot.mask());
        self.programs.shared().cache_mask.set(mask);
        self.status.kernel_cache = mask != 0;
    }
}

/// Sets up the filter's way to its workers and back.
fn lead_through(
    veth: &PrivateVeth,
    programs: &mut Programs,
    config: &Config,
) -> Result<Vec<XdpSocket>, Error> {
    programs.shared().host_end.set(veth.host_end.index.into());
    programs.shared().worker_end.set(veth.worker_end.index.into());
    attach_xdp(programs, "rootsentry_xsk", &veth.worker_end)?;
    for end in [&veth.host_end, &veth.worker_end] {
        attach_tc(programs, "rootsentry_back", end, TcAttachType::Ingress, config.tc_hook)?;
    }
    bind_sockets(programs, &veth.worker_end, veth.worker_end.queues, FILTER_DEPTH)
}

/// The programs for arriving and for leaving packets.
pub(crate) fn program_names(is_serving: bool) -> (&'static str, &'static str) {
    if is_serving {
        ("rootsentry_srv", "rootsentry_lrn")
    } else {
        ("rootsentry_in", "rootsentry_out")
    }
}

fn bind_sockets(
    programs: &mut Programs,
    link: &Link,
    queues: u32,
    depth: u32,
) -> Result<Vec<XdpSocket>, Error> {
    let bind = |queue| {
        let socket = XdpSocket::bind(link.index, queue, depth);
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

/// Attaches by a BPF link, which cannot replace another program and ends with this process.
fn attach_xdp(programs: &mut Programs, name: &str, link: &Link) -> Result<Mode, Error> {
    let program = programs.xdp(name)?;
    let native = program.attach_to_if_index(link.index, XdpMode::Driver);
    let Err(Error::System { cause, .. }) = native.doing("", "") else { return Ok(Mode::XdpNative) };
    program
        .attach_to_if_index(link.index, XdpMode::Skb)
        .doing(format!("attach to {}", link.name), "see whether `ip link` shows an XDP program")?;
    tracing::warn!(
        "{} refused native XDP ({cause}), so it runs in generic mode, which is slower; \
         the usual causes are a jumbo MTU, too few queues, or a driver without XDP",
        link.name
    );
    Ok(Mode::XdpGeneric)
}

fn attach_tc(
    programs: &mut Programs,
    name: &str,
    link: &Link,
    side: TcAttachType,
    hook: Option<TcHook>,
) -> Result<TcHook, Error> {
    let program = programs.classifier(name)?;
    let action = format!("attach a tc program to {}", link.name);
    // A clsact filter outlives its process, so a killed daemon's may still be there.
    for stale in ["rootsentry_out", "rootsentry_lrn"] {
        let _ = tc::qdisc_detach_program(&link.name, side, stale);
    }
    if hook != Some(TcHook::Clsact) {
        // First in line, so that other programs see a diverted response only once.
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        let attached = program.attach_with_options(&link.name, side, first);
        if attached.is_ok() || hook.is_some() {
            attached.doing(action, "tcx needs Linux 6.6; use `--tc-hook clsact`")?;
            return Ok(TcHook::Tcx);
        }
    }
    // If the qdisc is there already this fails harmlessly; if it cannot be made, attaching fails.
    let _ = tc::qdisc_add_clsact(&link.name);
    program
        .attach_with_options(&link.name, side, TcAttachOptions::Netlink(NlOptions::default()))
        .doing(action, "load sch_ingress and cls_bpf, and remove any `ingress` qdisc")?;
    Ok(TcHook::Clsact)
}
