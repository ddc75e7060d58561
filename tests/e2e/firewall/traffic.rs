//! A host with two addresses, three clients, and the traffic that they send it.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use hickory_proto::op::Message;
use rootsentry_lab::{Ask, Client, Daemon, Internet, Lab, Namespace, Process, Run, wait_for};

use crate::filter::without_ttls;
use crate::fixtures::summary;
use crate::serve::standard;

// Each number is the last part of an IPv4 and of an IPv6 address.
/// An allowed client that no rule names.
pub const BYSTANDER: u8 = 1;
/// An allowed client that the rules are about.
pub const SUBJECT: u8 = 11;
/// A client outside `--allow`.
pub const STRANGER: u8 = 200;
pub const PRIMARY: u8 = 53;
pub const SECONDARY: u8 = 54;

const ROUNDS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    pub client: u8,
    pub server: u8,
    ipv6: bool,
}

impl Flow {
    pub fn all() -> impl Iterator<Item = Self> {
        let pairs =
            [BYSTANDER, SUBJECT, STRANGER].map(|client| [(client, PRIMARY), (client, SECONDARY)]);
        pairs.into_iter().flatten().flat_map(|(client, server)| Self::both(client, server))
    }

    /// Over IPv4 and over IPv6.
    pub fn both(client: u8, server: u8) -> [Self; 2] {
        [false, true].map(|ipv6| Self { client, server, ipv6 })
    }

    pub fn connect(self, lab: &Lab) -> Client {
        let socket = lab.client.enter(|| UdpSocket::bind((self.address(self.client), 0))).unwrap();
        socket.connect(self.destination()).unwrap();
        Client(socket)
    }

    fn address(self, host: u8) -> IpAddr {
        let prefix = if self.ipv6 { "2001:db8::" } else { "192.0.2." };
        format!("{prefix}{host}").parse().unwrap()
    }

    pub fn destination(self) -> SocketAddr {
        (self.address(self.server), 53).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Served,
    Refused,
    /// Answered by a [`blocker`].
    Blocked,
    Unanswered,
}

#[derive(Debug, PartialEq)]
pub struct Exchange {
    pub flow: Flow,
    pub name: String,
    /// Who sent the reply, and the reply without its TTLs.
    pub reply: Option<(SocketAddr, Message)>,
}

impl Exchange {
    pub fn outcome(&self) -> Outcome {
        match self.reply.as_ref().map(|(_, message)| summary(message)) {
            None => Outcome::Unanswered,
            Some(summary) if summary == "Refused" => Outcome::Refused,
            Some(summary) if summary.ends_with("203.0.113.99") => Outcome::Blocked,
            Some(_) => Outcome::Served,
        }
    }
}

/// Starts a dnsmasq that gives every name the same address.
pub fn blocker(lab: &Lab, namespace: &Namespace, port: u16) -> Process {
    let mut command = namespace.command("dnsmasq");
    command.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"]);
    command.args(["--address=/#/203.0.113.99", &format!("--port={port}")]);
    let mut process = lab.spawn(&mut command, &lab.directory("blocker"));
    let client = Client::new(namespace, ([127, 0, 0, 1], port));
    process.wait_until("dnsmasq", || client.is_answered(&Ask::new("www.signed.")));
    process
}

/// Gives the client and the server the addresses that a new lab lacks.
pub fn add_addresses(lab: &Lab) {
    let (client, server) = (&lab.client, &lab.server);
    for (owner, neighbour, host, mac) in [
        (client, server, SUBJECT, "01"),
        (client, server, STRANGER, "01"),
        (server, client, SECONDARY, "53"),
    ] {
        // A deprecated address is never picked as a source, so masquerading picks the primary.
        owner.shell(&format!(
            "ip address add 192.0.2.{host}/24 dev eth0
             ip address add 2001:db8::{host}/64 dev eth0 nodad preferred_lft 0"
        ));
        neighbour.shell(&format!(
            "ip neighbour replace 192.0.2.{host} lladdr 02:00:00:00:00:{mac} dev eth0
             ip neighbour replace 2001:db8::{host} lladdr 02:00:00:00:00:{mac} dev eth0"
        ));
    }
}

/// Replaces the firewall with one table of `chains`.
pub fn set_rules(lab: &Lab, chains: &str) {
    let file = lab.write("rules", format!("flush ruleset\ntable inet site {{\n{chains}\n}}\n"));
    lab.server.command("nft").arg("--file").arg(file).run();
}

pub struct Host {
    internet: Internet,
    /// No port is used twice, so that no flow inherits another's entry in the connection tracker.
    next_port: Cell<u16>,
    pub lab: Lab,
}

impl Host {
    pub fn new() -> Self {
        let (lab, internet) = standard();
        add_addresses(&lab);
        Self { internet, next_port: Cell::new(10_000), lab }
    }

