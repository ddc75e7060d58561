//! Asks one question as a stub resolver does: with RD, and with neither AD nor DO.

mod encrypted;
mod failure;
mod session;
mod url;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, Query};
use hickory_proto::rr::{Name, RecordType};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

pub(crate) use self::failure::{Failure, Stage};
pub use self::session::Server;
pub(crate) use self::session::Session;
pub use self::url::Url;

/// What the probe offers to take in one datagram.
pub(crate) const MAX_PAYLOAD: u16 = 1232;

pub fn query(name: &Name, qtype: RecordType) -> Message {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(name.clone(), qtype));
    message
}

#[derive(Clone, Copy, Debug)]
pub struct Stub {
    pub tcp: bool,
    /// For one question, with its retransmissions.
    pub patience: Duration,
}

impl Stub {
    const TRANSMISSIONS: u32 = 3;

    pub async fn ask(self, server: SocketAddr, query: &Message) -> io::Result<Message> {
        let exchange = async {
            if !self.tcp {
                let reply = self.over_udp(&udp_socket(server).await?, query).await?;
                if !reply.metadata.truncation {
                    return Ok(reply);
                }
            }
            over_stream(&mut TcpStream::connect(server).await?, query).await
        };
        timeout(self.patience, exchange).await?
    }

    /// Goes on until the caller's time is up.
    async fn over_udp(self, socket: &UdpSocket, query: &Message) -> io::Result<Message> {
        let wire = query.to_vec().map_err(io::Error::other)?;
        let receive = async || {
            let mut buffer = vec![0; 4096];
            loop {
                let len = socket.recv(&mut buffer).await?;
                if let Some(reply) = reply_to(query, &buffer[..len]) {
                    return Ok(reply);
                }
            }
        };
        loop {
            socket.send(&wire).await?;
            if let Ok(result) = timeout(self.patience / Self::TRANSMISSIONS, receive()).await {
                return result;
            }
        }
    }
}

async fn udp_socket(server: SocketAddr) -> io::Result<UdpSocket> {
    let any =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(server).await?;
    Ok(socket)
}

async fn over_stream(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    query: &Message,
) -> io::Result<Message> {
    write_framed(stream, &query.to_vec().map_err(io::Error::other)?).await?;
    reply_to(query, &read_framed(stream).await?).ok_or_else(no_answer)
}

fn no_answer() -> io::Error {
    io::Error::other("its reply is not an answer to the query")
}

fn reply_to(query: &Message, wire: &[u8]) -> Option<Message> {
    Message::from_vec(wire).ok().filter(|reply| {
        // A refusal often comes without the question.
        let is_ours =
            reply.queries == query.queries || reply.queries.is_empty() && reply.answers.is_empty();
        is_ours
            && reply.metadata.id == query.metadata.id
            && reply.metadata.message_type == MessageType::Response
    })
}

pub(crate) async fn read_framed(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

pub(crate) async fn write_framed(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &[u8],
) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes()[..], message].concat()).await?;
    stream.flush().await
}
