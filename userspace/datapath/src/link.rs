//! Looks up network interfaces.

use std::io;

use netlink_packet_route::RouteNetlinkMessage as Route;
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use xdp::nic::{NicIndex, XdpAct};

use crate::error::{Doing, Error};
use crate::ethtool::channels;
use crate::netlink::{self, request};

/// More than any bond has. A bridge's first ports are enough to tell what it is for.
const MAX_PORTS: usize = 64;
/// Holds our largest reply with its headers.
pub(crate) const MIN_MTU: u32 = 1280;

/// An interface that the data path can attach to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) up: bool,
    pub(crate) framing: Framing,
    /// `None` for a NIC.
    pub(crate) kind: Option<InfoKind>,
    pub(crate) mtu: u32,
    /// Zeroes if it has none.
    pub(crate) mac: [u8; 6],
    pub(crate) queues: u32,
    pub(crate) xdp_program: Option<u32>,
    /// The bridge or bond that it is a port of.
    pub(crate) controller: Option<u32>,
    /// Whether its frames arrive on other interfaces first, as a bond's and a bridge's do.
    pub(crate) has_ports: bool,
    /// Whether it is a bridge that leads to nothing but other network namespaces.
    pub(crate) bridges_containers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Ethernet,
    Loopback,
    /// Packets begin with their IP header, as on tun, WireGuard and PPP.
    RawIp,
}

impl Link {
    pub(crate) fn find(name: &str) -> Result<Self, Error> {
        let look_up = || {
            let index = nix::net::if_::if_nametoindex(name)?;
            io::Result::Ok((describe(index)?, ports(index)?))
        };
        let (message, ports) = match look_up() {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                return Err(Error::NoInterface(name.into()));
            }
            found => found.doing(format!("look up {name}"), netlink::REMEDY)?,
        };
        let framing = match message.header.link_layer_type {
            LinkLayerType::Ether => Framing::Ethernet,
            LinkLayerType::Loopback => Framing::Loopback,
            LinkLayerType::None | LinkLayerType::Ppp | LinkLayerType::Rawip => Framing::RawIp,
            _ => return Err(Error::NotEthernet(name.into())),
        };
        let is_veth = |link: &LinkMessage| kind(link) == Some(InfoKind::Veth);
        let mut link = Self {
            name: name.into(),
            index: message.header.index,
            up: message.header.flags.contains(LinkFlags::Up),
            framing,
            kind: kind(&message),
            mtu: 0,
            mac: [0; 6],
            queues: 1,
            xdp_program: None,
            controller: None,
            has_ports: !ports.is_empty(),
            bridges_containers: false,
        };
        let mut most_queues = 1;
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
                LinkAttribute::Address(mac) => link.mac = mac[..].try_into().unwrap_or_default(),
                LinkAttribute::NumRxQueues(queues) => most_queues = *queues,
                LinkAttribute::Controller(index) => link.controller = Some(*index),
                LinkAttribute::Xdp(programs) => link.xdp_program = program_id(programs),
                _ => {}
            }
        }
        link.has_ports |= matches!(link.kind, Some(InfoKind::Bond | InfoKind::Bridge));
        link.bridges_containers = link.is_bridge() && ports.iter().all(is_veth);
        // A frame keeps the number of the queue that it had on the port.
        let of_ports = || ports.iter().filter_map(|port| channels(port.header.index)).max();
        link.queues =
            channels(link.index).or_else(of_ports).unwrap_or(1).clamp(1, most_queues.max(1));
        Ok(link)
    }

    pub(crate) fn is_bridge(&self) -> bool {
        self.kind == Some(InfoKind::Bridge)
    }

    /// Whether its MTU is too small for our largest reply.
    pub(crate) fn is_narrow(&self) -> bool {
        self.mtu < MIN_MTU
    }

    /// Whether the driver can do this. Only kernels from 6.3 on can tell us.
    pub(crate) fn supports(&self, feature: XdpAct) -> Option<bool> {
        let features = NicIndex(self.index).query_capabilities().ok()?.xdp_features;
        Some(features.0 & feature as u64 != 0)
    }

    /// Whether a frame that native XDP sends back will arrive. A veth drops it in silence unless
    /// its peer polls.
    pub(crate) fn delivers_xdp_tx(&self) -> bool {
        self.kind != Some(InfoKind::Veth) || self.supports(XdpAct::NdoXmit) == Some(true)
    }
}

pub fn interface_index(name: &str) -> Option<u32> {
    nix::net::if_::if_nametoindex(name).ok()
}

pub(crate) fn interface_name(index: u32) -> Option<String> {
    nix::net::if_::if_indextoname(index).ok()?.into_string().ok().filter(|name| !name.is_empty())
}

pub(crate) fn by_index(index: u32) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link
}

pub(crate) fn describe(index: u32) -> io::Result<LinkMessage> {
    match request(Route::GetLink(by_index(index)), 0)? {
        Some(Route::NewLink(link)) => Ok(link),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

fn ports(controller: u32) -> io::Result<Vec<LinkMessage>> {
    let mut filter = LinkMessage::default();
    filter.attributes.push(LinkAttribute::Controller(controller));
    let links = netlink::list(Route::GetLink(filter), MAX_PORTS)?.into_iter();
    Ok(links
        .filter_map(|link| if let Route::NewLink(link) = link { Some(link) } else { None })
        .collect())
}

fn kind(link: &LinkMessage) -> Option<InfoKind> {
    link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::LinkInfo(info) => info.iter().find_map(|info| match info {
            LinkInfo::Kind(kind) => Some(kind.clone()),
            _ => None,
        }),
        _ => None,
    })
}

fn program_id(programs: &[LinkXdp]) -> Option<u32> {
    programs.iter().find_map(|program| match program {
        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(*id),
        _ => None,
    })
}