    pub fn set_rules(&self, chains: &str) {
        set_rules(&self.lab, chains);
    }

    pub fn serve(&self, flags: &str) -> Daemon {
        let arguments = format!(
            "serve --listen 192.0.2.53:53 --listen [2001:db8::53]:53 \
             --listen 192.0.2.54:53 --listen [2001:db8::54]:53 \
             --allow 192.0.2.0/25 --allow 2001:db8::/120 \
             --root-hints root.hints --anchors root.ds --no-tracking {flags}"
        );
        Daemon::start(&self.lab, &arguments)
    }

    /// Not connected, so that it also gets a reply that comes from the wrong address.
    pub fn socket(&self, flow: Flow) -> UdpSocket {
        let port = self.next_port.replace(self.next_port.get() + 1);
        self.lab.client.enter(|| UdpSocket::bind((flow.address(flow.client), port))).unwrap()
    }

    /// Sends the same queries on every call with the same `label`. Even rounds keep one port, as a
    /// forwarder may, and odd rounds take a new one for each query, as a stub does.
    ///
    /// A flow that is expected to go unanswered is not waited for, but is read at the very end.
    pub fn traffic(&self, label: &str, expected: &dyn Fn(Flow) -> Outcome) -> Vec<Exchange> {
        let kept: Vec<_> = Flow::all().map(|flow| (flow, self.socket(flow))).collect();
        let mut exchanges = Vec::new();
        let mut unread = Vec::new();
        for round in 0..ROUNDS {
            for (number, (flow, kept)) in kept.iter().enumerate() {
                for ask in self.questions(&format!("{label}-{round}-{number}")) {
                    let socket =
                        if round % 2 == 0 { kept.try_clone().unwrap() } else { self.socket(*flow) };
                    socket.send_to(&ask.wire(), flow.destination()).unwrap();
                    let mut exchange = Exchange { flow: *flow, name: ask.name, reply: None };
                    if expected(*flow) == Outcome::Unanswered {
                        unread.push((exchanges.len(), socket));
                    } else {
                        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
                        exchange.reply = receive(&socket);
                        assert!(exchange.reply.is_some(), "no reply: {exchange:?}");
                    }
                    exchanges.push(exchange);
                }
            }
            // Workers fill the in-kernel cache only with what is asked for over some time.
            sleep(Duration::from_millis(25));
        }
        for (index, socket) in unread {
            socket.set_nonblocking(true).unwrap();
            exchanges[index].reply = receive(&socket);
        }
        exchanges
    }

    /// Hits, misses that `unique` makes new, and sentinels.
    fn questions(&self, unique: &str) -> [Ask; 6] {
        let tag = self.internet.root_key.tag;
        [
            Ask::new("www.signed."),
            Ask::new(format!("{unique}.unsigned.")),
            Ask::new("www.signed.").dnssec_ok(),
            Ask::sentinel("is", tag, "signed."),
            Ask::sentinel("not", tag, "signed."),
            Ask::sentinel("not", tag, &format!("{unique}.signed.")),
        ]
    }

    /// Asks until the kernel's cache has answered `flow`, and a worker has taken a miss from it.
    pub fn assert_on_fast_paths(&self, daemon: &Daemon, flow: Flow) {
        let client = Client(self.socket(flow));
        client.0.connect(flow.destination()).unwrap();
        let before = daemon.counter("ingress", "cache_hit");
        wait_for(&format!("the in-kernel cache to answer {flow:?}"), || {
            (0..4).for_each(|_| _ = client.ask(&Ask::new("www.signed.")));
            (daemon.counter("ingress", "cache_hit") > before).then_some(())
        });
        let before = daemon.counter("ingress", "diverted");
        wait_for(&format!("a worker to take a query of {flow:?}"), || {
            client.ask(&Ask::new(format!("n{}.unsigned.", fastrand::u64(..))));
            (daemon.counter("ingress", "diverted") > before).then_some(())
        });
    }
}

fn receive(socket: &UdpSocket) -> Option<(SocketAddr, Message)> {
    let mut buffer = [0; 4096];
    let (len, sender) = socket.recv_from(&mut buffer).ok()?;
    Some((sender, Message::from_vec(&without_ttls(buffer[..len].to_vec())).unwrap()))
}
