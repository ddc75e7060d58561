//! One connection to a forwarder. Queries are pipelined, and replies may come in any order
//! (RFC 7766 §6.2.1.1).

use std::collections::HashMap;
use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rootsentry_recursor::DEADLINE;
use rootsentry_tls::rustls::pki_types::ServerName;
use rootsentry_tls::tokio_rustls::TlsConnector;
use rootsentry_tls::tokio_rustls::client::TlsStream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::Forwarder;
use super::fault::Fault;

/// For TCP and TLS together.
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// A connection is closed this long after its last query, before a NAT is likely to forget it.
const IDLE_TIME: Duration = Duration::from_secs(30);
/// After this much silence the next query takes another connection. This one stays open, since
/// the forwarder may merely be waiting for a slow zone.
const STALL_TIME: Duration = Duration::from_millis(2500);
/// Servers stop reading while they work on a few dozen queries of one connection. So with
/// [`CROWD`] queries waiting, less silence is enough.
const CROWDED_STALL_TIME: Duration = Duration::from_millis(300);
const CROWD: usize = 16;
const MAX_WAITING: usize = 2048;
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Why a query's connection ended before its reply came.
#[derive(Clone)]
pub(super) enum Lost {
    NeverOpened,
    /// It gave no reply to any query.
    Unused(Fault),
    AfterUse,
}

pub(super) struct Connection {
    state: Mutex<State>,
    has_queries: Notify,
}

struct State {
    /// By the ID that each has on this connection. The recursor's own IDs could collide.
    waiting: HashMap<u16, oneshot::Sender<Result<Vec<u8>, Lost>>>,
    last_id: u16,
    /// Queries that are yet to be written, each with its length.
    outbox: Vec<u8>,
    /// How long the handshake took, once it is over.
    handshake: Option<Duration>,
    last_query: Instant,
    /// The time of the first query since the last reply.
    silent_since: Option<Instant>,
    has_replied: bool,
    end: Option<Lost>,
}

impl State {
    fn silence(&self, now: Instant) -> Duration {
        self.silent_since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }
}

impl Connection {
    /// It takes queries at once, and sends them when [`Self::run`] has opened it.
    pub(super) fn new(now: Instant) -> Self {
        let state = State {
            waiting: HashMap::new(),
            last_id: 0,
            outbox: Vec::new(),
            handshake: None,
            last_query: now,
            silent_since: None,
            has_replied: false,
            end: None,
        };
        Self { state: state.into(), has_queries: Notify::new() }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().end.is_some()
    }

    pub(super) fn has_room(&self) -> bool {
        self.state.lock().waiting.len() < MAX_WAITING
    }

    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        let state = self.state.lock();
        let limit = if state.waiting.len() < CROWD { STALL_TIME } else { CROWDED_STALL_TIME };
        // The handshake shows how far away the server is.
        state.handshake.is_some_and(|handshake| state.silence(now) > limit + handshake)
            || state.waiting.len() >= MAX_WAITING
    }

    pub(super) async fn exchange(&self, query: &[u8]) -> Result<Vec<u8>, Lost> {
        let (own_id, rest) = query.split_at(2);
        let (sender, receiver) = oneshot::channel();
        {
            let state = &mut *self.state.lock();
            if let Some(end) = &state.end {
                return Err(end.clone());
            }
            let mut id = state.last_id.wrapping_add(1);
            while state.waiting.contains_key(&id) {
                id = id.wrapping_add(1);
            }
            state.last_id = id;
            state.waiting.insert(id, sender);
            state.outbox.extend([query.len() as u16, id].map(u16::to_be_bytes).as_flattened());
            state.outbox.extend(rest);
            state.last_query = Instant::now();
            state.silent_since.get_or_insert(state.last_query);
        }
        self.has_queries.notify_one();
        let mut reply = receiver.await.unwrap_or(Err(Lost::AfterUse))?;
        reply[..2].copy_from_slice(own_id);
        Ok(reply)
    }

    pub(super) async fn run(self: Arc<Self>, forwarder: Arc<Forwarder>) {
        let started = Instant::now();
        let stream = match timeout(HANDSHAKE_TIME, open(&forwarder)).await {
            Ok(opened) => opened,
            Err(_) => Err(Fault::new("the handshake timed out; check the port, and any firewall")),
        };
        let (reader, mut writer) = match stream {
            Ok(stream) => tokio::io::split(stream),
            Err(fault) => {
                forwarder.note_failure(&fault);
                return self.close(Lost::NeverOpened);
            }
        };
        {
            let mut state = self.state.lock();
            state.handshake = Some(started.elapsed());
            state.silent_since = Some(Instant::now());
        }
        let write = async {
            // Replies may still be there to read, and the reader meets the error too.
            let _ = self.write_queries(&mut writer).await;
            pending().await
        };
        let fault = tokio::select! {
            Err(error) = self.read_replies(reader, &forwarder) => Fault::of(&error, &forwarder.name),
            fault = write => fault,
            () = self.watch() => Fault::new("it does not answer"),
        };
        let has_replied = self.state.lock().has_replied;
        self.close(if has_replied { Lost::AfterUse } else { Lost::Unused(fault) });
        // Without a close_notify, some servers will not resume the session.
        let _ = timeout(WATCH_INTERVAL, writer.shutdown()).await;
    }

    fn close(&self, end: Lost) {
        let mut state = self.state.lock();
        for (_, query) in std::mem::take(&mut state.waiting) {
            let _ = query.send(Err(end.clone()));
        }
        state.outbox = Vec::new();
        state.end = Some(end);
    }

    async fn write_queries(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            self.has_queries.notified().await;
            let queries = std::mem::take(&mut self.state.lock().outbox);
            writer.write_all(&queries).await?;
            writer.flush().await?;
        }
    }

    /// Ends only with an error.
    async fn read_replies(
        &self,
        mut reader: impl AsyncRead + Unpin,
        forwarder: &Forwarder,
    ) -> io::Result<()> {
        loop {
            let mut reply = vec![0; reader.read_u16().await?.into()];
            reader.read_exact(&mut reply).await?;
            let id = reply.first_chunk().map(|&id| u16::from_be_bytes(id));
            let mut state = self.state.lock();
            state.silent_since = None;
            let Some(query) = id.and_then(|id| state.waiting.remove(&id)) else { continue };
            state.has_replied = true;
            drop(state);
            forwarder.note_success();
            let _ = query.send(Ok(reply));
        }
    }

    /// Returns when the connection is idle, or has been silent for longer than any query waits.
    async fn watch(&self) {
        loop {
            sleep(WATCH_INTERVAL).await;
            let (mut state, now) = (self.state.lock(), Instant::now());
            state.waiting.retain(|_, query| !query.is_closed());
            if state.silence(now) > DEADLINE || now > state.last_query + IDLE_TIME {
                return;
            }
        }
    }
}

async fn open(forwarder: &Forwarder) -> Result<TlsStream<TcpStream>, Fault> {
    let connector = TlsConnector::from(forwarder.config.clone()?);
    let name = ServerName::try_from(forwarder.name.to_string()).map_err(Fault::new)?;
    let opened = async {
        let stream = TcpStream::connect(forwarder.address).await?;
        stream.set_nodelay(true)?;
        connector.connect(name, stream).await
    };
    opened.await.map_err(|error| Fault::of(&error, &forwarder.name))
}
