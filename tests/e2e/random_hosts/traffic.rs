//! Sends the clients' queries, and records what comes back.

use std::cell::Cell;
use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use rootsentry_lab::{Ask, Namespace};
use rootsentry_sentinel::message::be16;
use socket2::{Domain, Protocol, Socket, Type};

use super::addresses::{FAR, Family, Flow};
use super::host::Host;
use super::questions::{Batch, Sending};
use super::script::Shell;
use crate::tcp::framed;

const PATIENCE: Duration = Duration::from_secs(5);
/// DSCP CS1 and a TTL that no host has, so that a reply which keeps either from its query shows.
const QUERY_CLASS: u32 = 0x20;
const QUERY_TTL: u32 = 40;

#[derive(Clone, Copy)]
pub struct Cpus {
    pub clients: usize,
    pub servers: usize,
}

impl Cpus {
    pub fn choose() -> Self {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
        // One word of an RPS mask holds 32.
        let mut cpus = (0..32).filter(|&cpu| allowed.is_set(cpu).unwrap());
        let mut next = || cpus.next().expect("CANNOT RUN: random hosts need two CPUs");
        Self { clients: next(), servers: next() }
    }
}

/// What the IP header of a UDP reply said as it left the host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Envelope {
    pub ttl: u8,
    pub dscp: u8,
    pub is_fragment: bool,
}

pub struct Exchange {
    pub flow: Flow,
    pub sending: Sending,
    pub ask: Ask,
    pub reply: Option<Vec<u8>>,
    /// `None` over TCP, and for all but the first of the replies that GRO has joined.
    pub envelope: Option<Envelope>,
}

impl Exchange {
    pub fn is_tcp(&self) -> bool {
        matches!(self.sending, Sending::Pipelined(_))
    }
}

pub struct Clients<'a> {
    host: &'a Host,
    cpu: usize,
    /// Not connected, so that each also gets a reply from the wrong address.
    sockets: HashMap<Flow, UdpSocket>,
    capture: Socket,
    next_id: Cell<u16>,
    /// Datagrams that answer no open query, or that came from another address than was asked.
    strays: Vec<String>,
}

