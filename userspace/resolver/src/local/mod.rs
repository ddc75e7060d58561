//! Names that are answered here: the operator's own, and those of special use.

mod hosts;
mod name;
mod source;
mod special_use;
mod table;
#[cfg(test)]
mod tests;
mod zone;

use std::collections::BTreeMap;
use std::iter::empty;
use std::net::IpAddr;
use std::ops::Bound::{Included, Unbounded};
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use hickory_proto::rr::Name;
use hickory_proto::rr::RecordType::{A, AAAA, ANY, DNSKEY, DS, PTR};
use rootsentry_dnssec::{Denial, Now, Outcome, Question, Step, Trust};
use rootsentry_recursor::{LocalZones, Route, RouteKind, Server};

use self::name::Key;
use self::source::{Place, Sources};
use self::table::Table;
use self::zone::Zone;
pub use self::zone::parse_record_type;

/// With this many records, to give their memory back takes longer than to start a thread.
const MANY_RECORDS: usize = 20_000;
const DNS_PORT: u16 = 53;

/// The operator's own names. Two sets that are equal give the same answers.
#[derive(PartialEq, Eq)]
pub struct LocalNames {
    hosts: Table,
    /// By the key of the apex.
    zones: BTreeMap<Vec<u8>, Zone>,
    sources: Sources,
    doubts: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LocalNamesError {
    #[error("cannot read {path}: {cause}; check the path and its permissions")]
    Read { path: PathBuf, cause: io::Error },
    /// Line 0 stands for the whole file.
    #[error("cannot use {path}: {}{problem}", if *line == 0 { String::new() } else { format!("line {line}: ") })]
    Parse { path: PathBuf, line: usize, problem: String },
}

impl LocalNames {
    pub fn read(hosts: &[PathBuf], zones: &[PathBuf]) -> Result<Self, LocalNamesError> {
        let mut sources = Sources::default();
        let hosts = hosts::read(hosts, &mut sources)?;
        let mut by_apex: BTreeMap<_, Zone> = BTreeMap::new();
        for path in zones {
            let zone = zone::read(path, &mut sources)?;
            if let Some(first) = by_apex.get(zone.apex.bytes()) {
                let first = sources.describe(first.file);
                let problem = format!("the zone {} is in {first} too; give one file", zone.apex);
                return Err(sources.error(zone.file, problem));
            }
            doubt_overrides(&zone, &hosts, &mut sources);
            by_apex.insert(zone.apex.bytes().into(), zone);
        }
        Ok(Self { hosts, zones: by_apex, doubts: sources.doubts(), sources })
    }

    /// What was read but may not be meant, a line for each.
    pub fn doubts(&self) -> &[String] {
        &self.doubts
    }

    /// How many records there are, reverse names included.
    pub fn records(&self) -> usize {
        self.hosts.len() + self.zones.values().map(|zone| zone.table.len()).sum::<usize>()
    }

    /// A stub route for each child that a zone file delegates to servers with local addresses.
    pub fn delegations(&self) -> Vec<Route> {
        let cuts = self.zones.values().flat_map(Zone::cuts);
        let route = |(child, hosts): (Key, Vec<Key>)| {
            let addresses = hosts.iter().flat_map(|host| self.addresses_of(host));
            let servers: Vec<_> =
                addresses.map(|address| Server::new((address, DNS_PORT).into(), None)).collect();
            let is_needed = !servers.is_empty() && !self.zones.contains_key(child.bytes());
            is_needed.then(|| Route::new(child.to_name(), RouteKind::Stub, servers))
        };
        cuts.filter_map(route).collect()
    }

    /// Glue counts too. A block list's addresses do not.
    fn addresses_of(&self, host: &Key) -> Vec<IpAddr> {
        let in_table = |table: &Table| {
            let rrsets = table.node(host.bytes())?.rrsets(&Name::root(), |_| true);
            let addresses = rrsets.iter().flat_map(|rrset| rrset.addresses());
            let usable: Vec<_> = addresses.filter(|address| !address.is_unspecified()).collect();
            (!usable.is_empty()).then_some(usable)
        };
        let from_zone = || in_table(&self.zone_over(host)?.table);
        in_table(&self.hosts).or_else(from_zone).unwrap_or_default()
    }

    /// The file, and if there is one the line, that answers `question`.
    pub fn source_of(&self, question: &Question, now: Now) -> Option<String> {
        Some(self.sources.describe(self.answer(question, now)?.1))
    }

