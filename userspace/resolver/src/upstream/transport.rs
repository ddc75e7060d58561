//! One query over UDP or TCP. Each has a random ID and a socket of its own, whose port the kernel
//! picks at random (RFC 5452 §9.2).

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::{Edns, Message, MessageType, OpCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use ring::rand::{SystemRandom, generate};
use rootsentry_sentinel::{dns::EDNS_SIZE, signal};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::Query;
use super::reply::Reply;

const TCP_PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Silence {
    TimedOut,
    /// Unreachable, or it sent nonsense.
    Broken,
}

impl From<std::io::Error> for Silence {
    fn from(_: std::io::Error) -> Self {
        Self::Broken
    }
}

fn encode(query: &Query, edns: bool) -> Result<(u16, Vec<u8>), Silence> {
    let id = generate(&SystemRandom::new()).map_err(|_| Silence::Broken)?;
    let id = u16::from_ne_bytes(id.expose());
    let mut message = Message::new(id, MessageType::Query, OpCode::Query);
    message.metadata.recursion_desired = query.recursion_desired;
    message.metadata.checking_disabled = query.checking_disabled;
    message.add_query(hickory_proto::op::Query::query(
        query.question.name.clone(),
        query.question.qtype,
    ));
    if edns {
        let mut edns = Edns::new();
        edns.set_max_payload(EDNS_SIZE).set_dnssec_ok(true);
        for tags in &query.key_tags {
            let data = tags.iter().flat_map(|tag| tag.to_be_bytes()).collect();
            edns.options_mut().insert(EdnsOption::Unknown(signal::OPTION_KEY_TAG, data));
        }
        message.set_edns(edns);
    }
    Ok((id, message.to_vec().map_err(|_| Silence::Broken)?))
}

pub(super) async fn udp(query: &Query, edns: bool, patience: Duration) -> Result<Reply, Silence> {
    let (id, wire) = encode(query, edns)?;
    let any: SocketAddr = match query.server {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    };
    let socket = UdpSocket::bind(any).await?;
    socket.connect(query.server).await?;
    socket.send(&wire).await?;
    let receive = async {
        // Some servers ignore the size that we offer.
        let mut buffer = vec![0; 4096];
        loop {
            let len = socket.recv(&mut buffer).await?;
            // Anything else may be a forgery, which must not cost us the real reply.
            if let Some(reply) = Reply::parse(&buffer[..len], id, &query.question) {
                return Ok(reply);
            }
        }
    };
    timeout(patience, receive).await.unwrap_or(Err(Silence::TimedOut))
}

pub(super) async fn tcp(query: &Query, edns: bool) -> Result<Reply, Silence> {
    let (id, wire) = encode(query, edns)?;
    let exchange = async {
        let mut stream = TcpStream::connect(query.server).await?;
        stream.write_all(&[&(wire.len() as u16).to_be_bytes()[..], &wire].concat()).await?;
        let mut buffer = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut buffer).await?;
        let reply = Reply::parse(&buffer, id, &query.question);
        reply.filter(|reply| !reply.truncated).ok_or(Silence::Broken)
    };
    timeout(TCP_PATIENCE, exchange).await.unwrap_or(Err(Silence::Broken))
}