impl<'a> Clients<'a> {
    pub fn new(host: &'a Host, flows: &[Flow], cpus: Cpus, shell: &Shell) -> Self {
        let socket = |&flow| (flow, open(shell, flow, Type::DGRAM).into());
        let every_protocol = Protocol::from(i32::from(3u16.to_be()));
        let capture = || Socket::new(Domain::PACKET, Type::DGRAM, Some(every_protocol));
        let capture = shell.namespace("lan").enter(capture).unwrap();
        setsockopt(&capture, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        capture.set_nonblocking(true).unwrap();
        let sockets = flows.iter().map(socket).collect();
        Self { host, cpu: cpus.clients, sockets, capture, next_id: 0.into(), strays: Vec::new() }
    }

    /// Stops after a batch that lacks a reply, since each such costs the whole patience.
    pub fn send(&mut self, shell: &Shell, batches: &[Batch]) -> Vec<Exchange> {
        let send_all = || {
            let mut cpu = CpuSet::new();
            cpu.set(self.cpu).unwrap();
            sched_setaffinity(Pid::from_raw(0), &cpu).unwrap();
            let mut all = Vec::new();
            for batch in batches {
                let exchanges = self.send_batch(shell, batch);
                let is_lost = exchanges.iter().any(|exchange| exchange.reply.is_none());
                all.extend(exchanges);
                if is_lost && !self.host.is_dropped(batch.flow) {
                    break;
                }
            }
            all
        };
        std::thread::scope(|scope| scope.spawn(send_all).join()).unwrap()
    }

    /// Replies to a dropped client are not waited for, and so would be among these.
    pub fn take_strays(&mut self) -> Vec<String> {
        let mut buffer = [0; 4096];
        for (flow, socket) in &self.sockets {
            socket.set_nonblocking(true).unwrap();
            while let Ok((len, sender)) = socket.recv_from(&mut buffer) {
                self.strays.push(format!("{flow}: {sender} sent {:02x?}", &buffer[..len]));
            }
            socket.set_nonblocking(false).unwrap();
        }
        std::mem::take(&mut self.strays)
    }

    fn send_batch(
        &mut self,
        shell: &Shell,
        &Batch { flow, sending, ref asks }: &Batch,
    ) -> Vec<Exchange> {
        // The step is odd, so no ID comes twice, and a server that rotates by the ID does.
        let new_id = || self.next_id.replace(self.next_id.get().wrapping_add(40_503));
        let new = |ask: &Ask| Exchange {
            flow,
            sending,
            ask: ask.clone().id(new_id()),
            reply: None,
            envelope: None,
        };
        let mut exchanges: Vec<_> = asks.iter().map(new).collect();
        match sending {
            Sending::Pipelined(_) if self.host.is_dropped(flow) => {}
            Sending::Pipelined(piece) => _ = self.pipeline(shell, &mut exchanges, piece),
            Sending::InTurn => {
                _ = exchanges.chunks_mut(1).try_for_each(|one| self.send_datagrams(one))
            }
            Sending::BackToBack | Sending::Joined => _ = self.send_datagrams(&mut exchanges),
        }
        self.read_envelopes(&mut exchanges);
        exchanges
    }

    fn server(&self, flow: Flow) -> SocketAddr {
        (flow.server.ip(flow.family), self.host.port).into()
    }

    fn send_datagrams(&mut self, exchanges: &mut [Exchange]) -> Option<()> {
        let Exchange { flow, sending, .. } = exchanges[0];
        let (socket, server) = (&self.sockets[&flow], self.server(flow));
        let mut packets: Vec<_> = exchanges.iter().map(|exchange| exchange.ask.wire()).collect();
        let segment_len = if sending == Sending::Joined { packets[0].len() } else { 0 };
        setsockopt(socket, sockopt::UdpGsoSegment, &(segment_len as i32)).unwrap();
        if sending == Sending::Joined {
            packets = vec![packets.concat()];
        }
        packets.iter().for_each(|packet| _ = socket.send_to(packet, server).unwrap());

        let mut buffer = [0; 4096];
        while !self.host.is_dropped(flow) && exchanges.iter().any(|it| it.reply.is_none()) {
            let (len, sender) = socket.recv_from(&mut buffer).ok()?;
            if sender != server || !settle(exchanges, &buffer[..len]) {
                self.strays.push(format!("{flow}: {sender} sent {:02x?}", &buffer[..len]));
            }
        }
        Some(())
    }

    fn pipeline(&self, shell: &Shell, exchanges: &mut [Exchange], piece: usize) -> Option<()> {
        let flow = exchanges[0].flow;
        let socket = open(shell, flow, Type::STREAM);
        socket.connect_timeout(&self.server(flow).into(), PATIENCE).ok()?;
        let mut stream = TcpStream::from(socket);
        stream.set_nodelay(true).unwrap();
        // Writes end between queries. The manual promises less for a query that is cut.
        let mut unsent = Vec::new();
        for exchange in exchanges.iter() {
            unsent.extend(framed(&exchange.ask.wire()));
            if unsent.len() >= piece {
                stream.write_all(&std::mem::take(&mut unsent)).ok()?;
            }
        }
        stream.write_all(&unsent).ok()?;
        for _ in 0..exchanges.len() {
            let mut len = [0; 2];
            stream.read_exact(&mut len).ok()?;
            let mut reply = vec![0; u16::from_be_bytes(len).into()];
            stream.read_exact(&mut reply).ok()?;
            settle(exchanges, &reply);
        }
        Some(())
    }

    fn read_envelopes(&self, exchanges: &mut [Exchange]) {
        let mut buffer = [0; 128];
        while let Ok(len) = (&self.capture).read(&mut buffer) {
            let Some((envelope, receiver, id)) = parse_reply(&buffer[..len], self.host.port) else {
                continue;
            };
            let is_it = |it: &&mut Exchange| {
                it.ask.id == id && it.flow.client.ip(it.flow.family) == receiver
            };
            // A packet that the gateway forwards is seen again, one hop older.
            if let Some(exchange) = exchanges.iter_mut().find(is_it) {
                exchange.envelope.get_or_insert(envelope);
            }
        }
    }
}

fn open(shell: &Shell, flow: Flow, kind: Type) -> Socket {
    let namespace: &Namespace = shell.namespace(if flow.client.0 == FAR { "far" } else { "lan" });
    let address = SocketAddr::new(flow.client.ip(flow.family), 0);
    let socket = namespace.enter(|| Socket::new(Domain::for_address(address), kind, None)).unwrap();
    socket.bind(&address.into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    match flow.family {
        Family::V4 => socket.set_tos_v4(QUERY_CLASS).and(socket.set_ttl_v4(QUERY_TTL)),
        Family::V6 => socket.set_tclass_v6(QUERY_CLASS).and(socket.set_unicast_hops_v6(QUERY_TTL)),
    }
    .unwrap();
    socket
}

/// Gives `reply` to the open query that has its ID, if there is one.
fn settle(exchanges: &mut [Exchange], reply: &[u8]) -> bool {
    let open =
        exchanges.iter_mut().find(|it| it.reply.is_none() && Some(it.ask.id) == be16(reply, 0));
    open.map(|exchange| exchange.reply = Some(reply.into())).is_some()
}

/// The envelope, receiver and ID of an IP packet that begins a UDP datagram from `port`.
fn parse_reply(packet: &[u8], port: u16) -> Option<(Envelope, IpAddr, u16)> {
    const UDP: u8 = 17;
    const FRAGMENT_HEADER: u8 = 44;
    let header: &[u8; 40] = packet.first_chunk()?;
    let (ttl, class, receiver, protocol, udp, offset, is_fragment) = match header[0] >> 4 {
        4 => {
            let (receiver, word) =
                (IpAddr::from(*header[16..].first_chunk::<4>()?), be16(header, 6)?);
            (header[8], header[1], receiver, header[9], 20, word & 0x1fff, word & 0x2000 != 0)
        }
        6 => {
            let receiver = IpAddr::from(*header.last_chunk::<16>()?);
            let class = (be16(header, 0)? >> 4) as u8;
            match header[6] {
                FRAGMENT_HEADER => {
                    (header[7], class, receiver, *packet.get(40)?, 48, be16(packet, 42)? >> 3, true)
                }
                protocol => (header[7], class, receiver, protocol, 40, 0, false),
            }
        }
        _ => return None,
    };
    let is_reply = protocol == UDP && offset == 0 && be16(packet, udp)? == port;
    is_reply.then_some((
        Envelope { ttl, dscp: class >> 2, is_fragment },
        receiver,
        be16(packet, udp + 8)?,
    ))
}
