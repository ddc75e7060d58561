//! A client's way to the server, over UDP, TLS or HTTPS, which is made again when it is needed.

use std::net::IpAddr;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use rootsentry_lab::{Client, Lab, wait_for};
use rootsentry_tls::rustls::ClientConfig;

use super::load::PATIENCE;
use crate::encrypted::wire::{self, Connection};

/// A dead server refuses connections at once, and must not be asked without pause.
const RETRY_AFTER: Duration = Duration::from_millis(50);

pub struct Link<'a> {
    lab: &'a Lab,
    server: (IpAddr, u16),
    state: State,
}

enum State {
    Udp(Client),
    Encrypted(Arc<ClientConfig>, Option<Box<Connection>>),
}

impl<'a> Link<'a> {
    pub fn new(lab: &'a Lab, server: (IpAddr, u16)) -> Self {
        let state = match server.1 {
            53 => State::Udp(Client::new(&lab.client, server)),
            port => State::Encrypted(wire::config(lab, port), None),
        };
        Self { lab, server, state }
    }

    pub fn exchange(&mut self, query: &[u8]) -> Option<Vec<u8>> {
        match &mut self.state {
            State::Udp(client) => client.try_exchange(query, PATIENCE),
            State::Encrypted(config, connection) => {
                if connection.is_none() {
                    let opened = Connection::try_open(self.lab, self.server, config, PATIENCE);
                    *connection = Some(opened.inspect_err(|_| sleep(RETRY_AFTER)).ok()?.into());
                }
                connection.as_mut()?.exchange(query).ok()
            }
        }
    }

    pub fn hang_up(&mut self) {
        match &mut self.state {
            State::Udp(client) => {
                *client = wait_for("a route", || Client::try_new(&self.lab.client, self.server));
            }
            State::Encrypted(_, connection) => *connection = None,
        }
    }
}
