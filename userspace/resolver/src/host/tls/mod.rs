//! Forwarders that are asked over TLS (RFC 7858), and the connections that are kept to them.

mod connection;
mod fault;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rootsentry_recursor::Server;
use rootsentry_tls::rustls::ClientConfig;
use rootsentry_tls::{Roots, alpn};
use tokio::runtime::Handle;
use tokio::time::Instant;

use self::connection::{Connection, Lost};
use self::fault::Fault;
use crate::config::Options;

/// To one forwarder. A second is opened only while the first is stalled (RFC 7766 §6.2.2).
const MAX_CONNECTIONS: usize = 8;
/// After a failure, queries fail at once for this long. A flood must not become one of handshakes.
const HOLD_DOWN: Duration = Duration::from_secs(1);

pub(crate) struct TlsForwarders {
    runtime: Handle,
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    roots: Option<Roots>,
    by_server: HashMap<Server, Arc<Forwarder>>,
}

impl TlsForwarders {
    pub(crate) fn new(runtime: Handle) -> Self {
        Self { runtime, known: RwLock::default() }
    }

    /// A forwarder keeps its connections and sessions, unless others are now to vouch for it.
    pub(crate) fn configure(&self, options: &Options) {
        let mut known = self.known.write();
        let mut old = std::mem::take(&mut known.by_server);
        if known.roots != options.tls_roots {
            known.roots.clone_from(&options.tls_roots);
            old.clear();
        }
        for server in options.routes.iter().flat_map(|route| &route.servers) {
            let Some(name) = &server.tls_name else { continue };
            let new = || Forwarder::new(server.address, name, options.tls_roots.as_ref()).into();
            let kept = || old.remove(server).unwrap_or_else(new);
            known.by_server.entry(server.clone()).or_insert_with(kept);
        }
    }

    /// What is wrong with each forwarder whose last connection failed.
    pub(crate) fn problems(&self) -> Vec<String> {
        let known = self.known.read();
        let problem = |forwarder: &Arc<Forwarder>| {
            forwarder.failure.lock().as_ref().map(|(fault, _)| forwarder.describe(fault))
        };
        let mut problems: Vec<String> = known.by_server.values().filter_map(problem).collect();
        problems.sort();
        problems
    }

    pub(super) async fn exchange(&self, server: &Server, query: &[u8]) -> io::Result<Vec<u8>> {
        let forwarder = self.known.read().by_server.get(server).cloned();
        let forwarder = forwarder.ok_or_else(|| io::Error::other("it is no longer a forwarder"))?;
        let mut has_second_chance = true;
        loop {
            match forwarder.connection(&self.runtime)?.exchange(query).await {
                Ok(reply) => return Ok(reply),
                // A server may close a connection at any time (RFC 7766 §6.2.4).
                Err(Lost::AfterUse) => {}
                Err(Lost::Unused(_)) if std::mem::take(&mut has_second_chance) => {}
                Err(Lost::Unused(fault)) => {
                    forwarder.note_failure(&fault);
                    return Err(fault.into());
                }
                // The next turn finds an older connection, or else the fault.
                Err(Lost::NeverOpened) => {}
            }
        }
    }
}

struct Forwarder {
    address: SocketAddr,
    name: Arc<str>,
    /// It holds the sessions to resume. Servers that share a name need not share their tickets.
    config: Result<Arc<ClientConfig>, Fault>,
    /// The oldest is first.
    connections: Mutex<Vec<Arc<Connection>>>,
    /// It stands until a connection works.
    failure: Mutex<Option<(Fault, Instant)>>,
}

impl Forwarder {
    fn new(address: SocketAddr, name: &Arc<str>, roots: Option<&Roots>) -> Self {
        let config = match roots.map(|roots| roots.client_config(&[alpn::DOT])) {
            Some(config) => config.map_err(Fault::new),
            None => Err(Fault::new("no certificate authority is trusted")),
        };
        let name = Arc::clone(name);
        Self { address, name, config, connections: Mutex::default(), failure: Mutex::default() }
    }

    /// The oldest connection that is not stalled, which lets the others fall idle and close.
    fn connection(self: &Arc<Self>, runtime: &Handle) -> Result<Arc<Connection>, Fault> {
        let now = Instant::now();
        let mut connections = self.connections.lock();
        connections.retain(|connection| !connection.is_closed());
        if let Some(ready) = connections.iter().find(|connection| !connection.is_stalled(now)) {
            return Ok(Arc::clone(ready));
        }
        let failure = self.failure.lock().clone().filter(|(_, at)| now < *at + HOLD_DOWN);
        if failure.is_some() || connections.len() == MAX_CONNECTIONS {
            let with_room = connections.iter().rfind(|connection| connection.has_room());
            let full = || Fault::new("too many queries are waiting for it");
            return with_room.cloned().ok_or_else(|| failure.map_or_else(full, |(fault, _)| fault));
        }
        let connection = Arc::new(Connection::new(now));
        runtime.spawn(Arc::clone(&connection).run(Arc::clone(self)));
        connections.push(Arc::clone(&connection));
        Ok(connection)
    }

    fn note_failure(&self, fault: &Fault) {
        let last = self.failure.lock().replace((fault.clone(), Instant::now()));
        if last.is_none_or(|(last, _)| last != *fault) {
            tracing::warn!("{}", self.describe(fault));
        }
    }

    fn note_success(&self) {
        if self.failure.lock().take().is_some() {
            tracing::info!("tls://{}#{} answers again", self.address, self.name);
        }
    }

    fn describe(&self, fault: &Fault) -> String {
        format!("cannot use tls://{}#{}: {fault}", self.address, self.name)
    }
}
