//! One HTTP/2 connection (RFC 8484, RFC 9113).
//!
//! All its streams are served by one task. A turn takes in every request that has arrived, answers
//! them in one session, and sends the responses in one write.

mod authority;
mod request;
mod response;
mod transport;

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::server::{Builder, Connection};
use h2::{Reason, RecvStream};
use rootsentry_sentinel::Stage;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep, timeout};

use self::request::{Body, Query, Refusal};
use self::response::Responder;
use self::transport::Transport;
use super::LAST_CALL;
use super::backlog::{Backlog, Unsent};
use super::conversation::{MAX_PIPELINED, SCRATCH};
use super::encrypted::IDLE;
use crate::front::{Disposition, Session};
use crate::resolver::Resolver;
use crate::waiting::Channel;

const MAX_STREAMS: u32 = 256;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// Streams that a client may open and reset again before we have seen them (CVE-2023-44487).
const MAX_RAPID_RESETS: usize = 64;
/// Streams that may be refused, or reset for the client's errors, over a connection's life.
const MAX_STREAM_ERRORS: usize = 1024;
/// Of all a connection's unanswered requests. It gives every stream room for the longest name.
const MAX_BODY_BYTES: u32 = MAX_STREAMS * 512;
const BODY_TIME: Duration = Duration::from_secs(5);

pub(super) async fn serve(
    resolver: &Arc<Resolver>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: IpAddr,
    mut dismissal: oneshot::Receiver<()>,
    on_reply: impl Fn(Instant),
) -> Option<()> {
    let mut deadline = pin!(sleep(IDLE));
    let mut connection = tokio::select! {
        biased;
        _ = &mut dismissal => None,
        () = &mut deadline => None,
        connection = Box::pin(settings().handshake(Transport::new(stream))) => connection.ok(),
    }?;
    let mut streams = Streams::new(resolver, client);
    let converse = async {
        poll_fn(|cx| streams.poll_until_idle(cx, &mut connection, deadline.as_mut(), &on_reply))
            .await?;
        // RFC 9113 §6.8: requests that crossed the GOAWAY are still answered.
        connection.graceful_shutdown();
        let rest = poll_fn(|cx| streams.poll_until_closed(cx, &mut connection));
        timeout(LAST_CALL, rest).await.err().map(drop)
    };
    tokio::select! {
        biased;
        _ = dismissal => {}
        is_open = converse => is_open?,
    }
    connection.abrupt_shutdown(Reason::NO_ERROR);
    poll_fn(|cx| connection.poll_closed(cx)).now_or_never()?.ok()
}

fn settings() -> Builder {
    let mut settings = Builder::new();
    settings
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_pending_accept_reset_streams(MAX_RAPID_RESETS)
        .max_local_error_reset_streams(Some(MAX_STREAM_ERRORS))
        .initial_connection_window_size(MAX_BODY_BYTES);
    settings
}

