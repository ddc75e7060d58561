//! Batched UDP on ordinary sockets, with each reply sent from the address that its query came to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::{io, mem, ptr};

use nix::sys::socket::{SockaddrIn, SockaddrIn6, setsockopt, sockopt};

/// Few enough that a reader soon notices being preempted.
const BATCH: usize = 32;
/// Longer than any query, and than any reply that we send over UDP.
const DATAGRAM_LEN: usize = 2048;
/// Holds about a tenth of a second of queries at full speed.
const RECEIVE_BUFFER: usize = 4 << 20;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub remote: SocketAddr,
    pub local: IpAddr,
    /// The index of the interface that it came in on.
    pub interface: u32,
}

/// Asks the kernel to tell each datagram's destination.
pub fn prepare(socket: &impl AsFd, ipv6: bool) -> io::Result<()> {
    if setsockopt(socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
    }
    if ipv6 {
        setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)
    } else {
        setsockopt(socket, sockopt::Ipv4PacketInfo, &true)
    }?;
    Ok(())
}

/// Whether the socket has next to no room for more datagrams.
pub(crate) fn is_nearly_full(socket: BorrowedFd<'_>) -> bool {
    // The first two of the kernel's figures: the bytes that are held, and their limit.
    let mut memory = [0_u32; 2];
    let (out, mut len) = (memory.as_mut_ptr().cast(), size_of_val(&memory) as u32);
    // SAFETY: the pointer and length describe `memory`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, out, &mut len)
    };
    let [held, limit] = memory;
    result == 0 && held > limit - limit / 16
}

/// One control message, which is the only kind that our sockets ask for.
#[repr(C)]
#[derive(Clone, Copy)]
struct PacketInfo {
    header: libc::cmsghdr,
    data: PacketInfoData,
}

#[repr(C)]
#[derive(Clone, Copy)]
union PacketInfoData {
    ipv4: libc::in_pktinfo,
    ipv6: libc::in6_pktinfo,
}

#[repr(C)]
#[derive(Clone, Copy)]
union Name {
    ipv4: libc::sockaddr_in,
    ipv6: libc::sockaddr_in6,
}

/// A datagram's addresses, in the kernel's form.
#[derive(Clone, Copy)]
struct Envelope {
    name: Name,
    info: PacketInfo,
}

impl Envelope {
    fn blank() -> Self {
        // SAFETY: zeroes are valid for these C structs.
        unsafe { mem::zeroed() }
    }

    fn to(peer: &Peer) -> Self {
        let mut envelope = Self::blank();
        // The kernel takes the longer length for either family.
        match peer.remote {
            SocketAddr::V4(remote) => envelope.name.ipv4 = *SockaddrIn::from(remote).as_ref(),
            SocketAddr::V6(remote) => envelope.name.ipv6 = *SockaddrIn6::from(remote).as_ref(),
        }
        let PacketInfo { header, data } = &mut envelope.info;
        let len = match peer.local {
            IpAddr::V4(local) => {
                (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_IP, libc::IP_PKTINFO);
                let address = libc::in_addr { s_addr: local.to_bits().to_be() };
                data.ipv4 =
                    libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
                size_of::<libc::in_pktinfo>()
            }
            IpAddr::V6(local) => {
                (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO);
                // Routing picks the way out, except for an address that only one link knows.
                let ipi6_ifindex = if local.is_unicast_link_local() { peer.interface } else { 0 };
                data.ipv6 = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: local.octets() },
                    ipi6_ifindex,
                };
                size_of::<libc::in6_pktinfo>()
            }
        };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + len) as _;
        envelope
    }

    fn peer(&self) -> Peer {
        // SAFETY: the unions began as zeroes, and any bytes are valid for either variant.
        let (name4, name6, info4, info6) =
            unsafe { (self.name.ipv4, self.name.ipv6, self.info.data.ipv4, self.info.data.ipv6) };
        if i32::from(name4.sin_family) == libc::AF_INET6 {
            let local = Ipv6Addr::from(info6.ipi6_addr.s6_addr).into();
            return Peer {
                remote: SockaddrIn6::from(name6).into(),
                local,
                interface: info6.ipi6_ifindex,
            };
        }
        let local = Ipv4Addr::from_bits(u32::from_be(info4.ipi_spec_dst.s_addr)).into();
        Peer { remote: SockaddrIn::from(name4).into(), local, interface: info4.ipi_ifindex as u32 }
    }

    /// A message header that points into `self` and `data`.
    fn header(&mut self, data: &mut libc::iovec) -> libc::mmsghdr {
        // SAFETY: zeroes are valid for this C struct.
        let mut header: libc::msghdr = unsafe { mem::zeroed() };
        (header.msg_name, header.msg_namelen) =
            ((&raw mut self.name).cast(), size_of::<Name>() as u32);
        (header.msg_iov, header.msg_iovlen) = (data, 1);
        (header.msg_control, header.msg_controllen) =
            ((&raw mut self.info).cast(), size_of::<PacketInfo>() as _);
        libc::mmsghdr { msg_hdr: header, msg_len: 0 }
    }
}

