//! Signs the tree's zones and serves them, in a namespace that only the relays reach.
//!
//! Each level has an NSD of its own, since one that held a child too would skip the referral.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rootsentry_lab::{Internet, Key, Lab, Process, Wiring, Zone};

use super::schedule::Query;
use super::tree::{Domain, Level, Tree};

const SECOND_LEVEL: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 3));
/// NSEC3 with opt-out and no extra iterations, as the large top-level domains have.
const OPT_OUT: &str = "-n -p -t 0";

pub(super) struct Authority {
    /// Its hints name the tree's root servers, which are the relays.
    pub(super) internet: Internet,
    _second_level: Process,
    pub(super) lab: Lab,
}

impl Authority {
    pub(super) fn start(tree: &Tree, schedule: &[Query<'_>]) -> Self {
        let lab = Lab::new(Wiring::default());
        let second_level: Vec<Zone> = tree
            .second_level()
            .map(|domain| finished(&lab, domain, &hosts(domain, schedule), ""))
            .collect();
        let top_level_zone = |domain: &Domain| {
            let children = tree.second_level().zip(&second_level);
            finished(&lab, domain, &delegations(domain, children), OPT_OUT)
        };
        let top_level: Vec<Zone> = tree.top_level.iter().map(top_level_zone).collect();

        let mut internet = Internet::new(&lab, &top_level, "");
        let records = delegations(&tree.root, tree.top_level.iter().zip(&top_level));
        let root = unsigned(&tree.root, &records).signed(&lab, &[&internet.root_key], "");
        internet.serve_root(&lab, root);
        internet.hints = lab.write("root.hints", name_servers(&tree.root));
        Self { internet, _second_level: Zone::serve(&lab, SECOND_LEVEL, &second_level), lab }
    }
}

/// Where the NSD for `level` listens.
pub(super) fn address(level: Level) -> SocketAddr {
    let address = match level {
        Level::Root => Internet::ROOT,
        Level::Top => Internet::CHILDREN,
        Level::Second => SECOND_LEVEL,
    };
    SocketAddr::new(address, 53)
}

/// A record for each name that will be asked. With a wildcard, a resolver that synthesises
/// answers (RFC 8198) would not need the network at all.
fn hosts(domain: &Domain, schedule: &[Query<'_>]) -> String {
    let queries = schedule.iter().filter(|query| query.domain.name == domain.name);
    queries.map(|query| format!("{} A {}\n", query.name(), query.address())).collect()
}

/// The NS records, and the addresses of those servers that are named within the domain.
fn name_servers(domain: &Domain) -> String {
    let names = domain.servers.iter().map(|ns| format!("{} 3600 NS {}\n", domain.name, ns.name));
    let glue = domain.own_servers().map(|ns| format!("{} 3600 A {}\n", ns.name, ns.address));
    names.chain(glue).collect()
}

fn delegations<'a>(parent: &Domain, below: impl Iterator<Item = (&'a Domain, &'a Zone)>) -> String {
    let children = below.filter(|(child, _)| child.parent() == parent.name);
    children.map(|(child, zone)| name_servers(child) + &zone.ds).collect()
}

fn unsigned(domain: &Domain, records: &str) -> Zone {
    let text = format!(
        "$ORIGIN {}\n$TTL 3600\n@ SOA {} hostmaster 1 3600 600 86400 3600\n{}{records}",
        domain.name,
        domain.servers[0].name,
        name_servers(domain)
    );
    Zone { name: domain.name.clone(), text, ds: String::new() }
}

/// The zone, signed with a new key if the domain is a signed one.
fn finished(lab: &Lab, domain: &Domain, records: &str, signing_options: &str) -> Zone {
    let zone = unsigned(domain, records);
    if !domain.is_signed {
        return zone;
    }
    zone.signed(lab, &[&Key::generate(lab, &domain.name, Internet::ALGORITHM)], signing_options)
}
