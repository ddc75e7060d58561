//! UDP, a batch at a time.

use std::os::fd::AsFd;
use std::sync::Arc;

use rootsentry_datapath::Filtered;
use rootsentry_datapath::udp::{self, Batch, Peer};
use rootsentry_sentinel::{Reason, Stage};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::front::{Channel, Disposition, Session};
use crate::resolver::Resolver;

pub(super) async fn serve(
    resolver: Arc<Resolver>,
    socket: Arc<UdpSocket>,
    port: u16,
    filtered: Filtered,
) {
    let mut batch = Batch::default();
    loop {
        if socket.async_io(Interest::READABLE, || batch.receive(socket.as_fd())).await.is_ok() {
            let (mut session, filtered) =
                (Session::new(&resolver, Stage::Socket), filtered.snapshot());
            batch.reply(socket.as_fd(), |query, peer, out| {
                // A query from this host names the interface too, though it never crossed it.
                let crossed =
                    filtered.contains(&(peer.interface, port)) && peer.remote.ip() != peer.local;
                let channel = if crossed { Channel::FilteredUdp } else { Channel::Udp };
                match session.answer(query, peer.remote.ip(), channel, out, None) {
                    Disposition::Reply(len) => return Some(len),
                    Disposition::Miss => {
                        resolver.reply_later(query, *peer, &socket, channel, Stage::Socket)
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
    /// Resolves a query and sends the reply from `socket`, unless too many are waiting already.
    pub(super) fn reply_later(
        self: &Arc<Self>,
        query: &[u8],
        peer: Peer,
        socket: &Arc<UdpSocket>,
        channel: Channel,
        stage: Stage,
    ) {
        let Ok(seat) = Arc::clone(&self.waiting).try_acquire_owned() else {
            return self.counters.count(stage, Reason::Overloaded);
        };
        let (resolver, socket, query) = (Arc::clone(self), Arc::clone(socket), query.to_vec());
        self.runtime.spawn(async move {
            if let Some(reply) = resolver.answer_slowly(&query, channel, stage).await {
                let send = || udp::send(socket.as_fd(), &reply, &peer);
                // The client will ask again if this is lost, as with any datagram.
                let _ = socket.async_io(Interest::WRITABLE, send).await;
            }
            drop(seat);
        });
    }
}