/// Tells a client that did not ask for HTTP/2 why it is not served.
pub(super) async fn refuse_http_1(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    const TEXT: &str = "this server speaks DNS over HTTP/2 only; use a client that offers it\n";
    let response = format!(
        "HTTP/1.1 505 HTTP Version Not Supported\r\ncontent-type: text/plain\r\n\
         content-length: {}\r\ncache-control: no-store\r\nconnection: close\r\n\r\n{TEXT}",
        TEXT.len()
    );
    let refuse = async {
        // Some clients drop a response that comes before their request.
        stream.read_u8().await?;
        stream.write_all(response.as_bytes()).await?;
        stream.shutdown().await?;
        // RFC 9112 §9.6: closing with the request unread could reset the response away.
        tokio::io::copy(stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(BODY_TIME, refuse).await;
}

/// A connection's requests, by what they wait for.
struct Streams<'a> {
    resolver: &'a Arc<Resolver>,
    client: IpAddr,
    bodies: FuturesUnordered<BoxFuture<'static, (Responder, Result<Bytes, Refusal>)>>,
    /// Those that the client has reset stay here too, so resetting gains it no more work.
    misses: FuturesUnordered<BoxFuture<'static, (Responder, Option<Vec<u8>>)>>,
    backlog: Backlog,
    /// Whether a DNS reply has been sent since this was last cleared.
    has_replied: bool,
}

impl<'a> Streams<'a> {
    fn new(resolver: &'a Arc<Resolver>, client: IpAddr) -> Self {
        Self {
            resolver,
            client,
            bodies: FuturesUnordered::new(),
            misses: FuturesUnordered::new(),
            backlog: Backlog::default(),
            has_replied: false,
        }
    }

    /// `None` if the connection closed first. Only DNS replies put off the deadline.
    fn poll_until_idle<S: AsyncRead + AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        connection: &mut Connection<S, Unsent>,
        mut deadline: Pin<&mut Sleep>,
        on_reply: impl Fn(Instant),
    ) -> Poll<Option<()>> {
        // The timer comes first, since a flood of frames would leave it none of the task's budget.
        let is_due = deadline.as_mut().poll(cx).is_ready();
        if self.poll_until_closed(cx, connection).is_ready() {
            return Poll::Ready(None);
        }
        if std::mem::take(&mut self.has_replied) {
            let now = Instant::now();
            deadline.reset(now + IDLE);
            on_reply(now);
            if is_due {
                // A timer that has fired has forgotten this task.
                cx.waker().wake_by_ref();
            }
        } else if is_due && self.misses.is_empty() {
            return Poll::Ready(Some(()));
        }
        Poll::Pending
    }

    fn poll_until_closed<S: AsyncRead + AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context<'_>,
        connection: &mut Connection<S, Unsent>,
    ) -> Poll<()> {
        loop {
            let mut requests = Vec::new();
            // This also writes the responses of the round before.
            while let Poll::Ready(accepted) = connection.poll_accept(cx) {
                let Some(Ok((request, stream))) = accepted else { return Poll::Ready(()) };
                requests.extend(self.take_in(cx, request, Responder::new(stream)));
            }
            while let Poll::Ready(Some(request)) = self.bodies.poll_next_unpin(cx) {
                requests.push(request);
            }
            let mut has_news = !requests.is_empty();
            if has_news {
                self.answer(requests);
            }
            while let Poll::Ready(Some((responder, reply))) = self.misses.poll_next_unpin(cx) {
                has_news = true;
                match reply {
                    Some(reply) => self.reply(responder, reply),
                    None => responder.reset(Reason::INTERNAL_ERROR),
                }
            }
            if !has_news {
                return Poll::Pending;
            }
        }
    }

    /// `None` if the request has to wait for its body.
    fn take_in(
        &self,
        cx: &mut Context<'_>,
        request: http::Request<RecvStream>,
        responder: Responder,
    ) -> Option<(Responder, Result<Bytes, Refusal>)> {
        let (head, stream) = request.into_parts();
        let mut body = match request::inspect(&head) {
            Ok(Query::InBody) => Body::new(stream, None),
            Ok(Query::InUrl(query)) => return Some((responder, Ok(query))),
            Err(refusal) => Body::new(stream, Some(refusal)),
        };
        if let Poll::Ready(query) = body.poll(cx) {
            return Some((responder, query));
        }
        self.bodies.push(Box::pin(async move {
            let query = timeout(BODY_TIME, poll_fn(|cx| body.poll(cx))).await;
            (responder, query.unwrap_or_else(|_| Err(body.give_up())))
        }));
        None
    }

    fn answer(&mut self, requests: Vec<(Responder, Result<Bytes, Refusal>)>) {
        let mut session = Session::new(self.resolver, Stage::Tcp);
        SCRATCH.with_borrow_mut(|out| {
            for (responder, query) in requests {
                match query {
                    Ok(query) => self.answer_one(&mut session, &query, responder, out),
                    Err(refusal) => responder.refuse(refusal, &self.backlog),
                }
            }
        });
    }

    fn answer_one(
        &mut self,
        session: &mut Session<'_>,
        query: &[u8],
        responder: Responder,
        out: &mut [u8],
    ) {
        if self.backlog.is_full() || self.misses.len() >= MAX_PIPELINED {
            return self.shed(responder);
        }
        match session.answer(query, self.client, Channel::Encrypted, out, None) {
            Disposition::Reply(len) => self.reply(responder, out[..len].to_vec()),
            Disposition::Miss => {
                let (sender, reply) = oneshot::channel();
                let deliver = Box::new(|reply| drop(sender.send(reply)));
                session.answer_later(query, self.client, Channel::Encrypted, deliver);
                self.misses.push(Box::pin(async { (responder, reply.await.ok()) }));
            }
            Disposition::Ignore => responder.refuse(Refusal::NotAQuery, &self.backlog),
        }
    }

    fn reply(&mut self, responder: Responder, reply: Vec<u8>) {
        if self.backlog.is_full() {
            return self.shed(responder);
        }
        self.has_replied |= responder.reply(reply, &self.backlog).is_ok();
    }

    /// RFC 9113 §8.7: the client may safely ask again.
    fn shed(&self, responder: Responder) {
        self.resolver.counters.count(Stage::Tcp, rootsentry_sentinel::Reason::Overloaded);
        responder.reset(Reason::REFUSED_STREAM);
    }
}
