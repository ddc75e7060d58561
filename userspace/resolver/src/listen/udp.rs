//! UDP, a batch at a time.

use std::io::ErrorKind::WouldBlock;
use std::os::fd::AsFd;
use std::sync::Arc;

use rootsentry_datapath::udp::{self, Batch, Peer};
use rootsentry_datapath::{Filtered, Shedder};
use rootsentry_sentinel::Stage;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

pub(super) async fn serve(
    resolver: Arc<Resolver>,
    socket: Arc<UdpSocket>,
    port: u16,
    filtered: Filtered,
    mut shedder: Shedder,
) {
    let mut batch = Batch::default();
    loop {
        if socket.async_io(Interest::READABLE, || batch.receive(socket.as_fd())).await.is_ok() {
            shedder.review(socket.as_fd(), &batch, &resolver.arrivals);
            let (mut session, filtered) =
                (Session::new(&resolver, Stage::Socket), filtered.snapshot());
            let confirm = resolver.arrivals.confirming();
            batch.reply(socket.as_fd(), |query, peer, out| {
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
            });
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
