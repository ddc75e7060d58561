//! A UDP socket that can be used again from another port.

use std::io;
use std::net::UdpSocket;
use std::ops::Deref;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// It is never bound, and so gets a port at random whenever it is connected.
pub struct ReusableSocket(AsyncFd<UdpSocket>);

impl ReusableSocket {
    /// Must be called within a runtime. That is not asked to watch for room to write, which would
    /// wake it after every datagram sent.
    pub fn new(domain: Domain) -> io::Result<Self> {
        let socket: UdpSocket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?.into();
        let interest = Interest::READABLE | Interest::ERROR;
        // SAFETY: the socket owns its descriptor, and `Self` lends out no `&mut` to replace it by.
        Ok(Self(unsafe { AsyncFd::register_with_interest(socket, interest) }?))
    }

    /// Disconnects. Linux then frees the port (`__udp_disconnect`), and the next `connect` draws
    /// one as for a new socket (`udp_lib_get_port`). That is not promised anywhere, so it is an
    /// error if the port stays.
    pub fn release_port(&self) -> io::Result<()> {
        let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
        let len = size_of_val(&nowhere) as libc::socklen_t;
        // SAFETY: the call only reads `len` bytes of `nowhere`, which outlives it.
        if unsafe { libc::connect(self.0.as_raw_fd(), &raw const nowhere, len) } != 0 {
            return Err(io::Error::last_os_error());
        }
        match self.0.get_ref().local_addr()?.port() {
            0 => Ok(()),
            _ => Err(io::Error::other("a disconnected socket keeps its port")),
        }
    }
}

impl Deref for ReusableSocket {
    type Target = AsyncFd<UdpSocket>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
