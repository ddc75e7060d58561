//! DNS messages on a stream, pipelined and answered in any order (RFC 7766 §6.2, RFC 7858 §3.3).

use std::cell::RefCell;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};
use rootsentry_sentinel::Stage;
use rootsentry_sentinel::message::be16;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::backlog::{Backlog, Unsent};
use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

/// Queries of one connection that may wait for upstream servers. This is more than a dead zone can
/// hold, so that it does not stop a connection that many clients share.
pub(super) const MAX_PIPELINED: usize = 1024;
/// The size of a read follows the client's pace, between these.
const MIN_READ: usize = 512;
const MAX_READ: usize = 16 << 10;

thread_local! {
    /// Replies are built here, so that an idle connection holds no buffer of this size.
    pub(super) static SCRATCH: RefCell<Vec<u8>> = vec![0; u16::MAX.into()].into();
}

pub(super) struct Conversation<'a> {
    resolver: &'a Arc<Resolver>,
    client: IpAddr,
    channel: Channel,
    received: Vec<u8>,
    replies: Vec<u8>,
    /// Queries that no cache could answer.
    waiting: FuturesUnordered<oneshot::Receiver<Unsent>>,
    backlog: Backlog,
}

impl<'a> Conversation<'a> {
    pub(super) fn new(resolver: &'a Arc<Resolver>, client: IpAddr, channel: Channel) -> Self {
        Self {
            resolver,
            client,
            channel,
            received: Vec::new(),
            replies: Vec::new(),
            waiting: FuturesUnordered::new(),
            backlog: Backlog::default(),
        }
    }

    /// `idle` is how long the client may take over a whole query, or to read a reply.
    pub(super) async fn hold(
        &mut self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        idle: Duration,
        on_reply: impl Fn(Instant),
    ) -> Option<()> {
        let mut deadline = pin!(sleep(idle));
        let (mut is_open, mut last_read) = (true, 0);
        loop {
            self.answer_received()?;
            if !self.replies.is_empty() {
                let replies = std::mem::take(&mut self.replies);
                let write = async {
                    stream.write_all(&replies).await?;
                    stream.flush().await
                };
                timeout(idle, write).await.ok()?.ok()?;
                let now = Instant::now();
                deadline.as_mut().reset(now + idle);
                on_reply(now);
                continue;
            }
            if !is_open && self.waiting.is_empty() {
                return Some(());
            }
            self.make_room(last_read);
            let may_read = is_open && self.waiting.len() < MAX_PIPELINED;
            tokio::select! {
                read = stream.read_buf(&mut self.received), if may_read => {
                    last_read = read.ok()?;
                    is_open = last_read > 0;
                }
                Some(reply) = self.waiting.next() => self.take_resolved(reply.ok()?)?,
                () = &mut deadline, if self.waiting.is_empty() => return None,
            }
        }
    }

    fn make_room(&mut self, last_read: usize) {
        let room = (2 * last_read).clamp(MIN_READ, MAX_READ);
        if self.received.is_empty() && self.received.capacity() > 4 * room {
            self.received = Vec::new();
        }
        self.received.reserve(room);
    }

    fn has_room_for_replies(&self) -> bool {
        self.replies.len() < u16::MAX.into()
    }

    /// Takes `first`, and any others that are ready, so that they leave in one write.
    fn take_resolved(&mut self, first: Unsent) -> Option<()> {
        let mut reply = first;
        loop {
            frame(reply.chunk(), &mut self.replies);
            match self.has_room_for_replies().then(|| self.waiting.next().now_or_never()) {
                Some(Some(Some(next))) => reply = next.ok()?,
                _ => return Some(()),
            }
        }
    }

    /// `None` ends the connection.
    fn answer_received(&mut self) -> Option<()> {
        if next_query(&self.received).is_none() {
            return Some(());
        }
        let mut session = Session::new(self.resolver, Stage::Tcp);
        let mut used = 0;
        SCRATCH.with_borrow_mut(|out| {
            while self.waiting.len() < MAX_PIPELINED
                && self.has_room_for_replies()
                && let Some(query) = next_query(&self.received[used..])
            {
                used += 2 + query.len();
                match session.answer(query, self.client, self.channel, out, None) {
                    Disposition::Reply(len) => frame(&out[..len], &mut self.replies),
                    Disposition::Miss => self.wait_for(query, &mut session),
                    Disposition::Ignore => return None,
                }
            }
            Some(())
        })?;
        self.received.drain(..used);
        Some(())
    }

    fn wait_for(&self, query: &[u8], session: &mut Session<'_>) {
        let (sender, receiver) = oneshot::channel();
        self.waiting.push(receiver);
        let backlog = self.backlog.clone();
        // Past the limit the sender is dropped, which ends the connection.
        let deliver = move |reply: Vec<u8>| {
            if !backlog.is_full() {
                let _ = sender.send(backlog.charge(reply));
            }
        };
        session.answer_later(query, self.client, self.channel, Box::new(deliver));
    }
}

fn next_query(received: &[u8]) -> Option<&[u8]> {
    received.get(2..2 + usize::from(be16(received, 0)?))
}

fn frame(reply: &[u8], out: &mut Vec<u8>) {
    out.extend((reply.len() as u16).to_be_bytes());
    out.extend(reply);
}