#[derive(Clone)]
struct Slot {
    envelope: Envelope,
    len: usize,
    data: [u8; DATAGRAM_LEN],
}

/// Buffers for one batch of queries and their replies.
pub struct Batch {
    queries: Vec<Slot>,
    replies: Vec<Slot>,
    received: usize,
}

impl Default for Batch {
    fn default() -> Self {
        let slots =
            vec![Slot { envelope: Envelope::blank(), len: 0, data: [0; DATAGRAM_LEN] }; BATCH];
        Self { queries: slots.clone(), replies: slots, received: 0 }
    }
}

impl Batch {
    /// Takes what is waiting on a socket that [`prepare`] has seen, without blocking.
    pub fn receive(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.queries.iter_mut().for_each(|slot| slot.len = DATAGRAM_LEN);
        self.received = 0;
        self.received = transfer(&mut self.queries, |headers, count| {
            // SAFETY: `transfer` keeps all that the headers point to alive and unborrowed.
            unsafe {
                libc::recvmmsg(
                    socket.as_raw_fd(),
                    headers,
                    count,
                    libc::MSG_DONTWAIT,
                    ptr::null_mut(),
                )
            }
        })?;
        Ok(())
    }

    /// Whether more may be waiting.
    pub fn is_full(&self) -> bool {
        self.received == BATCH
    }

    pub(crate) fn last_peer(&self) -> Option<Peer> {
        self.queries[..self.received].last().map(|query| query.envelope.peer())
    }

    /// Has `answer` write a reply to each query, and sends those whose length it returns.
    pub fn reply(
        &mut self,
        socket: BorrowedFd<'_>,
        mut answer: impl FnMut(&[u8], &Peer, &mut [u8]) -> Option<usize>,
    ) {
        let mut count = 0;
        for query in &self.queries[..self.received] {
            let reply = &mut self.replies[count];
            let peer = query.envelope.peer();
            if let Some(len) = answer(&query.data[..query.len], &peer, &mut reply.data) {
                (reply.envelope, reply.len) = (Envelope::to(&peer), len);
                count += 1;
            }
        }
        let mut done = 0;
        while done < count {
            // A reply that cannot be sent is skipped, so that it does not hold up the others.
            done += send_slots(socket, &mut self.replies[done..count]).unwrap_or(1).max(1);
        }
    }
}

/// Sends one reply, without blocking.
pub fn send(socket: BorrowedFd<'_>, reply: &[u8], peer: &Peer) -> io::Result<()> {
    let mut slot = Slot { envelope: Envelope::to(peer), len: reply.len(), data: [0; DATAGRAM_LEN] };
    slot.data.get_mut(..reply.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(reply);
    send_slots(socket, &mut [slot]).map(drop)
}

fn send_slots(socket: BorrowedFd<'_>, slots: &mut [Slot]) -> io::Result<usize> {
    // SAFETY: `transfer` keeps all that the headers point to alive and unborrowed.
    transfer(slots, |headers, count| unsafe {
        libc::sendmmsg(socket.as_raw_fd(), headers, count, libc::MSG_DONTWAIT)
    })
}

/// Describes `slots` to a system call, and notes the lengths that it reports.
fn transfer(
    slots: &mut [Slot],
    call: impl FnOnce(*mut libc::mmsghdr, u32) -> i32,
) -> io::Result<usize> {
    // SAFETY: zeroes are valid for these C structs.
    let (mut vectors, mut headers): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
        unsafe { mem::zeroed() };
    for ((slot, vector), header) in slots.iter_mut().zip(&mut vectors).zip(&mut headers) {
        *vector = libc::iovec {
            iov_base: slot.data.as_mut_ptr().cast(),
            iov_len: slot.len.min(DATAGRAM_LEN),
        };
        *header = slot.envelope.header(vector);
    }
    let done = usize::try_from(call(headers.as_mut_ptr(), slots.len().min(BATCH) as u32));
    let done = done.map_err(|_| io::Error::last_os_error())?;
    for (slot, header) in slots.iter_mut().zip(&headers[..done]) {
        slot.len = header.msg_len as usize;
    }
    Ok(done)
}
