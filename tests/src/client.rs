//! Asks questions: with dig, as a user would, or with a socket when the bytes matter.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::op::Message;
use rootsentry_sentinel::dns::{AD, CD, DO, RD};

use crate::{Lab, Namespace, Run};

/// A query. By default it is a stub's: type A, RD, and no EDNS.
#[derive(Clone, Debug)]
pub struct Ask {
    pub name: String,
    pub qtype: u16,
    pub id: u16,
    pub flags: u16,
    /// The payload size, the flags and the options.
    pub edns: Option<(u16, u16, Vec<u8>)>,
}

impl Ask {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), qtype: 1, id: 0x8509, flags: RD, edns: None }
    }

    /// `sense` is `is` or `not`.
    pub fn sentinel(sense: &str, tag: u16, zone: &str) -> Self {
        Self::new(format!("root-key-sentinel-{sense}-ta-{tag:05}.{zone}"))
    }

    pub fn qtype(self, qtype: u16) -> Self {
        Self { qtype, ..self }
    }

    pub fn id(self, id: u16) -> Self {
        Self { id, ..self }
    }

    pub fn ad(self) -> Self {
        Self { flags: self.flags | AD, ..self }
    }

    pub fn cd(self) -> Self {
        Self { flags: self.flags | CD, ..self }
    }

    pub fn edns(self, size: u16) -> Self {
        Self { edns: Some((size, 0, Vec::new())), ..self }
    }

    pub fn dnssec_ok(mut self) -> Self {
        self.edns.get_or_insert((1232, 0, Vec::new())).1 |= DO;
        self
    }

    pub fn option(mut self, code: u16, data: &[u8]) -> Self {
        let options = &mut self.edns.get_or_insert((1232, 0, Vec::new())).2;
        options.extend([&code.to_be_bytes(), &(data.len() as u16).to_be_bytes(), data].concat());
        self
    }

    pub fn wire(&self) -> Vec<u8> {
        let words = |words: &[u16]| words.iter().flat_map(|w| w.to_be_bytes()).collect::<Vec<u8>>();
        let mut wire = words(&[self.id, self.flags, 1, 0, 0, self.edns.is_some().into()]);
        for label in self.name.split('.').filter(|label| !label.is_empty()) {
            wire.push(label.len() as u8);
            wire.extend(label.bytes());
        }
        wire.push(0);
        wire.extend(words(&[self.qtype, 1]));
        if let Some((size, flags, options)) = &self.edns {
            wire.push(0);
            wire.extend(words(&[41, *size, 0, *flags, options.len() as u16]));
            wire.extend(options);
        }
        wire
    }
}

pub struct Client(pub UdpSocket);

impl Client {
    pub fn new(namespace: &Namespace, server: impl Into<SocketAddr>) -> Self {
        Self::try_new(namespace, server).expect("a route to the server")
    }

    pub fn try_new(namespace: &Namespace, server: impl Into<SocketAddr>) -> Option<Self> {
        let server = server.into();
        let any = if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let socket = namespace.enter(|| UdpSocket::bind(any)).unwrap();
        socket.connect(server).ok().map(|()| Self(socket))
    }

    pub fn receive(&self, patience: Duration) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 65_535];
        self.0.set_read_timeout(Some(patience)).unwrap();
        let len = self.0.recv(&mut buffer).ok()?;
        Some(buffer[..len].to_vec())
    }

    pub fn try_exchange(&self, query: &[u8], patience: Duration) -> Option<Vec<u8>> {
        self.0.send(query).ok()?;
        self.receive(patience)
    }

    /// Sends once, so a lost packet fails the test.
    #[track_caller]
    pub fn exchange(&self, query: &[u8]) -> Vec<u8> {
        self.try_exchange(query, Duration::from_secs(15)).expect("a reply")
    }

    #[track_caller]
    pub fn ask(&self, ask: &Ask) -> Message {
        Message::from_vec(&self.exchange(&ask.wire())).unwrap()
    }

    #[track_caller]
    pub fn rcode(&self, ask: &Ask) -> u16 {
        self.ask(ask).metadata.response_code.into()
    }

    pub fn is_answered(&self, ask: &Ask) -> bool {
        self.try_exchange(&ask.wire(), Duration::from_millis(100)).is_some()
    }
}

/// What dig printed of one reply.
#[derive(Debug)]
pub struct Dig {
    pub status: String,
    pub flags: Vec<String>,
    pub text: String,
}

impl Dig {
    /// Runs dig once, on the client, for all of `queries`: each a name and options.
    pub fn all(lab: &Lab, server: IpAddr, queries: &[String]) -> Vec<Self> {
        let mut dig = lab.client.command("dig");
        dig.args(["-r", "+tries=1", "+time=10", &format!("@{server}")]);
        let output = dig.args(queries.iter().flat_map(|query| query.split_whitespace())).run();
        let replies: Vec<Self> = output.split("->>HEADER<<-").skip(1).map(Self::parse).collect();
        assert_eq!(replies.len(), queries.len(), "{output}");
        replies
    }

    pub fn one(lab: &Lab, server: IpAddr, query: &str) -> Self {
        Self::all(lab, server, &[query.into()]).remove(0)
    }

    fn parse(text: &str) -> Self {
        let flags = field(text, ";; flags:").split_whitespace().map(String::from).collect();
        Self { status: field(text, "status: ").into(), flags, text: text.into() }
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|set| set == flag)
    }

    /// The number of records in `section`, such as `ANSWER`.
    pub fn count(&self, section: &str) -> usize {
        field(&self.text, &format!("{section}: ")).parse().unwrap()
    }
}

fn field<'a>(text: &'a str, label: &str) -> &'a str {
    text.split_once(label).unwrap().1.split([',', ';', '\n']).next().unwrap()
}
