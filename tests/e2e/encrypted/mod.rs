//! The listeners for DNS over TLS and over HTTPS.

mod certificates;
mod crowds;
mod http;
mod streams;
mod tls;
mod tools;
pub mod wire;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rootsentry_lab::{
    Ask, CertificateAuthority, Client, Daemon, Dig, Internet, Lab, SERVER_V4, Wiring, Zone,
};

use self::wire::{Connection, HTTPS, TIMEOUT, TLS};
use crate::fixtures;

pub const FLAGS: &str = "--listen-tls 192.0.2.53 --listen-tls 2001:db8::53 \
                         --listen-https 192.0.2.53 --listen-https 2001:db8::53 \
                         --tls-cert server.pem --tls-key server.key";

struct World {
    daemon: Daemon,
    internet: Internet,
    authority: CertificateAuthority,
    lab: Lab,
}

impl World {
    fn new(flags: &str) -> Self {
        Self::with(|lab| fixtures::serve(lab, &format!("{FLAGS} {flags}")))
    }

    /// Beside the standard zones, `big.zone.` has 22 KB of text, and nothing answers for `dead.`.
    fn with(start: impl FnOnce(&Lab) -> Daemon) -> Self {
        let lab = Lab::new(Wiring::default());
        let big: String = (0..200).map(|n| format!("big TXT {n:0100}\n")).collect();
        let records = format!("{big}alias 500 CNAME short\nshort 70 A 203.0.113.1");
        let mut zone = Zone::new("zone.", &records);
        zone.text = zone.text.replace("86400 3600", "86400 90");
        let zones = [Internet::standard_zones(&lab), vec![zone]].concat();
        let dead = format!("dead. NS ns.dead.\nns.dead. A {}\n", fixtures::RELAY);
        let internet = Internet::new(&lab, &zones, &dead);
        let authority = CertificateAuthority::standard(&lab);
        Self { daemon: start(&lab), internet, authority, lab }
    }

    /// A new client is served on every transport, and a new name can be fetched.
    #[track_caller]
    fn assert_others_served(&self) {
        static SERIAL: AtomicUsize = AtomicUsize::new(0);
        let new = Ask::new(format!("new{}.unsigned.", SERIAL.fetch_add(1, Relaxed)));
        assert_eq!(Client::new(&self.lab.client, (SERVER_V4, 53)).rcode(&new), 0);
        assert_eq!(Dig::one(&self.lab, SERVER_V4, "www.signed +tcp").status, "NOERROR");
        for port in [TLS, HTTPS] {
            Connection::open(&self.lab, port).assert_served();
        }
    }

    /// Queries for `dead.` wait for as long as this is kept.
    fn silent_server(&self) -> std::net::UdpSocket {
        self.lab.add_address(fixtures::RELAY);
        self.lab.server.enter(|| std::net::UdpSocket::bind((fixtures::RELAY, 53))).unwrap()
    }
}
