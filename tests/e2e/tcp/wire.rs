//! One connection whose segments the test makes up, and passes through the real eBPF programs.

use etherparse::{PacketBuilder, TcpHeader};
use rootsentry_lab::Rig;
use rootsentry_lab::frames::Route;
use rootsentry_sentinel::{Dialects, TagSet};

use crate::mock::TRUSTED;

const TC_ACT_SHOT: u32 = 2;

pub fn rig() -> Rig {
    Rig::new(Dialects::RFC_8509, &TagSet::from_iter([TRUSTED]))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Wire {
    pub route: Route,
    pub port: u16,
    /// The sequence number of each side's first byte.
    pub first: [u32; 2],
}

impl Wire {
    pub fn on_port(port: u16) -> Self {
        Self { port, first: [1000, 5000], ..Self::default() }
    }

    pub fn open(self, rig: &mut Rig) -> Self {
        self.syn(rig, Side::Client, 0, &[]);
        self.syn(rig, Side::Server, 0, &[]);
        self
    }

    pub fn syn(&self, rig: &mut Rig, from: Side, ack: usize, data: &[u8]) -> Vec<u8> {
        let mut header = self.header(from, 0, ack);
        header.sequence_number = header.sequence_number.wrapping_sub(1);
        (header.syn, header.ack) = (true, from == Side::Server);
        self.pass(rig, from, header, data)
    }

    /// Sends `data` from offset `at` of a side's stream, and returns what the other side gets.
    pub fn send(&self, rig: &mut Rig, from: Side, at: usize, ack: usize, data: &[u8]) -> Vec<u8> {
        self.pass(rig, from, self.header(from, at, ack), data)
    }

    /// The same for a segment that the filter may drop.
    pub fn offer(
        &self,
        rig: &mut Rig,
        from: Side,
        at: usize,
        ack: usize,
        data: &[u8],
    ) -> Option<Vec<u8>> {
        self.filter(rig, from, self.header(from, at, ack), data)
    }

    pub fn header(&self, from: Side, at: usize, ack: usize) -> TcpHeader {
        let (mut ports, mut first) = ([self.port, 53], self.first);
        ports.rotate_left(from as usize);
        first.rotate_left(from as usize);
        let mut header = TcpHeader::new(ports[0], ports[1], first[0].wrapping_add(at as u32), 512);
        (header.ack, header.acknowledgment_number) = (true, first[1].wrapping_add(ack as u32));
        header.set_options_raw(&[1; 12][..usize::from(self.port % 4) * 4]).unwrap();
        header
    }

    pub fn pass(&self, rig: &mut Rig, from: Side, header: TcpHeader, data: &[u8]) -> Vec<u8> {
        self.filter(rig, from, header, data).expect("the filter dropped the segment")
    }

    /// Checks that nothing changes but the payload and, to match it, the checksum.
    fn filter(&self, rig: &mut Rig, from: Side, header: TcpHeader, data: &[u8]) -> Option<Vec<u8>> {
        let mut frame = self.frame(from, header.clone(), data);
        let end = frame.len();
        // Ethernet pads short frames.
        frame.resize(end.max(60), 0xff);
        let program = if from == Side::Client { "rootsentry_tin" } else { "rootsentry_out" };
        let ran = rig.tc(program, &frame, 1);
        if ran.action == TC_ACT_SHOT {
            return None;
        }
        assert_eq!((ran.action as i32, ran.frame.len()), (-1, frame.len()));
        let passed = ran.frame[end - data.len()..end].to_vec();
        let mut expected = self.frame(from, header.clone(), &passed);
        // One's complement has two zeros.
        let checksum = end - data.len() - header.header_len() + 16;
        if expected[checksum..][..2] == [0, 0] && ran.frame[checksum..][..2] == [0xff, 0xff] {
            expected[checksum..][..2].fill(0xff);
        }
        assert_eq!(ran.frame[..end], expected);
        Some(passed)
    }

    fn frame(&self, from: Side, header: TcpHeader, data: &[u8]) -> Vec<u8> {
        let (mut v4, mut v6) = ([1, 53].map(|host| [192, 0, 2, host]), [[0; 16]; 2]);
        for (address, host) in v6.iter_mut().zip([1, 0x53]) {
            *address = std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).octets();
        }
        v4.rotate_left(from as usize);
        v6.rotate_left(from as usize);
        let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let tagged =
            |id: u16| PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(id.try_into().unwrap());
        let builder = match (self.route.vlan, self.route.ipv6) {
            (None, false) => ethernet.ipv4(v4[0], v4[1], 64),
            (None, true) => ethernet.ipv6(v6[0], v6[1], 64),
            (Some(id), false) => tagged(id).ipv4(v4[0], v4[1], 64),
            (Some(id), true) => tagged(id).ipv6(v6[0], v6[1], 64),
        };
        let mut frame = Vec::new();
        builder.tcp_header(header).write(&mut frame, data).unwrap();
        frame
    }
}
