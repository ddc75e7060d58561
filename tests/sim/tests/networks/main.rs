//! The resolver among slow, lossy, dead and rule-bending servers.

mod dead_servers;
mod fairness;
mod quirks;
mod routes;
mod slow_servers;
mod stale;

use std::net::Ipv4Addr;
use std::time::Duration;

use rootsentry_sim::{Rcode, Reply};

/// What every A record in these tests holds, unless it has been changed.
const ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const SECOND: Duration = Duration::from_secs(1);
/// Too short for any time-out to have passed.
const AT_ONCE: Duration = Duration::from_millis(100);
const DEADLINE: Duration = Duration::from_secs(10);

#[track_caller]
fn assert_answered(reply: &Reply, limit: Duration) {
    assert!(reply.addresses == [ADDRESS] && reply.took <= limit, "{reply:?}");
}

#[track_caller]
fn assert_failed(reply: &Reply, limit: Duration) {
    assert!(reply.rcode == Rcode::SERVFAIL && reply.took <= limit, "{reply:?}");
    assert!(reply.extended_error.is_some(), "{reply:?}");
}
