//! UDP sockets between two queries.
//!
//! Opening a socket, registering it with epoll and closing it cost more than the query itself. So a
//! socket is used again, but never its port: an idle socket has none, and gets a new one at random
//! when it is next connected.

use std::collections::VecDeque;
use std::io::{self, ErrorKind::WouldBlock};
use std::net::SocketAddr;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rootsentry_datapath::ReusableSocket;
use socket2::Domain;
use tokio::io::Interest;
use tokio::runtime::Handle;

/// For each family.
const MAX_IDLE: usize = 512;
/// Sockets that were not needed for this long are closed.
const TRIM_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(super) enum Family {
    V4,
    V6,
}

impl Family {
    pub(super) fn of(address: SocketAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}

#[derive(Default)]
struct Queue {
    /// The one that has rested longest is first.
    sockets: VecDeque<ReusableSocket>,
    /// The fewest that there have been since the last trim.
    surplus: usize,
}

impl Queue {
    fn pop(&mut self) -> Option<ReusableSocket> {
        let socket = self.sockets.pop_front();
        self.surplus = self.surplus.min(self.sockets.len());
        socket
    }
}

#[derive(Default)]
struct Idle {
    by_family: [Queue; 2],
    is_being_trimmed: bool,
}

pub(super) struct SocketPool {
    idle: Mutex<Idle>,
    runtime: Handle,
}

impl SocketPool {
    pub(super) fn new(runtime: Handle) -> Arc<Self> {
        Arc::new(Self { idle: Mutex::default(), runtime })
    }

    /// A socket with no port, no datagram and no error.
    pub(super) fn take(&self, family: Family) -> io::Result<ReusableSocket> {
        let used = self.idle.lock().by_family[family as usize].pop();
        match used {
            Some(socket) if is_empty(&socket) => return Ok(socket),
            Some(socket) => drop(socket),
            None => self.make_room(),
        }
        let domain = match family {
            Family::V4 => Domain::IPV4,
            Family::V6 => Domain::IPV6,
        };
        // The caller may be on another runtime, which the socket could outlive.
        let _context = self.runtime.enter();
        ReusableSocket::new(domain)
    }

    /// Closes an idle socket, if there is one, before another is opened. That way the pool never
    /// makes us hold more descriptors than queries have had at once, which the recursor limits.
    pub(super) fn make_room(&self) {
        let spare = self.idle.lock().by_family.iter_mut().find_map(Queue::pop);
        drop(spare);
    }

    pub(super) fn put_back(self: &Arc<Self>, family: Family, socket: ReusableSocket) {
        if let Err(error) = socket.release_port() {
            static WARNING: Once = Once::new();
            return WARNING.call_once(|| {
                tracing::warn!("each upstream query needs a new socket, which is slower: {error}");
            });
        }
        let mut idle = self.idle.lock();
        let sockets = &mut idle.by_family[family as usize].sockets;
        if sockets.len() < MAX_IDLE {
            sockets.push_back(socket);
        }
        let needs_trimmer = !std::mem::replace(&mut idle.is_being_trimmed, true);
        drop(idle);
        if needs_trimmer {
            self.runtime.spawn(Self::trim_until_empty(Arc::downgrade(self)));
        }
    }

    async fn trim_until_empty(pool: Weak<Self>) {
        while pool.upgrade().is_some_and(|pool| pool.trim()) {
            tokio::time::sleep(TRIM_INTERVAL).await;
        }
    }

    /// Returns whether any socket is left.
    fn trim(&self) -> bool {
        let mut unneeded = Vec::new();
        let mut idle = self.idle.lock();
        for Queue { sockets, surplus } in &mut idle.by_family {
            unneeded.extend(sockets.drain(..*surplus));
            *surplus = sockets.len();
        }
        idle.is_being_trimmed = idle.by_family.iter().any(|queue| !queue.sockets.is_empty());
        idle.is_being_trimmed
    }

    #[cfg(test)]
    pub(super) fn idle_ports(&self) -> Vec<u16> {
        let idle = self.idle.lock();
        let sockets = idle.by_family.iter().flat_map(|queue| &queue.sockets);
        sockets.map(|socket| socket.get_ref().local_addr().unwrap().port()).collect()
    }
}

/// Whether nothing came between the socket's last reply and the release of its port. An ICMP error
/// would fail the next query, and a queue full of datagrams would crowd out its reply.
fn is_empty(socket: &ReusableSocket) -> bool {
    // The runtime still takes it for readable, and would have the next query read too early.
    let _ = socket.try_io(Interest::READABLE, |_| Err::<(), _>(WouldBlock.into()));
    socket.get_ref().recv(&mut [0]).is_err_and(|error| error.kind() == WouldBlock)
}
