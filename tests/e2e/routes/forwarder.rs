//! A TLS forwarder whose connections the test itself serves, one query at a time.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::Message;
use rootsentry_lab::{
    Ask, CertificateAuthority, Client, Daemon, Lab, Wiring, mock_answer, wait_for,
};
use rootsentry_tls::rustls::{ServerConfig, ServerConnection, StreamOwned};
use rootsentry_tls::{Certificate, alpn};

use crate::scripted::qname;
use crate::serve::client;

const WAIT: Duration = Duration::from_secs(10);

/// With a resolver that forwards to it, and validates nothing.
pub struct Forwarder {
    pub listener: TcpListener,
    config: Arc<ServerConfig>,
    _daemon: Daemon,
    pub lab: Lab,
}

impl Forwarder {
    pub fn start() -> Self {
        let lab = Lab::new(Wiring::default());
        CertificateAuthority::standard(&lab);
        let certificate = Certificate::load(&lab.path("server.pem"), &lab.path("server.key"));
        let config = certificate.unwrap().server_config(&[alpn::DOT]).unwrap();
        let listener = lab.server.enter(|| TcpListener::bind("127.0.0.1:8853")).unwrap();
        listener.set_nonblocking(true).unwrap();
        let flags = format!(
            "serve --listen 192.0.2.53 --allow 192.0.2.0/24 --no-validation --tls-ca ca.pem \
             --forward tls://127.0.0.1:8853#{}",
            CertificateAuthority::HOST
        );
        Self { listener, config, _daemon: Daemon::start(&lab, &flags), lab }
    }

    /// Has a client ask the resolver.
    pub fn ask(&self, name: &str) -> Waiting {
        let client = client(&self.lab);
        client.0.send(&Ask::new(name).wire()).unwrap();
        Waiting(client)
    }

    pub fn accept_tcp(&self) -> TcpStream {
        let (stream, _) = wait_for("a connection", || self.listener.accept().ok());
        stream.set_read_timeout(Some(WAIT)).unwrap();
        stream
    }

    pub fn accept(&self) -> Connection {
        let session = ServerConnection::new(Arc::clone(&self.config)).unwrap();
        Connection(StreamOwned::new(session, self.accept_tcp()))
    }
}

pub struct Waiting(Client);

impl Waiting {
    #[track_caller]
    pub fn expect_answer(self) {
        let reply = Message::from_vec(&self.0.receive(WAIT).expect("a reply")).unwrap();
        assert_eq!(reply.answers.len(), 1, "{reply}");
    }
}

pub struct Connection(pub StreamOwned<ServerConnection, TcpStream>);

impl Connection {
    /// Skips queries for other names.
    #[track_caller]
    pub fn read(&mut self, name: &str) -> Vec<u8> {
        loop {
            let mut len = [0; 2];
            self.0.read_exact(&mut len).unwrap();
            let mut query = vec![0; u16::from_be_bytes(len).into()];
            self.0.read_exact(&mut query).unwrap();
            if qname(&Message::from_vec(&query).unwrap()) == name {
                return query;
            }
        }
    }

    pub fn write(&mut self, message: &[u8]) {
        self.0.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).unwrap();
    }

    #[track_caller]
    pub fn serve(&mut self, name: &str) {
        let query = self.read(name);
        self.write(&mock_answer(&query));
    }
}
