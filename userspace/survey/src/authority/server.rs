//! Serves signed zones over UDP and TCP.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use hickory_proto::op::{Edns, Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::{DNSClass, RecordType};
use rootsentry_sentinel::rate::RateTable;
use tokio::net::{TcpListener, UdpSocket};
use tokio::time::timeout;

use super::SignedZone;
use crate::stub::{read_framed, write_framed};

const UDP_SIZE: u16 = 1232;
const MAX_CONNECTIONS: usize = 256;
const TCP_IDLE: Duration = Duration::from_secs(5);

/// Is shown each query, with its source.
pub type Observer = Box<dyn Fn(&[u8], IpAddr) + Send + Sync>;

pub struct Authority {
    zones: ArcSwap<Vec<SignedZone>>,
    observer: Observer,
    /// Zero if there is none.
    rate_limit: AtomicU32,
    rates: LazyLock<RateTable>,
    started: Instant,
}

impl Authority {
    pub fn new(zones: Vec<SignedZone>, observer: Observer) -> Arc<Self> {
        Arc::new(Self {
            zones: ArcSwap::from_pointee(zones),
            observer,
            rate_limit: 0.into(),
            rates: LazyLock::default(),
            started: Instant::now(),
        })
    }

    /// Past this many UDP queries a second, a /24 or /56 is sent to TCP. Signed answers are large,
    /// so without a limit forged queries could flood the address that they give.
    pub fn limit_rate(&self, queries_a_second: Option<NonZeroU32>) {
        self.rate_limit.store(queries_a_second.map_or(0, NonZeroU32::get), Relaxed);
    }

    fn is_limited(&self, client: IpAddr) -> bool {
        NonZeroU32::new(self.rate_limit.load(Relaxed))
            .is_some_and(|limit| !self.rates.admits(client, self.started.elapsed(), limit))
    }

    pub fn replace(&self, zones: Vec<SignedZone>) {
        self.zones.store(zones.into());
    }

    /// Serves on the current runtime from now on, and returns the address, with its port if the
    /// system chose that.
    pub async fn listen(self: &Arc<Self>, address: SocketAddr) -> io::Result<SocketAddr> {
        let datagrams = UdpSocket::bind(address).await?;
        let address = datagrams.local_addr()?;
        tokio::spawn(Arc::clone(self).serve_tcp(TcpListener::bind(address).await?));
        tokio::spawn(Arc::clone(self).serve_udp(datagrams));
        Ok(address)
    }

    async fn serve_udp(self: Arc<Self>, socket: UdpSocket) {
        let mut buffer = vec![0; 4096];
        loop {
            if let Ok((len, client)) = socket.recv_from(&mut buffer).await
                && let Some(reply) = self.respond(&buffer[..len], client.ip(), false)
            {
                let _ = socket.send_to(&reply, client).await;
            }
        }
    }

    async fn serve_tcp(self: Arc<Self>, listener: TcpListener) {
        let converse = |mut stream, client| {
            let authority = Arc::clone(&self);
            async move {
                while let Ok(Ok(query)) = timeout(TCP_IDLE, read_framed(&mut stream)).await
                    && let Some(reply) = authority.respond(&query, client, true)
                    && let Ok(Ok(())) = timeout(TCP_IDLE, write_framed(&mut stream, &reply)).await
                {
                }
            }
        };
        crate::http::accept(listener, MAX_CONNECTIONS, converse).await;
    }

    fn respond(&self, wire: &[u8], client: IpAddr, tcp: bool) -> Option<Vec<u8>> {
        let query = Message::from_vec(wire)
            .ok()
            .filter(|query| query.metadata.message_type == MessageType::Query)?;
        let mut reply = Message::response(query.metadata.id, query.metadata.op_code);
        reply.metadata.recursion_desired = query.metadata.recursion_desired;
        reply.metadata.checking_disabled = query.metadata.checking_disabled;
        reply.queries.clone_from(&query.queries);
        let signed = query.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok);
        if query.edns.is_some() {
            let mut edns = Edns::new();
            edns.set_max_payload(UDP_SIZE).set_dnssec_ok(signed);
            reply.set_edns(edns);
        }
        if !tcp && self.is_limited(client) {
            return reply.truncate().to_vec().ok().filter(|reply| reply.len() <= wire.len());
        }
        (self.observer)(wire, client.to_canonical());
        if let Err(rcode) = self.look_up(&query, signed, &mut reply) {
            reply.metadata.response_code = rcode;
        }
        let wire = reply.to_vec().ok()?;
        let fits = tcp || wire.len() <= query.max_payload().min(UDP_SIZE).into();
        if fits { Some(wire) } else { reply.truncate().to_vec().ok() }
    }

    fn look_up(
        &self,
        query: &Message,
        signed: bool,
        reply: &mut Message,
    ) -> Result<(), ResponseCode> {
        let question = match query.queries.as_slice() {
            _ if query.version() != 0 => return Err(ResponseCode::BADVERS),
            _ if query.metadata.op_code != OpCode::Query => return Err(ResponseCode::NotImp),
            [question] => question,
            _ => return Err(ResponseCode::FormErr),
        };
        let (name, qtype, zones) = (question.name(), question.query_type(), self.zones.load());
        let is_served = question.query_class() == DNSClass::IN
            && !matches!(qtype, RecordType::AXFR | RecordType::IXFR);
        // The deepest zone answers, except that a DS record is the parent's if we have that too.
        let rank =
            |zone: &&SignedZone| (qtype != RecordType::DS || zone.apex != *name, zone.apex.len());
        let zone =
            zones.iter().filter(|zone| is_served && zone.apex.zone_of(name)).max_by_key(rank);
        zone.ok_or(ResponseCode::Refused)?.answer(name, qtype, signed, reply);
        Ok(())
    }
}
