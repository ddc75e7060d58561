//! Makes and follows veth pairs, and keeps the filter's private one.

use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage as Route;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::nsid::{NsidAttribute, NsidMessage};
use rootsentry_common::maps::CHUNK_LEN;

use crate::error::{Doing, Error};
use crate::link::{Link, by_index, interface_index};
use crate::netlink::{self, request};

/// The veth pair that takes responses from the tc program to the workers. Dropping it removes it.
pub(crate) struct PrivateVeth {
    pub(crate) host_end: Link,
    pub(crate) worker_end: Link,
}

impl PrivateVeth {
    pub(crate) fn names(interface: &Link) -> [String; 2] {
        ['h', 'w'].map(|end| format!("rsentry{:x}{end}", interface.index))
    }

    /// The caller has seen that no other daemon is at work on `interface`, so a pair of these
    /// names is a dead one's.
    pub(crate) fn create(interface: &Link, queues: u32) -> Result<Self, Error> {
        let names = Self::names(interface);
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
            Ok(found) => (found.index, found.up) == (end.index, true),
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

/// Whether a veth leads from this network namespace to that of the process, as to a container's.
pub fn is_across_veth(pid: u32) -> bool {
    let mut filter = LinkMessage::default();
    filter.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth)]));
    // This comes first, since it is what makes the kernel number the peers' namespaces.
    let veths = netlink::list(Route::GetLink(filter), 4096).unwrap_or_default();
    let mut question = NsidMessage::default();
    question.attributes.push(NsidAttribute::Pid(pid));
    let Ok(Some(Route::NewNsId(answer))) = request(Route::GetNsId(question), 0) else {
        return false;
    };
    let leads_to = |id: i32| {
        let end = LinkAttribute::LinkNetNsId(id);
        veths
            .iter()
            .any(|veth| matches!(veth, Route::NewLink(veth) if veth.attributes.contains(&end)))
    };
    answer
        .attributes
        .iter()
        .any(|each| matches!(each, NsidAttribute::Id(id @ 0..) if leads_to(*id)))
}

pub(crate) fn create_veth(mut one_end: LinkMessage, other_end: LinkMessage) -> io::Result<()> {
    one_end.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Veth),
        LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(other_end))),
    ]));
    request(Route::NewLink(one_end), NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
}

fn delete(index: u32) -> io::Result<()> {
    request(Route::DelLink(by_index(index)), NLM_F_ACK).map(drop)
}

/// Brings a link up with no ARP and no IPv6 address, so that the host sends nothing on it.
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
