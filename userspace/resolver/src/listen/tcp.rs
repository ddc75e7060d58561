//! Plain TCP (RFC 7766).

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rootsentry_sentinel::{Reason, Stage};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use super::conversation::Conversation;
use super::stream::Rationed;
use crate::resolver::Resolver;
use crate::waiting::Channel;

const MAX_CONNECTIONS: usize = 2048;
pub(super) const MAX_CONNECTIONS_A_CLIENT: usize = 256;
/// Clients outside `--allow` share this many, enough to be told REFUSED.
pub(super) const MAX_STRANGERS: usize = 32;
/// How long a client may take over a whole query, or to read a reply.
const IDLE: Duration = Duration::from_secs(10);

/// Open connections, in all and by client. Strangers count as one client, `None`.
#[derive(Default)]
struct Seats(Mutex<(usize, HashMap<Option<IpAddr>, usize>)>);

struct Seat(Arc<Seats>, Option<IpAddr>);

impl Seats {
    fn take(self: &Arc<Self>, client: Option<IpAddr>, most: usize) -> Option<Seat> {
        let (total, by_client) = &mut *self.0.lock();
        let limit = if client.is_some() { MAX_CONNECTIONS_A_CLIENT } else { MAX_STRANGERS };
        if *total >= most || by_client.get(&client) == Some(&limit) {
            return None;
        }
        *total += 1;
        *by_client.entry(client).or_default() += 1;
        Some(Seat(Arc::clone(self), client))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let (total, by_client) = &mut *self.0.0.lock();
        *total -= 1;
        if let Some(count @ 2..) = by_client.remove(&self.1) {
            by_client.insert(self.1, count - 1);
        }
    }
}

pub(super) async fn serve(
    resolver: Arc<Resolver>,
    listener: TcpListener,
    descriptors: Arc<AtomicUsize>,
) {
    let seats = Arc::new(Seats::default());
    loop {
        let (stream, peer) = accept(&listener).await;
        let client = Some(peer.ip()).filter(|&client| resolver.view.load().config.allows(client));
        let Some(seat) = seats.take(client, MAX_CONNECTIONS.min(descriptors.load(Relaxed))) else {
            resolver.counters.count(Stage::Tcp, Reason::Overloaded);
            continue;
        };
        let resolver = Arc::clone(&resolver);
        tokio::spawn(async move {
            let mut conversation = Conversation::new(&resolver, peer.ip(), Channel::Tcp);
            conversation.hold(&mut Rationed(stream), IDLE, |_| ()).await;
            drop(seat);
        });
    }
}

pub(super) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            // Out of descriptors, most likely. Some will be free again soon.
            Err(_) => sleep(Duration::from_millis(50)).await,
        }
    }
}
