//! The servers that are measured.

use rootsentry_lab::{Daemon, Peer, Process};

use crate::generator::Expect;
use crate::harness::Harness;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contender {
    Peer(Peer),
    FilteredPowerDns,
    Sockets,
}

/// A contender at work, until dropped.
pub(crate) struct Running {
    /// The process whose memory is reported comes first.
    pub(crate) processes: Vec<Process>,
}

impl Contender {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Peer(Peer::PowerDns) => "PowerDNS Recursor",
            Self::Peer(Peer::Dnsmasq) => "dnsmasq",
            Self::Peer(Peer::Unbound) => "Unbound",
            Self::Peer(Peer::Bind) => "BIND",
            Self::Peer(Peer::Knot) => "Knot Resolver",
            Self::FilteredPowerDns => "PowerDNS Recursor behind the filter",
            Self::Sockets => "rootsentry, sockets",
        }
    }

    pub(crate) fn expect(self) -> Expect {
        match self {
            Self::Peer(Peer::PowerDns | Peer::Dnsmasq) => Expect::Answers,
            _ => Expect::Verdicts,
        }
    }

    pub(crate) fn start(self, harness: &Harness) -> Running {
        let Harness { lab, internet, .. } = harness;
        let peer = |peer: Peer| peer.setup(lab, internet).start().process;
        let processes = match self {
            Self::Peer(which) => vec![peer(which)],
            Self::FilteredPowerDns => {
                let filter = "filter --interface eth0 --anchors root.ds --workers 1 --no-tracking";
                vec![Daemon::start(lab, filter).process, peer(Peer::PowerDns)]
            }
            Self::Sockets => vec![Daemon::serve(lab, "--workers 1 --cache-size 2G").process],
        };
        Running { processes }
    }
}