    fn answer(&self, question: &Question, now: Now) -> Option<(Step, Place)> {
        let key = Key::of(&question.name);
        // A downstream validator needs the parent's word on a zone's DS records.
        let zone = self.zone_over(&Key::of(&question.borrowed_holder()));
        let from_zone = zone.and_then(|zone| zone.answer(&key, question, now));
        // To block a public zone's apex must not hide the keys that its other names need.
        let is_about_keys = from_zone.is_none() && matches!(question.qtype, DS | DNSKEY);
        let host = self.hosts.node(key.bytes());
        let Some(host) = host.filter(|node| !node.records.is_empty() && !is_about_keys) else {
            return from_zone
                .map(|(step, place)| (self.with_empty_non_terminals(step, now), place));
        };
        // A hosts file speaks only of addresses, and its reverse names are merely implied.
        let zone_prevails = |(step, _): &(Step, Place)| match (question.qtype, step.outcome()) {
            (A | AAAA | ANY, _) => false,
            (qtype, Outcome::Alias(_)) => qtype == PTR && host.first(PTR).is_some(),
            (_, outcome) => *outcome == Outcome::Data,
        };
        from_zone.filter(zone_prevails).or_else(|| zone::records(host, question, now)).or_else(
            || {
                let soa = zone.and_then(Zone::soa).unwrap_or_else(|| hosts::soa(&question.name));
                let step = Step::from_denial(question, Denial::NoData, Some(&soa), empty(), now);
                Some((step, host.records[0].place))
            },
        )
    }

    fn zone_over(&self, name: &Key) -> Option<&Zone> {
        name.lineage().filter_map(|apex| self.zones.get(apex)).last()
    }

    /// NXDOMAIN would deny the names below as well (RFC 8020), which another file may have.
    fn with_empty_non_terminals(&self, step: Step, now: Now) -> Step {
        if !step.is_nxdomain() {
            return step;
        }
        let key = Key::of(&step.question().name);
        let next_zone = self.zones.range::<[u8], _>((Included(key.bytes()), Unbounded)).next();
        if next_zone.is_some_and(|(_, zone)| zone.apex.is_within(&key))
            || self.hosts.node(key.bytes()).is_some()
        {
            let soa = step.authority().first();
            return Step::from_denial(step.question(), Denial::NoData, soa, empty(), now);
        }
        step
    }

    /// Whether a zone file answers `question` only because it knows nothing of the name, and `zone`
    /// is a longer match. That holds for a wildcard as for NXDOMAIN.
    fn leaves_to(&self, question: &Question, zone: &Name) -> bool {
        let (key, zone) = (Key::of(&question.name), Key::of(zone));
        let has_name =
            |table: &Table| table.node(key.bytes()).is_some_and(|node| !node.records.is_empty());
        self.zone_over(&Key::of(&question.borrowed_holder())).is_some_and(|own| {
            !own.apex.is_within(&zone) && !has_name(&own.table) && !has_name(&self.hosts)
        })
    }
}

/// Reads a name as a zone file has it, with or without its final dot.
pub fn parse_name(text: &str) -> Result<Name, String> {
    Key::parse(text, &Key::default()).map(|key| key.to_name())
}

fn doubt_overrides(zone: &Zone, hosts: &Table, sources: &mut Sources) {
    for (key, node) in zone.table.nodes() {
        let Some(host) = hosts.node(key) else { continue };
        let Some(winner) = host.first(A).or(host.first(AAAA)) else { continue };
        if let Some(loser) = node.addresses_or_alias().next()
            && !node.addresses_or_alias().map(|each| node.data(each)).eq(host.all_data())
        {
            let (name, winner) = (Key::from_bytes(key), sources.describe(winner.place));
            let doubt = format!("the addresses of {name} come from {winner} instead; remove one");
            sources.doubt(loser.place, doubt);
        }
    }
}

impl fmt::Debug for LocalNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalNames").field("records", &self.records()).finish_non_exhaustive()
    }
}

impl Drop for LocalNames {
    /// The last to hold an old set may be a thread with clients to serve.
    fn drop(&mut self) {
        if self.records() >= MANY_RECORDS {
            let tables = (std::mem::take(&mut self.hosts), std::mem::take(&mut self.zones));
            // If there is no thread to be had, they are freed here.
            let _ = std::thread::Builder::new().name("free-names".into()).spawn(|| drop(tables));
        }
    }
}

pub(crate) struct Local(pub(crate) Option<Arc<LocalNames>>);

impl LocalZones for Local {
    fn answer(&self, question: &Question, trust: &Trust, now: Now) -> Option<Step> {
        let special =
            || special_use::answer(question, now).filter(|_| !trust.mentions(&question.name));
        let Some(names) = &self.0 else { return special() };
        match names.answer(question, now) {
            Some((step, _)) => Some(step),
            None => special().map(|step| names.with_empty_non_terminals(step, now)),
        }
    }

    fn gives_way(&self, question: &Question, zone: &Name, now: Now) -> bool {
        match self.0.as_ref().filter(|names| names.answer(question, now).is_some()) {
            Some(names) => names.leaves_to(question, zone),
            None => special_use::zone_over(zone).is_some(),
        }
    }

    fn is_insecurely_delegated(&self, zone: &Name) -> bool {
        special_use::is_insecurely_delegated(zone)
    }
}
