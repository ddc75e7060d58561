//! Whole Ethernet frames, for what a UDP socket cannot send or see.

use std::io::Read;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use rootsentry_sentinel::frame::Datagram;
use socket2::{Domain, Protocol, Socket, Type};

use crate::{CLIENT_V4, CLIENT_V6, Namespace, SERVER_V4, SERVER_V6};

/// How a DNS message travels between the lab's client and server.
#[derive(Clone, Copy, Debug, Default)]
pub struct Route {
    pub ipv6: bool,
    pub vlan: Option<u16>,
}

impl Route {
    pub fn query(self, message: &[u8]) -> Vec<u8> {
        self.frame(self.client(), message, false)
    }

    /// A query from any address, by way of the client's end of the link.
    pub fn query_from(source: IpAddr, message: &[u8]) -> Vec<u8> {
        Self { ipv6: source.is_ipv6(), vlan: None }.frame(source, message, false)
    }

    pub fn response(self, message: &[u8]) -> Vec<u8> {
        self.frame(self.client(), message, true)
    }

    fn client(self) -> IpAddr {
        if self.ipv6 { CLIENT_V6 } else { CLIENT_V4 }
    }

    fn frame(self, client: IpAddr, message: &[u8], from_server: bool) -> Vec<u8> {
        let server = if self.ipv6 { SERVER_V6 } else { SERVER_V4 };
        let mut ends = [([2, 0, 0, 0, 0, 1], client, 40_000), ([2, 0, 0, 0, 0, 0x53], server, 53)];
        ends.rotate_left(from_server.into());
        let [from, to] = ends;
        let ip = match (from.1, to.1) {
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (source, destination) = (from.octets(), to.octets());
                let header =
                    Ipv6Header { source, destination, hop_limit: 64, ..Default::default() };
                IpHeaders::Ipv6(header, Default::default())
            }
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header = Ipv4Header::new(0, 64, IpNumber::UDP, from.octets(), to.octets());
                IpHeaders::Ipv4(header.unwrap(), Default::default())
            }
            _ => unreachable!("both ends are of one family"),
        };
        let ethernet = PacketBuilder::ethernet2(from.0, to.0);
        let builder = match self.vlan {
            Some(id) => ethernet.single_vlan(id.try_into().unwrap()).ip(ip),
            None => ethernet.ip(ip),
        };
        let mut frame = Vec::new();
        builder.udp(from.2, to.2).write(&mut frame, message).unwrap();
        frame
    }
}

/// A packet socket on `eth0`. The kernel takes off a frame's VLAN tag before it shows the frame.
pub struct Tap {
    socket: Socket,
    own_address: [u8; 6],
}

impl Tap {
    pub fn open(namespace: &Namespace) -> Self {
        Self::try_open(namespace).expect("eth0")
    }

    pub fn try_open(namespace: &Namespace) -> Option<Self> {
        namespace.enter(|| {
            let every_protocol = Protocol::from(i32::from(3u16.to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol)).unwrap();
            let mut interfaces = nix::ifaddrs::getifaddrs().unwrap();
            let link = interfaces.find_map(|interface| {
                interface
                    .address?
                    .as_link_addr()
                    .copied()
                    .filter(|_| interface.interface_name == "eth0")
            });
            nix::sys::socket::bind(socket.as_raw_fd(), &link?).ok()?;
            socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
            Some(Self { socket, own_address: link?.addr()? })
        })
    }

    pub fn send(&self, frame: &[u8]) {
        assert!(self.try_send(frame));
    }

    pub fn try_send(&self, frame: &[u8]) -> bool {
        self.socket.send(frame).is_ok()
    }

    /// Like [`Self::receive`], for a frame that has come already.
    pub fn receive_now(&self) -> Option<Vec<u8>> {
        self.socket.set_nonblocking(true).unwrap();
        let frame = self.receive();
        self.socket.set_nonblocking(false).unwrap();
        frame
    }

    /// The next frame that brings UDP to this side.
    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 65_535];
        loop {
            let len = (&self.socket).read(&mut buffer).ok()?;
            if buffer.starts_with(&self.own_address) && Datagram::parse(&buffer[..len]).is_ok() {
                return Some(buffer[..len].to_vec());
            }
        }
    }
}
