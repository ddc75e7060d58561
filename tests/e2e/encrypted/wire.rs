//! A client for when the bytes matter. It does only what it is told, so it can also misbehave.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::Message;
use rootsentry_lab::{Ask, CertificateAuthority, Lab, SERVER_V4};
use rootsentry_tls::rustls::{ClientConfig, ClientConnection, StreamOwned};
use rootsentry_tls::{Roots, alpn};

pub const TLS: u16 = 853;
pub const HTTPS: u16 = 443;
pub const TIMEOUT: Duration = Duration::from_secs(10);

// HTTP/2's frame types, flags and error codes (RFC 9113 §6, §7).
pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;
const ACK: u8 = 1;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const REFUSED_STREAM: u32 = 7;
pub const CANCEL: u32 = 8;
pub const ENHANCE_YOUR_CALM: u32 = 11;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn wire(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
        let len = (payload.len() as u32).to_be_bytes();
        [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    }

    /// The head of a POST, in HPACK with no dynamic table (RFC 7541 §6.1, §6.2.2).
    pub fn head(stream: u32) -> Vec<u8> {
        let block = b"\x83\x87\x01\x01r\x04\x0a/dns-query\x0f\x10\x17application/dns-message";
        Self::wire(HEADERS, END_HEADERS, stream, block)
    }

    pub fn post(stream: u32, query: &[u8]) -> Vec<u8> {
        [Self::head(stream), Self::wire(DATA, END_STREAM, stream, query)].concat()
    }

    /// Of a RST_STREAM or a GOAWAY.
    pub fn error_code(&self) -> u32 {
        let at = if self.kind == GOAWAY { 4 } else { 0 };
        u32::from_be_bytes(*self.payload[at..].first_chunk().unwrap())
    }
}

/// Trusts the lab's authority, and offers the protocol of `port`.
pub fn config(lab: &Lab, port: u16) -> Arc<ClientConfig> {
    offering(lab, &[if port == HTTPS { alpn::HTTP_2 } else { alpn::DOT }])
}

pub fn offering(lab: &Lab, protocols: &[&[u8]]) -> Arc<ClientConfig> {
    Roots::read(Some(&lab.path("ca.pem"))).unwrap().client_config(protocols).unwrap()
}

pub struct Connection {
    pub stream: StreamOwned<ClientConnection, TcpStream>,
    /// `None` without HTTP/2.
    next_stream: Option<u32>,
}

impl Connection {
    #[track_caller]
    pub fn open(lab: &Lab, port: u16) -> Self {
        Self::try_open(lab, (SERVER_V4, port), &config(lab, port), TIMEOUT).unwrap()
    }

    pub fn try_open(
        lab: &Lab,
        server: (IpAddr, u16),
        config: &Arc<ClientConfig>,
        timeout: Duration,
    ) -> io::Result<Self> {
        let connect = || TcpStream::connect_timeout(&SocketAddr::from(server), timeout);
        Self::over(lab.client.enter(connect)?, config, timeout)
    }

    pub fn over(
        mut socket: TcpStream,
        config: &Arc<ClientConfig>,
        timeout: Duration,
    ) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let name = CertificateAuthority::HOST.try_into().unwrap();
        let mut tls = ClientConnection::new(Arc::clone(config), name).unwrap();
        while tls.is_handshaking() {
            tls.complete_io(&mut socket)?;
        }
        let next_stream = (tls.alpn_protocol() == Some(alpn::HTTP_2)).then_some(1);
        let mut this = Self { stream: StreamOwned::new(tls, socket), next_stream };
        if next_stream.is_some() {
            let settings = Frame::wire(SETTINGS, 0, 0, &[]);
            let window = Frame::wire(WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes());
            this.write(&[&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &settings, &window].concat())?;
            while this.frame()?.kind != SETTINGS {}
            this.write(&Frame::wire(SETTINGS, ACK, 0, &[]))?;
        }
        Ok(this)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)?;
        self.stream.flush()
    }

    fn read(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn new_stream(&mut self) -> u32 {
        let next = self.next_stream.as_mut().unwrap();
        std::mem::replace(next, *next + 2)
    }

    pub fn frame(&mut self) -> io::Result<Frame> {
        let head = self.read(9)?;
        let be32 = |at: usize| u32::from_be_bytes(*head[at..].first_chunk().unwrap());
        let payload = self.read(be32(0) as usize >> 8)?;
        Ok(Frame { kind: head[3], flags: head[4], stream: be32(5), payload })
    }

    /// Skips frames of other kinds.
    #[track_caller]
    pub fn next(&mut self, kind: u8) -> Frame {
        loop {
            let frame = self.frame().unwrap();
            if frame.kind == kind {
                return frame;
            }
        }
    }

    /// What to write, to ask `query`.
    pub fn request(&mut self, query: &[u8]) -> Vec<u8> {
        match self.next_stream {
            Some(_) => Frame::post(self.new_stream(), query),
            None => [&(query.len() as u16).to_be_bytes(), query].concat(),
        }
    }

    /// The next message or body. Bodies must not be interleaved.
    pub fn receive(&mut self) -> io::Result<Vec<u8>> {
        if self.next_stream.is_none() {
            let len = self.read(2)?;
            return self.read(u16::from_be_bytes([len[0], len[1]]).into());
        }
        let mut body = Vec::new();
        loop {
            let frame = self.frame()?;
            match frame.kind {
                DATA if frame.flags & END_STREAM != 0 => return Ok([body, frame.payload].concat()),
                DATA => body.extend(frame.payload),
                RST_STREAM | GOAWAY => return Err(io::Error::other(format!("{frame:?}"))),
                _ => {}
            }
        }
    }

    pub fn exchange(&mut self, query: &[u8]) -> io::Result<Vec<u8>> {
        let request = self.request(query);
        self.write(&request)?;
        self.receive()
    }

    #[track_caller]
    pub fn ask(&mut self, ask: &Ask) -> Message {
        Message::from_vec(&self.exchange(&ask.wire()).unwrap()).unwrap()
    }

    #[track_caller]
    pub fn assert_served(&mut self) {
        assert_eq!(self.ask(&Ask::new("www.signed.")).answers.len(), 1);
    }

    pub fn certificate(&self) -> Vec<u8> {
        self.stream.conn.peer_certificates().unwrap()[0].to_vec()
    }
}

/// Throws away what has arrived, and does not wait.
pub fn is_closed(mut socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    let outcome = io::copy(&mut socket, &mut io::sink());
    socket.set_nonblocking(false).unwrap();
    !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}
