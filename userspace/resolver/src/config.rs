//! What the resolver is told.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hickory_proto::rr::Name;
use ipnet::IpNet;
use rootsentry_anchors::AnchorSet;
use rootsentry_sentinel::Dialects;

/// How much is told of our anchors (RFC 8145 §8).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signalling {
    /// The anchored zones that are signalled. All of them, if this is empty.
    pub zones: Vec<Name>,
    /// The share of their DNSKEY queries that carry a signal.
    pub percent: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The clients that are served.
    pub allow: Vec<IpNet>,
    pub dialects: Dialects,
    pub root_hints: Vec<IpAddr>,
    /// If there are any, every query goes to these.
    pub forwarders: Vec<SocketAddr>,
    pub validate: bool,
    pub minimise_qname: bool,
    pub query_loopback: bool,
    pub ipv6_upstream: bool,
    pub signalling: Option<Signalling>,
    /// In bytes, over all caches. Only the value at the start counts.
    pub cache_size: usize,
}

impl Config {
    pub(crate) fn allows(&self, client: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&client.to_canonical()))
    }

    /// Whether a delegation may send us to `address`.
    pub(crate) fn may_query(&self, address: IpAddr) -> bool {
        let (is_local, is_usable) = match address {
            IpAddr::V4(v4) => (v4.is_loopback(), v4.octets()[0] != 0 && !v4.is_broadcast()),
            IpAddr::V6(v6) => {
                let is_routable = v6.to_ipv4_mapped().is_none() && !v6.is_unicast_link_local();
                (v6.is_loopback(), self.ipv6_upstream && is_routable)
            }
        };
        // The operator chose the hints, so those may be anywhere.
        let is_allowed = !is_local || self.query_loopback || self.root_hints.contains(&address);
        is_usable && is_allowed && !address.is_multicast() && !address.is_unspecified()
    }
}

/// Where validation starts, and where it is switched off.
#[derive(Clone, Debug)]
pub struct Trust {
    pub anchors: Arc<AnchorSet>,
    /// Negative trust anchors (RFC 7646).
    pub insecure: Vec<Name>,
}

impl Trust {
    /// The closest anchored zone that holds `name`, unless a negative anchor is as close. A zone
    /// whose keys are all revoked still counts, so that it fails closed.
    pub(crate) fn anchor_over(&self, name: &Name) -> Option<&Name> {
        let zones = self.anchors.anchors().iter().map(|anchor| &anchor.zone);
        let zone = zones.filter(|zone| zone.zone_of(name)).max_by_key(|zone| zone.len())?;
        let overrides = |negative: &Name| zone.zone_of(negative) && negative.zone_of(name);
        (!self.insecure.iter().any(overrides)).then_some(zone)
    }

    /// Whether the operator has said anything of a zone, other than the root, that holds `name`.
    pub(crate) fn mentions(&self, name: &Name) -> bool {
        let mut zones =
            self.anchors.anchors().iter().map(|anchor| &anchor.zone).chain(&self.insecure);
        zones.any(|zone| !zone.is_root() && zone.zone_of(name))
    }

    /// Whether every answer validates under `other` as it does under this.
    pub(crate) fn validates_like(&self, other: &Self) -> bool {
        let essence = |trust: &Self| {
            let anchors = trust.anchors.anchors().iter();
            let each =
                anchors.map(|a| (a.zone.clone(), a.is_trusted().then(|| a.material.clone())));
            each.collect::<std::collections::HashSet<_>>()
        };
        self.insecure == other.insecure && essence(self) == essence(other)
    }
}
