//! TCP, with pipelining and replies in any order (RFC 7766 §6.2).

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use rootsentry_sentinel::message::be16;
use rootsentry_sentinel::{Reason, Stage};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

const MAX_CONNECTIONS: usize = 2048;
const MAX_CONNECTIONS_A_CLIENT: usize = 256;
/// Clients outside `--allow` share this many, enough to be told REFUSED.
const MAX_STRANGERS: usize = 32;
/// Queries of one connection that may wait for upstream servers. This is more than a dead zone can
/// hold, so that it does not stop a connection that many clients share.
const MAX_PIPELINED: usize = 1024;
/// Bytes of their replies that may wait for the client to read.
const MAX_BACKLOG: usize = 4 << 20;
/// How long a client may take over a whole query, or to read a reply.
const IDLE: Duration = Duration::from_secs(10);

thread_local! {
    /// Replies are built here, so that an idle connection holds no buffer of this size.
    static SCRATCH: std::cell::RefCell<Vec<u8>> = vec![0; u16::MAX.into()].into();
}

/// Open connections, in all and by client. Strangers count as one client, `None`.
#[derive(Default)]
struct Seats(Mutex<(usize, HashMap<Option<IpAddr>, usize>)>);

struct Seat(Arc<Seats>, Option<IpAddr>);

impl Seats {
    fn take(self: &Arc<Self>, client: Option<IpAddr>, most: usize) -> Option<Seat> {
        let (total, by_client) = &mut *self.0.lock();
        let limit = if client.is_some() { MAX_CONNECTIONS_A_CLIENT } else { MAX_STRANGERS };
        if *total == most || by_client.get(&client) == Some(&limit) {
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

pub(super) async fn serve(resolver: Arc<Resolver>, listener: TcpListener, descriptors: usize) {
    let seats = Arc::new(Seats::default());
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely. Some will be free again soon.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let client = Some(peer.ip()).filter(|&client| resolver.view.load().config.allows(client));
        let Some(seat) = seats.take(client, MAX_CONNECTIONS.min(descriptors)) else {
            resolver.counters.count(Stage::Tcp, Reason::Overloaded);
            continue;
        };
        let resolver = Arc::clone(&resolver);
        tokio::spawn(async move {
            converse(&resolver, stream, peer.ip()).await;
            drop(seat);
        });
    }
}

/// A connection's queries that no cache could answer.
#[derive(Default)]
struct Waiting {
    replies: FuturesUnordered<oneshot::Receiver<Vec<u8>>>,
    backlog: Arc<AtomicUsize>,
}

async fn converse(resolver: &Arc<Resolver>, mut stream: TcpStream, client: IpAddr) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let (mut received, mut replies) = (Vec::new(), Vec::new());
    let mut waiting = Waiting::default();
    let (mut deadline, mut is_open) = (Instant::now() + IDLE, true);
    loop {
        let mut used = 0;
        while waiting.replies.len() < MAX_PIPELINED
            && replies.len() < u16::MAX.into()
            && let Some(query) = next_query(&received[used..])
        {
            used += 2 + query.len();
            answer(resolver, query, client, &mut replies, &mut waiting)?;
        }
        received.drain(..used);
        if !replies.is_empty() {
            timeout(IDLE, stream.write_all(&std::mem::take(&mut replies))).await.ok()?.ok()?;
            deadline = Instant::now() + IDLE;
            continue;
        }
        if !is_open && waiting.replies.is_empty() {
            return Some(());
        }
        received.reserve(512);
        tokio::select! {
            read = stream.read_buf(&mut received), if is_open && waiting.replies.len() < MAX_PIPELINED => {
                is_open = read.ok()? > 0;
            }
            Some(reply) = waiting.replies.next() => {
                let reply = reply.ok()?;
                waiting.backlog.fetch_sub(reply.len(), Relaxed);
                frame(&reply, &mut replies);
            }
            () = sleep_until(deadline), if waiting.replies.is_empty() => return None,
        }
    }
}

fn next_query(received: &[u8]) -> Option<&[u8]> {
    received.get(2..2 + usize::from(be16(received, 0)?))
}

fn frame(reply: &[u8], out: &mut Vec<u8>) {
    out.extend((reply.len() as u16).to_be_bytes());
    out.extend(reply);
}

/// `None` ends the connection.
fn answer(
    resolver: &Arc<Resolver>,
    query: &[u8],
    client: IpAddr,
    replies: &mut Vec<u8>,
    waiting: &mut Waiting,
) -> Option<()> {
    SCRATCH.with_borrow_mut(|out| {
        match Session::new(resolver, Stage::Tcp).answer(query, client, Channel::Tcp, out, None) {
            Disposition::Reply(len) => frame(&out[..len], replies),
            Disposition::Miss => {
                let (sender, receiver) = oneshot::channel();
                waiting.replies.push(receiver);
                let backlog = Arc::clone(&waiting.backlog);
                // Past the limit the sender is dropped, which ends the connection.
                let deliver = move |reply: Vec<u8>| {
                    if backlog.fetch_add(reply.len(), Relaxed) < MAX_BACKLOG {
                        let _ = sender.send(reply);
                    }
                };
                resolver.answer_later(query, client, Channel::Tcp, Stage::Tcp, Box::new(deliver));
            }
            Disposition::Ignore => return None,
        }
        Some(())
    })
}
