//! UDP, a batch at a time.

use std::io::ErrorKind::WouldBlock;
use std::os::fd::AsFd;
use std::sync::Arc;

use rootsentry_datapath::udp::{self, Batch, Peer};
use rootsentry_datapath::{Filtered, GiveWay, Shedder};
use rootsentry_sentinel::Stage;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

/// After this many full batches in a row, the reader is behind.
const BEHIND: u32 = 6;

pub(super) async fn serve(
    resolver: Arc<Resolver>,
    socket: Arc<UdpSocket>,
    port: u16,
    filtered: Filtered,
    mut shedder: Shedder,
) {
    let mut batch = Batch::default();
    let (mut give_way, mut full_batches) = (GiveWay::default(), 0_u32);
    loop {
        if socket.async_io(Interest::READABLE, || batch.receive(socket.as_fd())).await.is_ok() {
            shedder.review(socket.as_fd(), &batch, &resolver.arrivals);
            let (mut session, filtered) =
                (Session::new(&resolver, Stage::Socket), filtered.snapshot());
            let confirm = resolver.arrivals.confirming();
            let answer = |query: &[u8], peer: &Peer, out: &mut [u8]| {
                confirm(query, peer);
                // A query from this host names the interface too, though it never crossed it.
                let crossed =
                    filtered.contains(&(peer.interface, port)) && peer.remote.ip() != peer.local;
                let channel = if crossed { Channel::FilteredUdp } else { Channel::Udp };
                match session.answer(query, peer.remote.ip(), channel, out, None) {
                    Disposition::Reply(len) => return Some(len),
                    Disposition::Miss => {
                        let deliver = resolver.through(&socket, *peer);
                        session.answer_later(query, peer.remote.ip(), channel, Box::new(deliver));
                    }
                    Disposition::Ignore => {}
                }
                None
            };
            full_batches = if batch.is_full() { full_batches.saturating_add(1) } else { 0 };
            give_way.after(full_batches > BEHIND, || batch.reply(socket.as_fd(), answer));
        }
        // Under load the socket is always readable, and resolutions need their turn.
        tokio::task::yield_now().await;
    }
}

impl Resolver {
    /// Returns a function that sends a reply to `peer` from `socket`.
    pub(super) fn through(
        &self,
        socket: &Arc<UdpSocket>,
        peer: Peer,
    ) -> impl FnOnce(Vec<u8>) + use<> {
        let socket = Arc::clone(socket);
        let runtime = self.runtime.clone();
        // The client will ask again if this is lost, as with any datagram.
        move |reply: Vec<u8>| {
            if udp::send(socket.as_fd(), &reply, &peer)
                .is_err_and(|error| error.kind() == WouldBlock)
            {
                runtime.spawn(async move {
                    let send = || udp::send(socket.as_fd(), &reply, &peer);
                    let _ = socket.async_io(Interest::WRITABLE, send).await;
                });
            }
        }
    }
}
