//! Asks one question as a stub resolver does: with RD, and with neither AD nor DO.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, Query};
use hickory_proto::rr::{Name, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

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
        let wire = query.to_vec().map_err(io::Error::other)?;
        let exchange = async {
            if !self.tcp {
                let reply = self.over_udp(server, query, &wire).await?;
                if !reply.metadata.truncation {
                    return Ok(reply);
                }
            }
            over_tcp(server, query, &wire).await
        };
        timeout(self.patience, exchange).await?
    }

    async fn over_udp(
        self,
        server: SocketAddr,
        query: &Message,
        wire: &[u8],
    ) -> io::Result<Message> {
        let any = if server.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
        socket.connect(server).await?;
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
            socket.send(wire).await?;
            if let Ok(result) = timeout(self.patience / Self::TRANSMISSIONS, receive()).await {
                return result;
            }
        }
    }
}

async fn over_tcp(server: SocketAddr, query: &Message, wire: &[u8]) -> io::Result<Message> {
    let mut stream = TcpStream::connect(server).await?;
    write_framed(&mut stream, wire).await?;
    let reply = reply_to(query, &read_framed(&mut stream).await?);
    reply.ok_or_else(|| io::Error::other("its reply is not an answer to the query"))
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

pub(crate) async fn read_framed(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

pub(crate) async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes()[..], message].concat()).await
}
