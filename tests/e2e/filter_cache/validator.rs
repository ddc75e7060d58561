//! A validator that the test itself plays, and so knows of each query whether it got past the cache.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use rootsentry_lab::{Ask, Client, Namespace};
use socket2::{Domain, Socket, Type};

use super::reply::Reply;
use crate::filter::without_ttls;
use crate::hosts::support::within;

const TIMEOUT_MS: u16 = 5000;

pub struct Validator {
    sockets: Vec<UdpSocket>,
    /// How many queries were answered without reaching it.
    pub hits: Cell<u64>,
}

/// A query that has reached the validator.
pub struct Open<'a> {
    pub query: Vec<u8>,
    pub socket: &'a UdpSocket,
    pub from: SocketAddr,
}

impl Open<'_> {
    /// Sends `response`, and returns what the client gets.
    #[track_caller]
    pub fn respond(&self, client: &Client, response: &[u8]) -> Vec<u8> {
        self.socket.send_to(response, self.from).unwrap();
        client.receive(Duration::from_millis(TIMEOUT_MS.into())).expect("the response")
    }
}

pub struct Exchange {
    pub is_hit: bool,
    /// With the ID that the caller gave.
    pub reply: Vec<u8>,
}

/// A number that this test has not used yet.
pub fn serial() -> u16 {
    thread_local!(static LAST: Cell<u16> = const { Cell::new(0) });
    LAST.replace(LAST.get() + 1)
}

/// With an ID of its own, so that it is not taken for an earlier query that is still open.
pub fn with_new_id(query: &[u8]) -> Vec<u8> {
    [&serial().to_be_bytes(), &query[2..]].concat()
}

pub fn new_name() -> Ask {
    Ask::new(format!("n{}.example.", serial()))
}

impl Validator {
    pub fn bind(namespace: &Namespace, addresses: &[IpAddr], port: u16) -> Self {
        let bind = |&address| {
            let address = SocketAddr::new(address, port);
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None).unwrap();
            socket.set_reuse_address(true).unwrap();
            socket.bind(&address.into()).unwrap();
            UdpSocket::from(socket)
        };
        Self { sockets: namespace.enter(|| addresses.iter().map(bind).collect()), hits: 0.into() }
    }

    /// A process that another test is starting holds copies of the sockets for a moment.
    pub fn stop(self, namespace: &Namespace) {
        drop(self);
        let is_free = || UdpSocket::bind("[::]:53").is_ok();
        within(5, "free port", || namespace.enter(is_free));
    }

    /// Sends `query` as it is. The error is the cache's reply.
    #[track_caller]
    pub fn send(&self, client: &Client, query: &[u8]) -> Result<Open<'_>, Vec<u8>> {
        client.0.send(query).unwrap();
        self.receive(client)
    }

    /// The same for a query that has been sent.
    #[track_caller]
    pub fn receive(&self, client: &Client) -> Result<Open<'_>, Vec<u8>> {
        loop {
            let sockets = self.sockets.iter().chain([&client.0]);
            let mut polled: Vec<_> =
                sockets.map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
            poll(&mut polled, TIMEOUT_MS).unwrap();
            let ready = polled.iter().position(|polled| polled.any() == Some(true));
            let ready = ready.expect("the query to arrive or be answered");
            let mut buffer = [0; 4096];
            let (len, from) =
                self.sockets.get(ready).unwrap_or(&client.0).recv_from(&mut buffer).unwrap();
            let Some(socket) = self.sockets.get(ready) else {
                self.hits.set(self.hits.get() + 1);
                return Err(buffer[..len].to_vec());
            };
            // The filter asks the validator questions of its own.
            if from.ip().to_canonical() == client.0.local_addr().unwrap().ip() {
                return Ok(Open { query: buffer[..len].to_vec(), socket, from });
            }
        }
    }

    /// Whether the query arrives. If so, it gets no response.
    #[track_caller]
    pub fn drops(&self, client: &Client, query: &[u8]) -> bool {
        self.send(client, &with_new_id(query)).is_ok()
    }

    /// Gives `reply` if the query arrives.
    #[track_caller]
    pub fn exchange(&self, client: &Client, query: &[u8], reply: &Reply) -> Exchange {
        let sent = with_new_id(query);
        let (is_hit, mut reply) = match self.send(client, &sent) {
            Ok(open) => (false, open.respond(client, &reply.to(&open.query))),
            Err(cached) => (true, cached),
        };
        assert_eq!(reply[..2], sent[..2], "the ID");
        reply[..2].copy_from_slice(&query[..2]);
        Exchange { is_hit, reply }
    }

    /// Asks until the cache answers, and returns that answer. But for TTLs, it must be the same
    /// as the first, which must come from the validator.
    #[track_caller]
    pub fn teach(&self, client: &Client, ask: &Ask, reply: &Reply) -> Vec<u8> {
        let first = self.exchange(client, &ask.wire(), reply);
        assert!(!first.is_hit, "answered before it was taught: {ask:?}");
        let cached = self.await_hit(client, ask, reply);
        assert_eq!(without_ttls(cached.clone()), without_ttls(first.reply), "{ask:?}");
        cached
    }

    #[track_caller]
    pub fn await_hit(&self, client: &Client, ask: &Ask, reply: &Reply) -> Vec<u8> {
        let mut last = Vec::new();
        within(3, &format!("hit for {ask:?} with {reply:?}"), || {
            let exchange = self.exchange(client, &ask.wire(), reply);
            last = exchange.reply;
            exchange.is_hit
        });
        last
    }

    /// Teaches a new name. After that the cache has learnt what it will from earlier responses, and
    /// is known to answer `client`, so a query that still arrives was not kept.
    #[track_caller]
    pub fn settle(&self, client: &Client) {
        self.teach(client, &new_name(), &Reply::address(1));
    }
}
