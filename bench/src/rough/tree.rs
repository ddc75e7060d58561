//! Draws the zones and their servers from a seed.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;

const TOP_LEVEL: [&str; 4] = ["alpha.", "bravo.", "charlie.", "delta."];
const PROVIDERS: usize = 8;
const LEAVES: usize = 120;
/// The places, by popularity, of the zones whose servers are all dead. They are fixed, so that no
/// seed makes the most popular zone a dead one.
const DEAD_RANKS: [usize; 4] = [10, 40, 70, 100];
const SIGNED_SHARE: f64 = 1.0 / 3.0;
const HOSTED_SHARE: f64 = 0.4;
/// The share of hosted zones that have a second provider.
const TWICE_HOSTED_SHARE: f64 = 0.25;

/// Holds every server's address. RFC 2544 sets it aside for benchmarks.
pub(super) const NETWORK: &str = "198.18.0.0/16";
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Level {
    Root,
    Top,
    Second,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Sound,
    Lossy,
    Slow,
    Dead,
}

impl Health {
    fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..100) {
            0..8 => Self::Dead,
            8..11 => Self::Slow,
            11..21 => Self::Lossy,
            _ => Self::Sound,
        }
    }

    /// The share of exchanges that lose the query or the reply.
    pub(super) fn loss(self) -> f64 {
        match self {
            Self::Sound | Self::Slow => 0.03,
            Self::Lossy => 0.3,
            Self::Dead => 1.0,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Server {
    pub(super) name: String,
    pub(super) address: Ipv4Addr,
    pub(super) level: Level,
    pub(super) health: Health,
    /// Before jitter.
    pub(super) round_trip: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Domain {
    pub(super) name: String,
    pub(super) is_signed: bool,
    pub(super) servers: Vec<Server>,
}

impl Domain {
    pub(super) fn is_dead(&self) -> bool {
        self.servers.iter().all(|server| server.health == Health::Dead)
    }

    /// The name without its first label.
    pub(super) fn parent(&self) -> &str {
        parent(&self.name)
    }

    /// The servers that are named within it, and so need glue.
    pub(super) fn own_servers(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().filter(|server| parent(&server.name) == self.name)
    }
}

fn parent(name: &str) -> &str {
    name.split_once('.').map(|(_, rest)| rest).filter(|rest| !rest.is_empty()).unwrap_or(".")
}

#[derive(Debug, PartialEq)]
pub(super) struct Tree {
    pub(super) root: Domain,
    pub(super) top_level: Vec<Domain>,
    /// Their servers serve some of the leaves too.
    pub(super) providers: Vec<Domain>,
    /// The zones that clients ask about, the most popular first.
    pub(super) leaves: Vec<Domain>,
}

impl Tree {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        let mut drawing = Drawing { rng, next_address: FIRST_ADDRESS.to_bits() };
        let root = drawing.domain(".", Level::Root, 4);
        let top_level = TOP_LEVEL.map(|name| drawing.domain(name, Level::Top, 4)).into();
        let providers: Vec<Domain> =
            (0..PROVIDERS).map(|number| drawing.provider(number)).collect();
        let leaves = (1..=LEAVES).map(|rank| drawing.leaf(rank, &providers)).collect();
        Self { root, top_level, providers, leaves }
    }

    pub(super) fn second_level(&self) -> impl Iterator<Item = &Domain> {
        self.providers.iter().chain(&self.leaves)
    }

    /// Each server once.
    pub(super) fn servers(&self) -> impl Iterator<Item = &Server> {
        let domains = [&self.root].into_iter().chain(&self.top_level).chain(self.second_level());
        domains.flat_map(Domain::own_servers)
    }
}

struct Drawing<'a> {
    rng: &'a mut Rng,
    next_address: u32,
}

impl Drawing<'_> {
    fn server(&mut self, name: String, level: Level) -> Server {
        let health = Health::draw(self.rng);
        let (least, most): (f64, f64) =
            if health == Health::Slow { (0.8, 4.0) } else { (0.01, 0.3) };
        // Even on a logarithmic scale: most servers are near, and some are an ocean away.
        let round_trip = Duration::from_secs_f64(least * (most / least).powf(self.rng.f64()));
        let address = Ipv4Addr::from_bits(self.next_address);
        // One in four, so that no address ends in 0 or 255.
        self.next_address += 4;
        Server { name, address, level, health, round_trip }
    }

    /// A domain with `count` servers of its own.
    fn domain(&mut self, name: &str, level: Level, count: usize) -> Domain {
        let suffix = name.trim_start_matches('.');
        let servers = (1..=count).map(|n| self.server(format!("ns{n}.{suffix}"), level)).collect();
        let is_signed = level != Level::Second || self.rng.f64() < SIGNED_SHARE;
        Domain { name: name.into(), is_signed, servers }
    }

    fn provider(&mut self, number: usize) -> Domain {
        let name = format!("provider{number}.{}", TOP_LEVEL[number % TOP_LEVEL.len()]);
        self.domain(&name, Level::Second, 4)
    }

    fn leaf(&mut self, rank: usize, providers: &[Domain]) -> Domain {
        let name = format!("zone{rank}.{}", TOP_LEVEL[self.rng.usize(..TOP_LEVEL.len())]);
        let count = self.rng.usize(2..=4);
        let is_dead = DEAD_RANKS.contains(&rank);
        if !is_dead && self.rng.f64() < HOSTED_SHARE {
            return self.hosted(name, count, providers);
        }
        let mut leaf = self.domain(&name, Level::Second, count);
        if is_dead {
            leaf.servers.iter_mut().for_each(|server| server.health = Health::Dead);
        }
        leaf
    }

    /// A domain with `count` servers from one provider or two.
    fn hosted(&mut self, name: String, count: usize, providers: &[Domain]) -> Domain {
        // The parent would give glue for a provider under the same top-level domain.
        let mut hosts: Vec<&Domain> =
            providers.iter().filter(|provider| provider.parent() != parent(&name)).collect();
        self.rng.shuffle(&mut hosts);
        hosts.truncate(if self.rng.f64() < TWICE_HOSTED_SHARE { 2 } else { 1 });
        let servers = (0..count).map(|n| hosts[n % hosts.len()].servers[n].clone()).collect();
        Domain { name, is_signed: self.rng.f64() < SIGNED_SHARE, servers }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn tree(seed: u64) -> Tree {
        Tree::draw(&mut Rng::with_seed(seed))
    }

    #[test]
    fn the_seed_alone_decides_the_tree() {
        assert_eq!(tree(1), tree(1));
        assert_ne!(tree(1), tree(2));
    }

    #[test]
    fn every_server_of_a_leaf_gets_one_relay() {
        let tree = tree(1);
        let relayed: HashSet<Ipv4Addr> = tree.servers().map(|server| server.address).collect();
        assert_eq!(relayed.len(), tree.servers().count());
        let mut delegated = tree.leaves.iter().flat_map(|leaf| &leaf.servers);
        assert!(delegated.all(|server| relayed.contains(&server.address)));
    }
}
