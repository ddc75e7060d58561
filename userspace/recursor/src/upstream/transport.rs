//! One query over UDP, TCP or TLS, and why it may get no reply.

use std::io;
use std::sync::Arc;

use super::{Query, Reply};
use crate::world::Network;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum TransportError {
    #[error("its reply was malformed")]
    Malformed,
    /// The server, or the way to it, refused.
    #[error(transparent)]
    Unreachable(Arc<io::Error>),
    /// This host is out of descriptors, ports or memory. No server is to blame.
    #[error(transparent)]
    Local(Arc<io::Error>),
}

impl From<io::Error> for TransportError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{AddrInUse, OutOfMemory, WouldBlock};
        // The standard library has no kinds for these.
        const ENFILE: i32 = 23;
        const EMFILE: i32 = 24;
        const ENOBUFS: i32 = 105;
        let is_local = matches!(error.kind(), AddrInUse | OutOfMemory | WouldBlock)
            || matches!(error.raw_os_error(), Some(ENFILE | EMFILE | ENOBUFS));
        if is_local { Self::Local(error.into()) } else { Self::Unreachable(error.into()) }
    }
}

pub(super) async fn udp(
    network: &dyn Network,
    query: &Query,
    edns: bool,
) -> Result<Reply, TransportError> {
    let id = network.query_id().map_err(|error| TransportError::Local(error.into()))?;
    let mut reply = None;
    // Anything else may be a forgery, which must not cost us the real reply.
    let mut accept = |datagram: &[u8]| {
        reply = Reply::parse(datagram, id, &query.question);
        reply.is_some()
    };
    network.udp(query.server, &query.to_wire(id, edns), &mut accept).await?;
    reply.ok_or(TransportError::Malformed)
}

/// Over TLS if the query has a name for it, and otherwise over TCP.
pub(super) async fn stream(
    network: &dyn Network,
    query: &Query,
    edns: bool,
) -> Result<Reply, TransportError> {
    let id = network.query_id().map_err(|error| TransportError::Local(error.into()))?;
    let wire = query.to_wire(id, edns);
    let message = match &query.tls_name {
        Some(name) => network.tls(query.server, name, &wire).await?,
        None => network.tcp(query.server, &wire).await?,
    };
    let reply = Reply::parse(&message, id, &query.question);
    reply.filter(|reply| !reply.truncated).ok_or(TransportError::Malformed)
}
