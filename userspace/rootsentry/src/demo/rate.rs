//! A second of load from one socket. `cargo xtask bench` is the real measurement.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::{Name, RecordType};
use rootsentry_sentinel::dns::{NOERROR, RCODE, SERVFAIL};
use rootsentry_sentinel::message::be16;
use rootsentry_survey::stub;

const DURATION: Duration = Duration::from_secs(1);
const MOST_QUERIES: usize = 2_000_000;
const IN_FLIGHT: usize = 96;

/// Replies a second, asking in turn for a name that must be answered and one that must fail.
pub(super) fn measure(resolver: SocketAddr, answered: &Name, failed: &Name) -> Result<f64> {
    let mut queries = [answered, failed].map(|name| stub::query(name, RecordType::A));
    (queries[0].metadata.id, queries[1].metadata.id) = (NOERROR, SERVFAIL);
    let queries = [queries[0].to_vec()?, queries[1].to_vec()?];
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    socket.connect(resolver)?;
    socket.set_read_timeout(Some(Duration::from_secs(3)))?;

    let (start, mut sent, mut reply) = (Instant::now(), 0, [0; 512]);
    for received in 0.. {
        while sent < (received + IN_FLIGHT).min(MOST_QUERIES) && start.elapsed() < DURATION {
            socket.send(&queries[sent % 2])?;
            sent += 1;
        }
        if received == sent {
            break;
        }
        socket.recv(&mut reply).context("the resolver stopped answering under load")?;
        // Each query's ID is the rcode that it must get.
        ensure!(
            be16(&reply, 0) == be16(&reply, 2).map(|flags| flags & RCODE),
            "a wrong reply under load"
        );
    }
    Ok(sent as f64 / start.elapsed().as_secs_f64())
}
