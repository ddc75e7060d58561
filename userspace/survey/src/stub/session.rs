//! A series of questions to one resolver, over whichever transport it was named with.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::Message;
use rootsentry_tls::rustls::ClientConfig;
use rootsentry_tls::{Roots, alpn};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::encrypted::{self, Connection};
use super::{Failure, Stage, Stub, Url, over_stream, udp_socket};

/// A resolver, and the way to it.
#[derive(Clone, Debug)]
pub struct Server(Transport);

#[derive(Clone, Debug)]
enum Transport {
    Clear(SocketAddr),
    Encrypted(Box<Url>, Roots),
}

impl From<SocketAddr> for Server {
    fn from(address: SocketAddr) -> Self {
        Self(Transport::Clear(address))
    }
}

impl Server {
    /// Stands for the address of a host whose name could not be looked up.
    pub const NO_ADDRESS: SocketAddr =
        SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

    /// Its certificate must come from one of `roots`. It is never asked in clear text.
    pub fn encrypted(url: Url, roots: &Roots) -> Self {
        Self(Transport::Encrypted(url.into(), roots.clone()))
    }

    pub fn url(&self) -> Option<&Url> {
        match &self.0 {
            Transport::Clear(_) => None,
            Transport::Encrypted(url, _) => Some(url),
        }
    }

    pub(crate) fn each_of(addresses: &[SocketAddr]) -> Vec<Self> {
        addresses.iter().copied().map(Self::from).collect()
    }
}

pub(crate) struct Session<'a> {
    server: &'a Server,
    stub: Stub,
    /// Of an encrypted server. Once one has taken a connection, it is the only one.
    addresses: Vec<SocketAddr>,
    /// This server's own, so that it resumes no session that another's certificate began.
    config: Option<Arc<ClientConfig>>,
    /// A connection is here only between questions, so one that fails or times out is dropped.
    connection: Option<Connection>,
    flow: Option<Flow>,
    stage: Stage,
}

/// A socket that clear-text questions share.
enum Flow {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

impl<'a> Session<'a> {
    pub(crate) fn new(server: &'a Server, stub: Stub) -> Self {
        let (addresses, stage) = (Vec::new(), Stage::Reply);
        Self { server, stub, addresses, config: None, connection: None, flow: None, stage }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        match self.server.0 {
            Transport::Clear(address) => address,
            Transport::Encrypted(..) => *self.addresses.first().unwrap_or(&Server::NO_ADDRESS),
        }
    }

    pub(crate) fn url(&self) -> Option<&'a Url> {
        self.server.url()
    }

    pub(crate) fn set_timeout(&mut self, timeout: Duration) {
        self.stub.patience = timeout;
    }

    /// The next encrypted question opens a new connection, which may reach another node.
    pub(crate) fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Has the next questions come from one new port, which most load balancers keep to one node.
    /// Otherwise each clear-text question has a port of its own.
    pub(crate) async fn start_flow(&mut self) -> Result<(), Failure> {
        self.disconnect();
        let Transport::Clear(address) = self.server.0 else { return Ok(()) };
        self.flow = Some(if self.stub.tcp {
            let stream = timeout(self.stub.patience, TcpStream::connect(address)).await;
            Flow::Tcp(stream.map_err(|_| Failure::Timeout(Stage::Connection))??)
        } else {
            Flow::Udp(udp_socket(address).await?)
        });
        Ok(())
    }

    /// The stub's time-out covers all of it, from looking the host up to the reply's last byte.
    pub(crate) async fn ask(&mut self, query: &Message) -> Result<Message, Failure> {
        let (server, stub) = (self.server, self.stub);
        let exchange = async {
            match (&server.0, &mut self.flow) {
                (Transport::Encrypted(url, roots), _) => {
                    self.ask_encrypted(url, roots, query).await
                }
                (_, Some(Flow::Udp(socket))) => Ok(stub.over_udp(socket, query).await?),
                (_, Some(Flow::Tcp(stream))) => Ok(over_stream(stream, query).await?),
                (Transport::Clear(address), None) => Ok(stub.ask(*address, query).await?),
            }
        };
        let result = timeout(stub.patience, exchange).await;
        result.unwrap_or(Err(Failure::Timeout(self.stage)))
    }

    async fn ask_encrypted(
        &mut self,
        url: &Url,
        roots: &Roots,
        query: &Message,
    ) -> Result<Message, Failure> {
        if let Some(kept) = self.connection.take() {
            // A server may close a connection at any time (RFC 7766 §6.2.4).
            match self.ask_on(kept, query).await {
                Err(Failure::Closed | Failure::Http2(_)) => {}
                result => return result,
            }
        }
        let connection = self.open(url, roots).await?;
        self.ask_on(connection, query).await
    }

    async fn ask_on(
        &mut self,
        mut connection: Connection,
        query: &Message,
    ) -> Result<Message, Failure> {
        self.stage = Stage::Reply;
        let reply = connection.ask(query).await?;
        self.connection = Some(connection);
        Ok(reply)
    }

    async fn open(&mut self, url: &Url, roots: &Roots) -> Result<Connection, Failure> {
        if self.addresses.is_empty() {
            self.stage = Stage::Lookup;
            self.addresses = encrypted::look_up(url).await?;
        }
        self.stage = Stage::Connection;
        let socket = encrypted::connect(&self.addresses).await?;
        self.addresses = vec![socket.peer_addr()?];
        self.stage = Stage::Handshake;
        let protocol = if url.path.is_some() { alpn::HTTP_2 } else { alpn::DOT };
        let config = match self.config.take() {
            Some(config) => config,
            None => roots.client_config(&[protocol]).map_err(std::io::Error::other)?,
        };
        Connection::secure(socket, url, self.config.insert(config)).await
    }
}
