//! Finds the configured addresses that this host lacks. Their sockets are bound all the same, so
//! this serves only to tell the operator.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use crate::settings::Settings;

/// Each with the flag that names it.
pub(crate) struct MissingAddresses(Vec<(SocketAddr, &'static str)>);

impl MissingAddresses {
    pub(crate) fn among(settings: &Settings) -> Self {
        let mut missing = Self(Vec::new());
        missing.follow(settings);
        missing
    }

    /// Looks again, and returns whether anything has changed.
    pub(crate) fn follow(&mut self, settings: &Settings) -> bool {
        let missing = settings
            .addresses()
            .filter(|each| is_missing(each.0).unwrap_or_else(|| self.0.contains(each)))
            .collect();
        std::mem::replace(&mut self.0, missing) != self.0
    }

    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|&(address, flag)| warning(address, flag))
    }
}

/// `None` if there is no telling, as when descriptors have run out.
pub(crate) fn is_missing(mut address: SocketAddr) -> Option<bool> {
    // Unlike the interfaces' lists, a bind knows of tentative addresses and of local routes.
    address.set_port(0);
    match UdpSocket::bind(address) {
        Ok(_) => Some(false),
        Err(error) => (error.kind() == ErrorKind::AddrNotAvailable).then_some(true),
    }
}

pub(crate) fn warning(address: SocketAddr, flag: &str) -> String {
    format!(
        "this host has no usable address {}, so {address} is served only once it has; \
         add the address to an interface, or correct {flag}",
        address.ip()
    )
}
