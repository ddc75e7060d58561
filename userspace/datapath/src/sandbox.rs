//! Network namespaces with no name and no route out, which go away with their last user.

use std::fs::File;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::{io, thread};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Route};
use nix::sched::{CloneFlags, setns, unshare};

use crate::link::{by_index, interface_index};
use crate::netlink::request;
use crate::veth::create_veth;

pub struct Namespace(File);

impl Namespace {
    pub fn create() -> io::Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            bring_up("lo")?;
            File::open("/proc/thread-self/ns/net").map(Self)
        })
    }

    /// For `nsenter --net=`, while this process lives.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` inside the namespace. The sockets and threads that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            Ok(work())
        })
    }

    /// Joins two namespaces by a veth called `name` on both sides, each with an address in a /24.
    pub fn connect(name: &str, ends: [(&Self, std::net::Ipv4Addr); 2]) -> io::Result<()> {
        let [one_end, other_end] = ends.map(|(namespace, _)| {
            let mut end = LinkMessage::default();
            end.attributes = vec![
                LinkAttribute::IfName(name.into()),
                LinkAttribute::NetNsFd(namespace.0.as_raw_fd()),
            ];
            end
        });
        ends[0].0.enter(|| create_veth(one_end, other_end))??;
        ends.iter().try_for_each(|(namespace, address)| {
            namespace.enter(|| {
                let mut message = AddressMessage::default();
                (message.header.family, message.header.prefix_len) = (AddressFamily::Inet, 24);
                message.header.index = bring_up(name)?;
                message.attributes.push(AddressAttribute::Local(IpAddr::V4(*address)));
                request(Route::NewAddress(message), NLM_F_ACK | NLM_F_CREATE).map(drop)
            })?
        })
    }
}

/// A namespace belongs to a thread, so this leaves the caller's own as it was.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn bring_up(name: &str) -> io::Result<u32> {
    let index = interface_index(name).ok_or(io::ErrorKind::NotFound)?;
    let mut link = by_index(index);
    (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
    request(Route::SetLink(link), NLM_F_ACK).map(|_| index)
}
