//! The far side of tun and tap devices.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;

use nix::libc::{IFF_MULTI_QUEUE, IFF_NO_PI, IFF_TAP, IFF_TUN, IFF_VNET_HDR, TUNSETIFF};
use nix::poll::{PollFd, PollFlags, poll};
use rootsentry_lab::{Lab, Namespace, Run};

use super::support::give_addresses;

/// Opens one queue of a device, which is made if need be and goes with its last queue.
fn open(namespace: &Namespace, name: &str, flags: i32) -> File {
    let open = || File::options().read(true).write(true).open("/dev/net/tun");
    let queue = namespace.enter(open).expect("CANNOT RUN: no /dev/net/tun");
    // Python makes the ioctl, which would take `unsafe` here.
    let request = format!("struct.pack('16sH22x', b'{name}', {})", flags | IFF_NO_PI);
    let script = format!("import fcntl, struct; fcntl.ioctl(0, {TUNSETIFF}, {request})");
    let mut python = namespace.command("/usr/bin/python3");
    python.args(["-c", &script]).stdin(queue.try_clone().unwrap()).run();
    queue
}

pub fn open_tap_queue(namespace: &Namespace, name: &str) -> File {
    open(namespace, name, IFF_TAP | IFF_MULTI_QUEUE)
}

/// Each packet is read and written behind a `struct virtio_net_hdr`.
pub fn open_with_offloads(namespace: &Namespace, name: &str) -> File {
    open(namespace, name, IFF_TUN | IFF_VNET_HDR)
}

/// The next packet from any of `queues`, with that queue's position.
pub fn receive(queues: &[File], milliseconds: u16) -> Option<(usize, Vec<u8>)> {
    let mut polled: Vec<_> =
        queues.iter().map(|queue| PollFd::new(queue.as_fd(), PollFlags::POLLIN)).collect();
    poll(&mut polled, milliseconds).ok()?;
    let ready = polled.iter().position(|queue| queue.any() == Some(true))?;
    let mut buffer = [0; 4096];
    let len = (&queues[ready]).read(&mut buffer).ok()?;
    Some((ready, buffer[..len].to_vec()))
}

/// Joins the client and the server by `tun0` in place of `eth0`, as a VPN would, until dropped.
pub struct Tunnel {
    _ends: Arc<[File; 2]>,
}

impl Tunnel {
    pub fn replace_veth(lab: &Lab) -> Self {
        lab.server.shell("ip link del eth0");
        let ends = Arc::new([(&lab.server, 53), (&lab.client, 1)].map(|(namespace, host)| {
            let end = open(namespace, "tun0", IFF_TUN);
            give_addresses(namespace, "tun0", host);
            end
        }));
        let held = Arc::downgrade(&ends);
        std::thread::spawn(move || {
            while let Some(ends) = held.upgrade() {
                if let Some((from, packet)) = receive(&*ends, 200) {
                    let _ = (&ends[1 - from]).write(&packet);
                }
            }
        });
        Self { _ends: ends }
    }
}
