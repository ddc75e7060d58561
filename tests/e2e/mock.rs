//! A stand-in validator whose every byte is known, so that tests can see any change to them.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub use rootsentry_lab::mock_answer as answer;
use rootsentry_lab::{Ask, Daemon, Lab};

pub const TRUSTED: u16 = 20326;
pub const OTHER: u16 = 4242;

/// An anchor line for a made-up root key.
pub fn ds(tag: u16) -> String {
    format!(". IN DS {tag} 8 2 {tag:064x}\n")
}

/// Starts the filter on `eth0`, trusting [`TRUSTED`] through the file `anchors`.
pub fn filter(lab: &Lab, flags: &str) -> Daemon {
    lab.write("anchors", ds(TRUSTED));
    Daemon::start(lab, &format!("filter --interface eth0 --anchors anchors --no-tracking {flags}"))
}

pub fn passing() -> Ask {
    Ask::sentinel("is", TRUSTED, "example.")
}

pub fn failing() -> Ask {
    Ask::sentinel("is", OTHER, "example.")
}

/// What the filter makes of the answer to `query` when it must fail.
pub fn servfail(query: &[u8]) -> Vec<u8> {
    let mut reply = query.to_vec();
    reply[2..4].copy_from_slice(&[0x81, 0x82]);
    reply
}

pub fn bind(lab: &Lab, port: u16) -> UdpSocket {
    let socket = lab.server.enter(|| UdpSocket::bind(("::", port))).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    socket
}

/// Serves [`answer`] until dropped.
pub struct Validator(Arc<AtomicBool>);

impl Validator {
    pub fn start(lab: &Lab, port: u16) -> Self {
        let (socket, stop) = (bind(lab, port), Arc::new(AtomicBool::new(false)));
        let stopped = Arc::clone(&stop);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while !stopped.load(Relaxed) {
                if let Ok((len, client)) = socket.recv_from(&mut buffer) {
                    let _ = socket.send_to(&answer(&buffer[..len]), client);
                }
            }
        });
        Self(stop)
    }
}

impl Drop for Validator {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// The next query from the client. The filter asks the validator questions of its own.
pub fn receive(
    validator: &UdpSocket,
    buffer: &mut [u8],
) -> std::io::Result<(usize, std::net::SocketAddr)> {
    loop {
        let (len, from) = validator.recv_from(buffer)?;
        if !rootsentry_lab::SERVERS.contains(&from.ip().to_canonical())
            && !from.ip().to_canonical().is_loopback()
        {
            return Ok((len, from));
        }
    }
}
