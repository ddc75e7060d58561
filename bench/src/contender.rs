//! The servers that are measured.

use std::os::fd::AsFd;
use std::sync::mpsc::{self, Sender, TryRecvError};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use rootsentry_datapath::XdpSocket;
use rootsentry_lab::{Daemon, Peer, Process};
use rootsentry_sentinel::frame::Datagram;

use crate::check::Expect;
use crate::crowd::{Crowd, NETWORKS};
use crate::harness::{Harness, pin};
use crate::programs;
use crate::workload::Workload;

const ENCRYPTED_LISTENERS: &str = "--listen-tls 192.0.2.53:853 --listen-https 192.0.2.53:443 \
                                   --tls-cert server.pem --tls-key server.key";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contender {
    Peer(Peer),
    /// The filter's baseline. Its turns are kept apart from those that it takes as a peer.
    BarePowerDns,
    FilteredPowerDns,
    KernelFilteredPowerDns,
    CachedPowerDns,
    CachedDnsmasq,
    CachedUnbound,
    /// Shows what any XDP program costs on a veth.
    PowerDnsBehindEmptyXdp,
    Sockets,
    /// A client whose route has a small MTU, so that XDP leaves it to the sockets.
    SocketsBehindXdp,
    Workers,
    KernelCache,
    /// The same, with `--vouch` for the clients' networks.
    Vouched,
    AfXdpReflector,
    XdpReflector,
    /// One of ours, as the build of `--baseline` runs it.
    Baseline(&'static Contender),
}

/// A contender at work, until dropped.
#[derive(Default)]
pub(crate) struct Running {
    /// The process whose memory is reported comes first.
    pub(crate) processes: Vec<Process>,
    /// The resolver behind a forwarder.
    pub(crate) upstream: Option<Process>,
    _program: Option<aya::Ebpf>,
    _reflector: Option<Sender<()>>,
}

impl Contender {
    pub(crate) const PEERS: [Self; 4] = [
        Self::Peer(Peer::Unbound),
        Self::Peer(Peer::Bind),
        Self::Peer(Peer::Knot),
        Self::Peer(Peer::PowerDns),
    ];
    pub(crate) const OURS: [Self; 3] = [Self::Sockets, Self::Workers, Self::KernelCache];
    pub(crate) const WITH_BASELINES: &[Self] = &[
        Self::Sockets,
        Self::Workers,
        Self::KernelCache,
        Self::FilteredPowerDns,
        Self::KernelFilteredPowerDns,
        Self::CachedPowerDns,
        Self::CachedDnsmasq,
        Self::CachedUnbound,
    ];

    pub(crate) fn baseline(self) -> Option<Self> {
        Self::WITH_BASELINES.iter().find(|ours| **ours == self).map(Self::Baseline)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Peer(Peer::PowerDns) => "PowerDNS Recursor",
            Self::Peer(Peer::PowerDns4) => "PowerDNS Recursor 4.8",
            Self::Peer(Peer::Dnsmasq) => "dnsmasq",
            Self::Peer(Peer::Unbound) => "Unbound",
            Self::Peer(Peer::Bind) => "BIND",
            Self::Peer(Peer::Knot) => "Knot Resolver",
            Self::BarePowerDns => "PowerDNS Recursor alone",
            Self::FilteredPowerDns => "PowerDNS Recursor behind the filter",
            Self::PowerDnsBehindEmptyXdp => "PowerDNS Recursor behind an empty XDP program",
            Self::KernelFilteredPowerDns => "PowerDNS Recursor behind --rewrite kernel",
            Self::CachedPowerDns => "PowerDNS Recursor behind --cache",
            Self::CachedDnsmasq => "dnsmasq behind --cache",
            Self::CachedUnbound => "Unbound behind --cache",
            Self::Vouched => "rootsentry, vouched clients",
            Self::Sockets => "rootsentry, sockets",
            Self::SocketsBehindXdp => "rootsentry, sockets behind XDP",
            Self::Workers => "rootsentry, AF_XDP",
            Self::KernelCache => "rootsentry, in-kernel cache",
            Self::AfXdpReflector => "AF_XDP reflector",
            Self::XdpReflector => "XDP_TX reflector",
            Self::Baseline(Self::Sockets) => "baseline rootsentry, sockets",
            Self::Baseline(Self::Workers) => "baseline rootsentry, AF_XDP",
            Self::Baseline(Self::KernelCache) => "baseline rootsentry, in-kernel cache",
            Self::Baseline(Self::KernelFilteredPowerDns) => {
                "PowerDNS Recursor behind the baseline's --rewrite kernel"
            }
            Self::Baseline(Self::CachedPowerDns) => {
                "PowerDNS Recursor behind the baseline's --cache"
            }
            Self::Baseline(Self::CachedDnsmasq) => "dnsmasq behind the baseline's --cache",
            Self::Baseline(Self::CachedUnbound) => "Unbound behind the baseline's --cache",
            Self::Baseline(_) => "PowerDNS Recursor behind the baseline's filter",
        }
    }

    pub(crate) fn expect(self) -> Expect {
        match self {
            Self::Peer(Peer::PowerDns | Peer::PowerDns4 | Peer::Dnsmasq)
            | Self::BarePowerDns
            | Self::PowerDnsBehindEmptyXdp => Expect::Answers,
            Self::AfXdpReflector | Self::XdpReflector => Expect::Echo,
            _ => Expect::Verdicts,
        }
    }

    pub(crate) fn start(self, harness: &Harness, workload: Workload) -> Result<Running> {
        let Harness { lab, internet, .. } = harness;
        let mut upstream = None;
        let mut peer = |peer: Peer| {
            let setup = peer.setup(lab, internet).with(&tuning(peer, workload));
            let setup = if workload.is_encrypted() { setup.encrypted() } else { setup };
            let mut running = setup.with_ordinary_ttls().start();
            upstream = running.take_upstream();
            running.process
        };
        let each_network = |flag| NETWORKS.map(|network| format!(" {flag} {network}")).concat();
        let serve = |flags: &str| {
            let allow = Crowd::of(workload).map(|_| each_network("--allow")).unwrap_or_default();
            let listeners = if workload.is_encrypted() { ENCRYPTED_LISTENERS } else { "" };
            let flags = format!("--workers 1 --cache-size 512M {flags}{allow} {listeners}");
            vec![Daemon::serve(lab, &flags).process]
        };
        let filter = |flags| {
            let filter = "filter --interface eth0 --anchors root.ds --workers 1 --no-tracking";
            Daemon::start(lab, &format!("{filter} {flags}")).process
        };
        let program = |name| lab.server.enter(|| programs::attach(name, "eth0")).map(Some);
        let (processes, _program) = match self {
            Self::Baseline(ours) => return ours.start(harness, workload),
            Self::Peer(which) => (vec![peer(which)], None),
            Self::BarePowerDns => (vec![peer(Peer::PowerDns)], None),
            Self::FilteredPowerDns => (vec![filter(""), peer(Peer::PowerDns)], None),
            Self::KernelFilteredPowerDns => {
                (vec![filter("--rewrite kernel"), peer(Peer::PowerDns)], None)
            }
            Self::CachedPowerDns => (vec![filter("--cache"), peer(Peer::PowerDns)], None),
            Self::CachedDnsmasq => (vec![filter("--cache"), peer(Peer::Dnsmasq)], None),
            Self::CachedUnbound => (vec![filter("--cache"), peer(Peer::Unbound)], None),
            Self::PowerDnsBehindEmptyXdp => (vec![peer(Peer::PowerDns)], program("empty_xdp")?),
            Self::Sockets => (serve(""), None),
            Self::SocketsBehindXdp => {
                lab.server.shell("ip route replace 192.0.2.1 dev eth0 mtu 1200");
                (serve("--interface eth0 --datapath xdp"), None)
            }
            Self::Workers => (serve("--interface eth0 --datapath xdp --no-kernel-cache"), None),
            Self::KernelCache => (serve("--interface eth0 --datapath xdp"), None),
            Self::Vouched => (
                serve(&format!("--interface eth0 --datapath xdp{}", each_network("--vouch"))),
                None,
            ),
            Self::XdpReflector => (Vec::new(), program("reflect")?),
            Self::AfXdpReflector => {
                let (program, socket) = lab.server.enter(|| programs::capture("eth0"))?;
                let _reflector = Some(reflect(socket, harness.server_cpu));
                return Ok(Running { _program: Some(program), _reflector, ..Running::default() });
            }
        };
        Ok(Running { processes, upstream, _program, _reflector: None })
    }
}

/// What a peer needs to be at its best, beyond the lab's configuration.
fn tuning(peer: Peer, workload: Workload) -> String {
    if peer != Peer::Unbound {
        return String::new();
    }
    // This pays only where answers can be made from a cached wildcard.
    let is_aggressive = if workload == Workload::Wildcard { "yes" } else { "no" };
    format!("outgoing-range: 8192\nnum-queries-per-thread: 4096\naggressive-nsec: {is_aggressive}")
}

/// Sends each query back with QR set, on a thread that ends when the sender is dropped.
fn reflect(mut socket: XdpSocket, cpu: usize) -> Sender<()> {
    let (keep, kept) = mpsc::channel();
    std::thread::spawn(move || {
        pin(0, cpu).expect("the server's CPU is ours");
        while kept.try_recv() == Err(TryRecvError::Empty) {
            let frames = socket.receive(|frame, len| {
                let datagram = Datagram::parse(&frame[..len]).ok()?;
                *frame.get_mut(datagram.payload().start + 2)? |= 0x80;
                datagram.turn_around(frame);
                Some(datagram.finish(frame, datagram.payload().len()))
            });
            socket.flush();
            if frames == 0 {
                let _ = poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], 200u8);
            }
        }
    });
    keep
}
