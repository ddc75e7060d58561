//! Asks the kernel for the UDP sockets on one port, which costs little however many others it has.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow;

use netlink_sys::protocols::NETLINK_SOCK_DIAG;

use crate::netlink;

// From `linux/sock_diag.h` and `linux/inet_diag.h`.
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_CGROUP_ID: u16 = 21;
const REQUEST_LEN: usize = 56;
const MESSAGE_LEN: usize = 72;
/// The state of a UDP socket that is not connected.
const TCP_CLOSE: u32 = 7;

/// A UDP socket that takes datagrams from anyone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpListener {
    pub address: SocketAddr,
    pub inode: u64,
    /// That of the process which made it. Any user may see this.
    pub control_group: u64,
}

/// Those on `port`, in this thread's network namespace.
pub fn udp_listeners(port: u16) -> io::Result<Vec<UdpListener>> {
    let mut found = Vec::new();
    for family in [libc::AF_INET, libc::AF_INET6] {
        // `struct inet_diag_req_v2`.
        let mut request = [0; REQUEST_LEN];
        request[..2].copy_from_slice(&[family as u8, libc::IPPROTO_UDP as u8]);
        request[4..8].copy_from_slice(&(1_u32 << TCP_CLOSE).to_ne_bytes());
        request[8..10].copy_from_slice(&port.to_be_bytes());
        netlink::scan(NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, &request, |body| {
            found.extend(listener(body));
            ControlFlow::Continue(())
        })?;
    }
    Ok(found)
}

/// Reads a `struct inet_diag_msg` and its attributes.
fn listener(body: &[u8]) -> Option<UdpListener> {
    let (message, attributes) = body.split_at_checked(MESSAGE_LEN)?;
    let address = match i32::from(message[0]) {
        libc::AF_INET => IpAddr::from(*message[8..].first_chunk::<4>()?),
        _ => IpAddr::from(*message[8..].first_chunk::<16>()?).to_canonical(),
    };
    let group = netlink::attribute(attributes, INET_DIAG_CGROUP_ID).and_then(<[u8]>::first_chunk);
    Some(UdpListener {
        address: SocketAddr::new(address, u16::from_be_bytes(*message[4..].first_chunk()?)),
        inode: u32::from_ne_bytes(*message[68..].first_chunk()?).into(),
        control_group: group.copied().map_or(0, u64::from_ne_bytes),
    })
}
