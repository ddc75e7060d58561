//! `filter --cache`: XDP answers repeats with what the validator said, and with nothing else.

mod clients;
mod differential;
mod emptying;
mod fallbacks;
mod keeping;
mod reply;
mod unseen;
mod validator;

use std::net::IpAddr;

use rootsentry_lab::{Daemon, Lab, Wiring};

use self::validator::Validator;
use crate::firewall::traffic::{Flow, PRIMARY, SECONDARY, add_addresses};

/// A lab with the clients and addresses of [`Flow`].
fn lab() -> Lab {
    let lab = Lab::new(Wiring::default());
    add_addresses(&lab);
    lab
}

/// A validator with a socket for each of the server's four addresses.
fn bound_validator(lab: &Lab) -> Validator {
    let flows = [PRIMARY, SECONDARY].map(|server| Flow::both(1, server));
    let addresses: Vec<IpAddr> =
        flows.iter().flatten().map(|flow| flow.destination().ip()).collect();
    Validator::bind(&lab.server, &addresses, 53)
}

fn has_cache(daemon: &Daemon) -> bool {
    daemon.json("status")["interfaces"][0]["kernel_cache"].as_bool().unwrap()
}
