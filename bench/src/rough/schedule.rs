//! What the client asks, and when. It is the same for every contender.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;

use super::tree::{Domain, Tree};

const QUERIES: u16 = 3000;
const QUERIES_A_SECOND: f64 = 100.0;

/// A query for a name that nobody has asked for before.
pub(super) struct Query<'a> {
    /// Also its place in the schedule.
    pub(super) id: u16,
    pub(super) due: Duration,
    pub(super) domain: &'a Domain,
}

impl Query<'_> {
    pub(super) fn name(&self) -> String {
        format!("host{}.{}", self.id, self.domain.name)
    }

    /// Each name has its own, so that one name's answer cannot pass for another's.
    pub(super) fn address(&self) -> Ipv4Addr {
        let [high, low] = self.id.to_be_bytes();
        Ipv4Addr::new(198, 19, high, low)
    }
}

/// Poisson arrivals, with the nth zone asked 1/n as often as the first.
pub(super) fn draw<'a>(tree: &'a Tree, rng: &mut Rng) -> Vec<Query<'a>> {
    let mut total = 0.0;
    let mut add_weight = |rank: usize| {
        total += 1.0 / rank as f64;
        total
    };
    let cumulative: Vec<f64> = (1..=tree.leaves.len()).map(&mut add_weight).collect();
    let mut due = Duration::ZERO;
    let query = |id| {
        due += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / QUERIES_A_SECOND);
        let point = rng.f64() * total;
        Query { id, due, domain: &tree.leaves[cumulative.partition_point(|&sum| sum < point)] }
    };
    (0..QUERIES).map(query).collect()
}
