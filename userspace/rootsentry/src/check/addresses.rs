//! Checks of the addresses that the daemon is to listen on.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};

use super::report::{Grade, Report};
use crate::addresses;
use crate::control::Status;
use crate::settings::Settings;

/// An address that another server has.
#[derive(Clone, Copy)]
pub(super) struct Taken {
    pub(super) address: SocketAddr,
    pub(super) flag: &'static str,
}

/// Tries those that a running daemon does not have itself, and returns the first that is taken.
pub(super) fn examine(
    settings: &Settings,
    running: Option<&Status>,
    grade_if_taken: Grade,
    report: &mut Report,
) -> Option<Taken> {
    let mut taken = None;
    let mut judge = |address, flag, bound: io::Result<()>| match bound {
        Ok(()) => report.add("address", Grade::Ok, format!("{address} is free")),
        Err(error) => {
            let is_taken = error.kind() == ErrorKind::AddrInUse;
            taken = taken.or(is_taken.then_some(Taken { address, flag }));
            let grade = if is_taken { grade_if_taken } else { Grade::Warning };
            report.add("address", grade, explain(&error, address, flag));
        }
    };
    let is_ours = |listen| running.is_some_and(|status| status.listen.contains(listen));
    for listen in settings.listen.iter().filter(|listen| !is_ours(listen)) {
        // A moment on the real port could swallow a client's query, but only if nothing serves it.
        let bound = UdpSocket::bind(listen.0).and_then(|_| TcpListener::bind(listen.0));
        judge(listen.0, "--listen", bound.map(drop));
    }
    let has_port = |status: &Status, port| {
        let tls = status.listen_tls.iter().map(|listen| listen.0);
        tls.chain(status.listen_https.iter().map(|listen| listen.0)).any(|own| own.port() == port)
    };
    for (address, flag) in settings.addresses().skip(settings.listen.len()) {
        // A daemon does not say where its metrics are.
        let may_be_ours =
            |status| settings.metrics == Some(address) || has_port(status, address.port());
        if !running.is_some_and(may_be_ours) {
            judge(address, flag, TcpListener::bind(address).map(drop));
        }
    }
    taken
}

fn explain(error: &io::Error, address: SocketAddr, flag: &str) -> String {
    let remedy = match error.kind() {
        ErrorKind::AddrNotAvailable => return addresses::warning(address, flag),
        ErrorKind::AddrInUse if flag == "--listen" => {
            "stop the server that has it, or put the filter in front of that".into()
        }
        ErrorKind::AddrInUse => {
            format!("stop the server that has it, or choose another with {flag}")
        }
        ErrorKind::PermissionDenied => "start as root, or as the packaged service".into(),
        _ => format!("check that {flag} names a unicast address, of a family that this host has"),
    };
    format!("cannot listen on {address}: {error}; {remedy}")
}
