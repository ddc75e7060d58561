//! Listeners for DNS over TLS (RFC 7858) and over HTTPS (RFC 8484).

mod room;
mod turns;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use rootsentry_sentinel::{Reason, Stage};
use rootsentry_tls::tokio_rustls::TlsAcceptor;
use rootsentry_tls::tokio_rustls::server::TlsStream;
use rootsentry_tls::{Certificate, alpn};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use self::room::{Dismissal, Guest, Room, Seat};
use self::turns::Turns;
use super::conversation::Conversation;
use super::stream::Rationed;
use super::{LAST_CALL, ListenError, https, listen, tcp};
use crate::resolver::Resolver;
use crate::waiting::{Channel, Client};

/// Over all the encrypted listeners.
const MAX_CONNECTIONS: usize = 8192;
const MAX_HANDSHAKES: usize = 1024;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// Longer than for plain TCP, since a new connection costs more (RFC 7858 §3.4).
pub(super) const IDLE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    Tls,
    Https,
}

/// What all the encrypted listeners share: the keys of their tickets, and their limits.
pub struct Encryption {
    resolver: Arc<Resolver>,
    tls: TlsAcceptor,
    https: TlsAcceptor,
    /// These are apart, so that clients who never finish a handshake cannot displace the others.
    handshakes: Arc<Room>,
    connections: Arc<Room>,
    turns: Turns,
    /// How many listeners have been opened.
    doors: AtomicU64,
}

impl Encryption {
    pub fn new(
        resolver: &Arc<Resolver>,
        certificate: &Arc<Certificate>,
    ) -> Result<Arc<Self>, rootsentry_tls::Error> {
        Ok(Arc::new(Self {
            resolver: Arc::clone(resolver),
            tls: certificate.server_config(&[alpn::DOT])?.into(),
            // HTTP/1 is taken only to say that it is not served.
            https: certificate.server_config(&[alpn::HTTP_2, b"http/1.1", b"http/1.0"])?.into(),
            handshakes: Room::new(MAX_HANDSHAKES),
            connections: Room::new(MAX_CONNECTIONS),
            turns: Turns::new(resolver.runtime.metrics().num_workers()),
            doors: AtomicU64::new(0),
        }))
    }

    /// Lowers the limits to what this many descriptors allow.
    pub fn set_descriptors(&self, descriptors: usize) {
        let handshakes = MAX_HANDSHAKES.min(descriptors / 8);
        self.handshakes.resize(handshakes);
        self.connections.resize(MAX_CONNECTIONS.min(descriptors - handshakes));
    }

    async fn serve(self: Arc<Self>, listener: TcpListener, door: Door) {
        loop {
            let (stream, peer) = tcp::accept(&listener).await;
            let is_allowed = self.resolver.view.load().config.allows(peer.ip());
            let client = if is_allowed { peer.ip().into() } else { Client::NOBODY };
            let guest = Guest { client, door };
            // No handshake is spent on a client who could not stay.
            if !self.connections.would_admit(client, self.handshakes.seats_of(client)) {
                self.count_overload();
            } else if let Some(place) = self.enter(&self.handshakes, guest) {
                let has_displaced = place.0.has_displaced;
                tokio::spawn(Arc::clone(&self).attend(stream, peer.ip(), guest, place));
                if has_displaced {
                    // The other must close before any more descriptors are taken.
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    fn enter(&self, room: &Arc<Room>, guest: Guest) -> Option<(Seat, Dismissal)> {
        let place = room.enter(guest, Instant::now());
        if place.as_ref().is_none_or(|(seat, _)| seat.has_displaced) {
            self.count_overload();
        }
        place
    }

    fn count_overload(&self) {
        self.resolver.counters.count(Stage::Tcp, Reason::Overloaded);
    }

    async fn attend(
        self: Arc<Self>,
        stream: TcpStream,
        peer: IpAddr,
        guest: Guest,
        (seat, dismissal): (Seat, Dismissal),
    ) -> Option<()> {
        // Boxed, so that the connection does not keep the handshake's memory.
        let handshake = Box::pin(self.shake_hands(stream, peer, guest.door.protocol));
        let mut stream = tokio::select! {
            biased;
            _ = dismissal => None,
            stream = handshake => stream,
        }?;
        let place = self.enter(&self.connections, guest);
        drop(seat);
        if let Some((seat, dismissal)) = place {
            let (resolver, on_reply) = (&self.resolver, |now| seat.note_use(now));
            if guest.door.protocol == Protocol::Tls {
                let mut conversation = Conversation::new(resolver, peer, Channel::Encrypted);
                tokio::select! {
                    biased;
                    _ = dismissal => {}
                    _ = conversation.hold(&mut stream, IDLE, on_reply) => {}
                }
            } else if stream.get_ref().1.alpn_protocol() == Some(alpn::HTTP_2) {
                Box::pin(https::serve(resolver, &mut stream, peer, dismissal, on_reply)).await;
            } else {
                tokio::select! {
                    _ = dismissal => {}
                    () = https::refuse_http_1(&mut stream) => {}
                }
            }
        }
        // This sends close_notify, unless the client has stopped reading.
        tokio::task::unconstrained(stream.shutdown()).now_or_never()?.ok()
    }

    async fn shake_hands(
        &self,
        stream: TcpStream,
        peer: IpAddr,
        protocol: Protocol,
    ) -> Option<Box<TlsStream<Rationed>>> {
        let acceptor = if protocol == Protocol::Tls { &self.tls } else { &self.https };
        let handshake = timeout(HANDSHAKE_TIME, self.turns.run(acceptor.accept(Rationed(stream))));
        let outcome = handshake.await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let log = |error: &_| tracing::debug!("the TLS handshake with {peer} failed: {error}");
        outcome.inspect_err(log).ok().map(Box::new)
    }
}

/// Which listener a connection came by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Door {
    protocol: Protocol,
    /// An address would not do, since a reload may bring it back while the old clients leave.
    serial: u64,
}

/// The socket of one address, served until this is dropped.
pub struct EncryptedListener {
    encryption: Arc<Encryption>,
    address: SocketAddr,
    door: Door,
    accepting: JoinSet<()>,
}

impl EncryptedListener {
    /// `shares_port` is as in [`super::ListenOptions`]. The host need not have `address` yet.
    pub fn open(
        encryption: &Arc<Encryption>,
        protocol: Protocol,
        address: SocketAddr,
        shares_port: bool,
    ) -> Result<Self, ListenError> {
        let _runtime = encryption.resolver.runtime.enter();
        let flag = if protocol == Protocol::Tls { "--listen-tls" } else { "--listen-https" };
        let listener =
            listen(address, shares_port).map_err(|cause| ListenError { address, flag, cause })?;
        let door = Door { protocol, serial: encryption.doors.fetch_add(1, Relaxed) };
        let mut accepting = JoinSet::new();
        accepting.spawn(Arc::clone(encryption).serve(listener, door));
        Ok(Self { encryption: Arc::clone(encryption), address, door, accepting })
    }

    /// Takes no more connections, and closes the open ones once they have had time to finish.
    pub fn retire(self) {
        let Self { encryption, door, accepting, .. } = self;
        drop(accepting);
        encryption.resolver.runtime.clone().spawn(async move {
            sleep(LAST_CALL).await;
            encryption.handshakes.dismiss_all(door);
            encryption.connections.dismiss_all(door);
        });
    }

    pub fn encryption(&self) -> &Arc<Encryption> {
        &self.encryption
    }

    pub fn protocol(&self) -> Protocol {
        self.door.protocol
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
