//! An AF_XDP socket with buffers of its own, behind a safe interface.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Instant;
use std::{hint, io, mem, ptr, slice};

use libc::xdp_desc;
use rootsentry_common::maps::CHUNK_LEN;
use xdp::nic::XdpAct;

use crate::depth::Depth;
use crate::link::{self, Link};
use crate::mapping::Mapping;
use crate::ring::Ring;

/// Frames handled between two system calls.
pub(crate) const BATCH: u32 = 64;
/// From `linux/if_xdp.h`.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// Buffers for frames that the owner originates, and for those still being sent.
const SPARE_BUFFERS: u32 = 512;

/// In zero-copy mode every frame of the queue lands in our buffers, DNS or not. Some drivers round
/// a buffer down to whole KiB after the kernel's headroom, and drop whatever is longer.
const ZERO_COPY_CHUNK_LEN: usize = 4096;
/// Buffers that the program gets no credit for, so that the driver still has some for the host's
/// traffic when a stuck worker holds all the rest.
const ZERO_COPY_RESERVE: u32 = 1024;

/// Whether zero-copy buffers hold the longest frame, with two VLAN tags and its checksum.
pub(crate) fn zero_copy_holds(mtu: u32) -> bool {
    mtu as usize + 14 + 8 + 4 <= (ZERO_COPY_CHUNK_LEN - 256) / 1024 * 1024
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transfer {
    Copy,
    ZeroCopy,
}

impl Transfer {
    /// Zero-copy if it is safe, and not known to be missing.
    pub(crate) fn best_for(link: &Link) -> Self {
        let may_have = link.kind.is_none() && link.supports(XdpAct::XskZeroCopy) != Some(false);
        if may_have && zero_copy_holds(link.mtu) { Self::ZeroCopy } else { Self::Copy }
    }
}

/// At any time a buffer is in just one place: a ring, `free`, or a closure's hands.
pub struct XdpSocket {
    receive: Ring<xdp_desc>,
    transmit: Ring<xdp_desc>,
    fill: Ring<u64>,
    completion: Ring<u64>,
    socket: OwnedFd,
    buffers: Mapping,
    free: Vec<u64>,
    /// A power of two.
    chunk_len: usize,
    /// Buffers that the kernel is to have, besides the reserve.
    depth: Depth,
    reserve: u32,
    granted: u64,
    received: u64,
}

impl XdpSocket {
    pub(crate) const REMEDY: &str =
        "the kernel needs XDP_SOCKETS, and a service needs AF_XDP among its address families";

    /// Binds to one queue, with zero copy if the driver has it and that is safe for the host's
    /// other traffic. `depth` frames can wait to be read.
    pub fn bind(interface: u32, queue: u32, depth: u32) -> io::Result<Self> {
        let link = link::interface_name(interface).and_then(|name| Link::find(&name).ok());
        let mut transfer = link.as_ref().map_or(Transfer::Copy, Transfer::best_for);
        Self::bind_or_copy(interface, queue, depth, &mut transfer)
    }

    /// Changes `transfer` if the driver refuses it.
    pub(crate) fn bind_or_copy(
        interface: u32,
        queue: u32,
        depth: u32,
        transfer: &mut Transfer,
    ) -> io::Result<Self> {
        Self::bind_as(interface, queue, depth, *transfer).or_else(|error| {
            match mem::replace(transfer, Transfer::Copy) {
                Transfer::ZeroCopy => Self::bind_as(interface, queue, depth, Transfer::Copy),
                Transfer::Copy => Err(error),
            }
        })
    }

    fn bind_as(interface: u32, queue: u32, depth: u32, transfer: Transfer) -> io::Result<Self> {
        let (mode, chunk_len, reserve) = match transfer {
            Transfer::Copy => (libc::XDP_COPY, CHUNK_LEN, 0),
            Transfer::ZeroCopy => (libc::XDP_ZEROCOPY, ZERO_COPY_CHUNK_LEN, ZERO_COPY_RESERVE),
        };
        // SAFETY: a plain system call.
        let fd =
            check(unsafe { libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        let socket = unsafe { OwnedFd::from_raw_fd(fd) };

        let count = depth + reserve + SPARE_BUFFERS;
        let (count, ring_size) = (count as usize, count.next_power_of_two());
        let buffers = Mapping::anonymous(count * chunk_len)?;
        // SAFETY: zeroes are valid for this C struct.
        let mut region: libc::xdp_umem_reg = unsafe { mem::zeroed() };
        region.addr = buffers.at::<u8>(0, 0) as u64;
        (region.len, region.chunk_size) = ((count * chunk_len) as u64, chunk_len as u32);
        set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_REG, &region)?;
        use libc::{XDP_RX_RING, XDP_TX_RING, XDP_UMEM_COMPLETION_RING, XDP_UMEM_FILL_RING};
        for ring in [XDP_RX_RING, XDP_TX_RING, XDP_UMEM_FILL_RING, XDP_UMEM_COMPLETION_RING] {
            set_option(&socket, libc::SOL_XDP, ring, &ring_size)?;
        }

        // A kernel that lacks this option takes two calls for a batch.
        let _ = set_option(&socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &BATCH);

        let (fd, offsets) = (socket.as_fd(), ring_offsets(&socket)?);
        let mut this = Self {
            receive: Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, offsets.rx, ring_size)?,
            transmit: Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, offsets.tx, ring_size)?,
            fill: Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, ring_size)?,
            completion: Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, ring_size)?,
            free: (0..count).map(|index| (index * chunk_len) as u64).collect(),
            socket,
            buffers,
            chunk_len,
            depth: Depth::new(depth),
            reserve,
            granted: 0,
            received: 0,
        };
        this.recycle();

        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: libc::XDP_USE_NEED_WAKEUP | mode,
            sxdp_ifindex: interface,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        let (fd, len) = (this.socket.as_raw_fd(), size_of_val(&address) as u32);
        // The kernel frees the queue of a socket that has just closed a moment later.
        let mut attempts = 0..100;
        loop {
            // SAFETY: the pointer and length describe `address`.
            match check(unsafe { libc::bind(fd, ptr::from_ref(&address).cast(), len) }) {
                Err(error)
                    if error.kind() == io::ErrorKind::ResourceBusy && attempts.next().is_some() =>
                {
                    std::thread::sleep(std::time::Duration::from_millis(20));
                }
                result => return result.map(|_| this),
            }
        }
    }

    /// Lets [`Self::poke`] run the driver's receive work on the calling thread.
    pub fn prefer_busy_polling(&self) -> io::Result<()> {
        let options = [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, 20),
            (libc::SO_BUSY_POLL_BUDGET, BATCH),
        ];
        options
            .iter()
            .try_for_each(|(name, value)| set_option(&self.socket, libc::SOL_SOCKET, *name, value))
    }

    /// Prompts the driver to deliver what it has.
    pub fn poke(&self) {
        // SAFETY: an empty receive only wakes the kernel, and writes no memory of ours.
        unsafe { libc::recv(self.socket.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
    }

    /// How many frames have arrived, since the start.
    pub fn received(&self) -> u64 {
        self.received + u64::from(self.receive.ready())
    }

    /// How many frames are waiting to be read.
    pub(crate) fn waiting(&self) -> u32 {
        self.receive.ready()
    }

    pub(crate) fn review_depth(&mut self, now: Instant) {
        self.depth.review(self.waiting(), now);
    }

    /// How many buffers the kernel has been given for frames to this socket, since the start.
    pub fn granted(&self) -> u64 {
        self.granted.saturating_sub(self.reserve.into())
    }

    /// Whether frames are queued that the kernel has not taken yet.
    pub fn has_backlog(&self) -> bool {
        self.transmit.backlog() != 0
    }

    /// Hands a batch of arrived frames to `handle`, each as a buffer and the length used in it.
    /// If `handle` returns a length, that much of the buffer is queued for [`Self::flush`].
    /// Returns the number of frames.
    #[inline]
    pub fn receive(&mut self, mut handle: impl FnMut(&mut [u8], usize) -> Option<usize>) -> u32 {
        let count = self.receive.ready().min(BATCH);
        // Touching every frame first lets the cache misses overlap.
        for ahead in 0..count {
            let frame = self.buffer(self.receive.peek(ahead).addr);
            hint::black_box([frame.first().copied(), frame.get(64).copied()]);
        }
        for _ in 0..count {
            let xdp_desc { addr, len, .. } = self.receive.pop();
            let buffer = self.buffer(addr);
            let len = buffer.len().min(len as usize);
            let reply_len = handle(buffer, len);
            self.queue(addr, reply_len);
        }
        self.receive.release();
        self.received += u64::from(count);
        count
    }

    /// Queues the frame that `build` writes, whose length it returns. False if no buffer is free.
    #[inline]
    pub fn send(&mut self, build: impl FnOnce(&mut [u8]) -> usize) -> bool {
        let Some(address) = self.free.pop() else { return false };
        let len = build(self.buffer(address));
        self.queue(address, Some(len));
        true
    }

    /// Sends what is queued, and takes back the buffers of what has been sent. What the device
    /// cannot take now stays queued.
    pub fn flush(&mut self) {
        self.transmit.submit();
        // In copy mode one call sends only so many frames.
        let mut backlog = self.transmit.backlog();
        while backlog != 0 && self.transmit.needs_wakeup() {
            // SAFETY: an empty send only wakes the kernel, and reads no memory of ours.
            unsafe { libc::send(self.socket.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
            if mem::replace(&mut backlog, self.transmit.backlog()) == backlog {
                break;
            }
        }
        self.recycle();
        // A zero-copy driver that ran out of buffers sleeps until it is told of more.
        if self.fill.needs_wakeup() {
            self.poke();
        }
    }

    #[inline]
    fn queue(&mut self, addr: u64, len: Option<usize>) {
        match len.filter(|len| (1..=self.room(addr)).contains(len)) {
            Some(len) => self.transmit.push(xdp_desc { addr, len: len as u32, options: 0 }),
            None => self.free.push(self.chunk_of(addr)),
        }
    }

    fn recycle(&mut self) {
        for _ in 0..self.completion.ready() {
            let address = self.completion.pop();
            self.free.push(self.chunk_of(address));
        }
        self.completion.release();
        while self.granted - self.received < (self.depth.frames() + self.reserve).into()
            && let Some(address) = self.free.pop()
        {
            self.fill.push(address);
            self.granted += 1;
        }
        self.fill.submit();
    }

    #[inline]
    fn chunk_of(&self, address: u64) -> u64 {
        address & !(self.chunk_len as u64 - 1)
    }

    /// The bytes from `address` to the end of its chunk.
    #[inline]
    fn room(&self, address: u64) -> usize {
        self.chunk_len - (address - self.chunk_of(address)) as usize
    }

    #[inline]
    fn buffer(&mut self, address: u64) -> &mut [u8] {
        let len = self.room(address);
        // SAFETY: `at` checks that the range is mapped, and it ends with its chunk. Callers took
        // the address from the receive ring or from `free`, so the kernel is not using the chunk,
        // and the borrow of `self` ends before it can be put on a ring again.
        unsafe { slice::from_raw_parts_mut(self.buffers.at(address as usize, len), len) }
    }
}

impl AsFd for XdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn set_option<T>(socket: &OwnedFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (value, len) = (ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the pointer and length describe `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

fn ring_offsets(socket: &OwnedFd) -> io::Result<libc::xdp_mmap_offsets> {
    // SAFETY: zeroes are valid for this C struct.
    let mut offsets: libc::xdp_mmap_offsets = unsafe { mem::zeroed() };
    let (fd, mut len) = (socket.as_raw_fd(), size_of_val(&offsets) as u32);
    let out = ptr::from_mut(&mut offsets).cast();
    // SAFETY: the pointer and length describe `offsets`.
    check(unsafe { libc::getsockopt(fd, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS, out, &mut len) })?;
    Ok(offsets)
}
