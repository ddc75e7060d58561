//! Network interfaces: looking them up, watching them, and making the private veth.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST};
use netlink_packet_core::{NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage as Route;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use rootsentry_common::maps::CHUNK_LEN;
use xdp::nic::{NetdevCapabilities, NicIndex, XdpAct};

use crate::error::{Doing, Error};

/// An interface that the data path can attach to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) up: bool,
    pub(crate) loopback: bool,
    pub(crate) veth: bool,
    /// Its MTU is too small for our largest reply.
    pub(crate) narrow: bool,
    pub(crate) queues: u32,
    pub(crate) xdp_program: Option<u32>,
}

impl Link {
    pub(crate) fn find(name: &str) -> Result<Self, Error> {
        let message =
            match nix::net::if_::if_nametoindex(name).map_err(io::Error::from).and_then(describe) {
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                    return Err(Error::NoInterface(name.into()));
                }
                found => found.doing(format!("look up {name}"), "allow AF_NETLINK sockets")?,
            };
        let index = message.header.index;
        let loopback = message.header.link_layer_type == LinkLayerType::Loopback;
        if !loopback && message.header.link_layer_type != LinkLayerType::Ether {
            return Err(Error::NotEthernet(name.into()));
        }
        let xdp_program = message.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Xdp(programs) => programs.iter().find_map(|program| match program {
                LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(*id),
                _ => None,
            }),
            _ => None,
        });
        let queues = NicIndex(index).queue_counts().map_or(1, |queues| queues.rx_count().max(1));
        let has = |wanted: &dyn Fn(&LinkAttribute) -> bool| message.attributes.iter().any(wanted);
        let veth = has(
            &|attribute| matches!(attribute, LinkAttribute::LinkInfo(info) if info.contains(&LinkInfo::Kind(InfoKind::Veth))),
        );
        let narrow = has(&|attribute| matches!(attribute, LinkAttribute::Mtu(..1280)));
        let up = message.header.flags.contains(LinkFlags::Up);
        Ok(Self { name: name.into(), index, up, loopback, veth, narrow, queues, xdp_program })
    }

    pub(crate) fn check_attachable(&self, is_serving: bool) -> Result<(), Error> {
        match self.xdp_program {
            Some(id) => Err(Error::InterfaceBusy { interface: self.name.clone(), id }),
            None if is_serving && (self.loopback || self.narrow) => {
                Err(Error::Unfit(self.name.clone()))
            }
            None => Ok(()),
        }
    }

    /// Whether a frame that native XDP sends back will arrive. A veth drops it in silence unless
    /// its peer polls, which only kernels from 6.3 on can tell us.
    pub(crate) fn delivers_xdp_tx(&self) -> bool {
        let peer_polls =
            |features: NetdevCapabilities| features.xdp_features.0 & XdpAct::NdoXmit as u64 != 0;
        !self.veth || NicIndex(self.index).query_capabilities().is_ok_and(peer_polls)
    }
}

/// The veth pair that takes responses from the tc program to the workers. Dropping it removes it.
pub(crate) struct PrivateVeth {
    pub(crate) host_end: Link,
    pub(crate) worker_end: Link,
}

impl PrivateVeth {
    /// The caller holds the XDP hook of `interface`, so a pair of these names is a dead daemon's.
    pub(crate) fn create(interface: &Link, queues: u32) -> Result<Self, Error> {
        let names = ['h', 'w'].map(|end| format!("rsentry{:x}{end}", interface.index));
        if let Some(stale) = interface_index(&names[0]) {
            delete(stale).doing(format!("remove {}", names[0]), "remove it with `ip link del`")?;
        }
        let [host_end, worker_end] = names.clone().map(|name| {
            let mut end = LinkMessage::default();
            end.attributes = vec![
                LinkAttribute::IfName(name),
                LinkAttribute::Mtu(CHUNK_LEN as u32),
                LinkAttribute::NumRxQueues(queues),
                LinkAttribute::NumTxQueues(queues),
            ];
            end
        });
        create_veth(host_end, worker_end)
            .doing("create the private veth", "load the module with `modprobe veth`")?;
        let pair = Self { host_end: Link::find(&names[0])?, worker_end: Link::find(&names[1])? };
        for end in [&pair.host_end, &pair.worker_end] {
            bring_up_silent(end.index).doing(format!("bring up {}", end.name), "see `dmesg`")?;
        }
        Ok(pair)
    }

