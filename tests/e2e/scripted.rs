//! Servers that say what a test tells them to.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::{CNAME, NS, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use rootsentry_lab::{Client, Lab, Process, Zone};

use crate::fixtures::query;

/// A scripted server. It keeps each query with its source port, and ends when dropped.
pub struct Scripted(Arc<Mutex<Vec<(Message, u16)>>>);

impl Scripted {
    /// `script` gets a query, and an empty authoritative reply to it, and returns what to send.
    pub fn start(
        lab: &Lab,
        address: IpAddr,
        script: impl Fn(&Message, Message) -> Vec<Message> + Send + 'static,
    ) -> Self {
        lab.add_address(address);
        let socket = lab.server.enter(|| UdpSocket::bind((address, 53))).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let log = Arc::new(Mutex::new(Vec::new()));
        let weak: Weak<_> = Arc::downgrade(&log);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Some(log) = weak.upgrade() {
                let Ok((len, peer)) = socket.recv_from(&mut buffer) else { continue };
                let query = Message::from_vec(&buffer[..len]).unwrap();
                log.lock().unwrap().push((query.clone(), peer.port()));
                let mut reply = Message::response(query.metadata.id, query.metadata.op_code);
                (reply.metadata.authoritative, reply.queries) = (true, query.queries.clone());
                for message in script(&query, reply) {
                    socket.send_to(&message.to_vec().unwrap(), peer).unwrap();
                }
            }
        });
        Self(log)
    }

    pub fn queries(&self) -> Vec<(Message, u16)> {
        self.0.lock().unwrap().clone()
    }

    pub fn names(&self) -> Vec<String> {
        self.queries().iter().map(|(query, _)| qname(query)).collect()
    }
}

/// A script that gives every name the address 203.0.113.9.
pub fn answer_all(query: &Message, mut reply: Message) -> Vec<Message> {
    reply.add_answer(a(&qname(query), [203, 0, 113, 9]));
    vec![reply]
}

pub fn qname(query: &Message) -> String {
    query.queries[0].name().to_ascii()
}

pub fn name(text: &str) -> Name {
    Name::from_ascii(text).unwrap()
}

pub fn a(owner: &str, address: [u8; 4]) -> Record {
    Record::from_rdata(name(owner), 60, IpAddr::from(address).into())
}

pub fn ns(owner: &str, host: &str) -> Record {
    Record::from_rdata(name(owner), 60, RData::NS(NS(name(host))))
}

pub fn cname(owner: &str, target: &str) -> Record {
    Record::from_rdata(name(owner), 60, RData::CNAME(CNAME(name(target))))
}

pub fn soa(owner: &str) -> Record {
    let data = SOA::new(name("ns."), name("hostmaster."), 1, 3600, 600, 86_400, 60);
    Record::from_rdata(name(owner), 60, RData::SOA(data))
}

pub fn qtype(query: &Message) -> RecordType {
    query.queries[0].query_type()
}

/// Puts another address in each A record of the answer, and leaves the signatures as they are.
pub fn alter_addresses(reply: &mut Message) {
    for record in reply.answers.iter_mut().filter(|record| record.record_type() == RecordType::A) {
        record.data = IpAddr::from([203, 0, 113, 66]).into();
    }
}

type Edit = Box<dyn Fn(&Message, &mut Message) + Send>;

/// A server that passes each query to an NSD of its own, and can edit the reply. It has no TCP.
pub struct Relay {
    front: Scripted,
    edit: Arc<Mutex<Edit>>,
    backend: IpAddr,
    _nsd: Process,
}

impl Relay {
    /// Starts with no edit. NSD listens on 198.51.101.N, where N is the last byte of `address`.
    pub fn start(lab: &Lab, address: IpAddr, zones: &[Zone]) -> Self {
        let IpAddr::V4(v4) = address else { panic!("a relay needs an IPv4 address") };
        let backend = IpAddr::V4(Ipv4Addr::new(198, 51, 101, v4.octets()[3]));
        let nsd = Zone::serve(lab, backend, zones);
        let client = Client::new(&lab.server, (backend, 53));
        let edit: Arc<Mutex<Edit>> = Arc::new(Mutex::new(Box::new(|_, _| ())));
        let current = Arc::clone(&edit);
        let front = Scripted::start(lab, address, move |query, _| {
            let wire = client.try_exchange(&query.to_vec().unwrap(), Duration::from_secs(2));
            let Some(wire) = wire else { return Vec::new() };
            let mut reply = Message::from_vec(&wire).unwrap();
            current.lock().unwrap()(query, &mut reply);
            vec![reply]
        });
        Self { front, edit, backend, _nsd: nsd }
    }

    /// From now on, `edit` gets each query with NSD's reply to it.
    pub fn edit(&self, edit: impl Fn(&Message, &mut Message) + Send + 'static) {
        *self.edit.lock().unwrap() = Box::new(edit);
    }

    /// NSD's own reply to a [`query`], which is not counted.
    pub fn unedited(&self, lab: &Lab, text: &str) -> Message {
        Client::new(&lab.server, (self.backend, 53)).ask(&query(text))
    }

    /// How many queries of this type have come.
    pub fn count(&self, wanted: RecordType) -> usize {
        self.front.queries().iter().filter(|(query, _)| qtype(query) == wanted).count()
    }
}