    /// A network manager may take down or remove an interface that it does not know.
    pub(crate) fn is_intact(&self) -> bool {
        [&self.host_end, &self.worker_end].iter().all(|end| match Link::find(&end.name) {
            Ok(found) => found.index == end.index && found.up,
            Err(error) => matches!(error, Error::System { .. }),
        })
    }
}

impl Drop for PrivateVeth {
    fn drop(&mut self) {
        if let Err(error) = delete(self.host_end.index)
            && error.raw_os_error() != Some(libc::ENODEV)
        {
            tracing::warn!("cannot remove {}: {error}", self.host_end.name);
        }
    }
}

/// Reports that some interface, address or route has changed.
pub(crate) struct Watch(Socket);

impl Watch {
    pub(crate) fn start() -> io::Result<Self> {
        let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let rules = libc::RTMGRP_IPV4_RULE | 1 << (libc::RTNLGRP_IPV6_RULE - 1);
        let groups = libc::RTMGRP_LINK
            | addresses
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE
            | rules;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    pub(crate) fn changed(&self) -> bool {
        // An overrun is an error, and means a change as well.
        let has_news = || match self.0.recv(&mut &mut [0; 16][..], 0) {
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
            Ok(_) => true,
        };
        (0..10_000).take_while(|_| has_news()).count() > 0
    }
}

/// Every address of this host, on any interface: anycast addresses often sit on loopback.
pub(crate) fn local_addresses() -> io::Result<Vec<IpAddr>> {
    let addresses = nix::ifaddrs::getifaddrs()?.filter_map(|entry| {
        let address = entry.address?;
        let ipv4 = address.as_sockaddr_in().map(|ipv4| ipv4.ip().into());
        ipv4.or(address.as_sockaddr_in6().map(|ipv6| ipv6.ip().into()))
    });
    Ok(addresses.collect())
}

pub fn interface_index(name: &str) -> Option<u32> {
    nix::net::if_::if_nametoindex(name).ok()
}

pub(crate) fn by_index(index: u32) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link
}

pub(crate) fn create_veth(mut one_end: LinkMessage, other_end: LinkMessage) -> io::Result<()> {
    one_end.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Veth),
        LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(other_end))),
    ]));
    request(Route::NewLink(one_end), NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
}

fn describe(index: u32) -> io::Result<LinkMessage> {
    match request(Route::GetLink(by_index(index)), 0)? {
        Some(Route::NewLink(link)) => Ok(link),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

fn delete(index: u32) -> io::Result<()> {
    request(Route::DelLink(by_index(index)), NLM_F_ACK).map(drop)
}

/// Brings a link up with no ARP and no IPv6 address, since all that it sends leaves by the NIC.
fn bring_up_silent(index: u32) -> io::Result<()> {
    let mut link = by_index(index);
    let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    link.attributes.push(LinkAttribute::AfSpecUnspec(vec![no_address]));
    // This fails only on a kernel without IPv6, which is silent already.
    let _ = request(Route::SetLink(link), NLM_F_ACK);

    let mut link = by_index(index);
    link.header.flags = LinkFlags::Up | LinkFlags::Noarp;
    link.header.change_mask = link.header.flags | LinkFlags::Multicast;
    request(Route::SetLink(link), NLM_F_ACK).map(drop)
}

pub(crate) fn request(message: Route, flags: u16) -> io::Result<Option<Route>> {
    let mut message = NetlinkMessage::from(message);
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);

    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.send_to(&bytes, &SocketAddr::new(0, 0), 0)?;
    let reply = NetlinkMessage::<Route>::deserialize(&socket.recv_from_full()?.0);
    match reply.map_err(io::Error::other)?.payload {
        NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
        NetlinkPayload::InnerMessage(reply) => Ok(Some(reply)),
        _ => Ok(None),
    }
}
