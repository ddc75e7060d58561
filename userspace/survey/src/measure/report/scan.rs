//! Adds the visits up in one pass, holding only the counts in memory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ipnet::IpNet;
use jiff::Timestamp;
use rootsentry_sentinel::Impact;
use rusqlite::{Connection, Row, Statement};
use serde::Deserialize;
use serde::de::value::{Error, StrDeserializer};

use super::geography::Geography;
use super::places::{Grouping, PlaceCounts};
use super::tally::{Finding, Outcome};
use super::{Group, Rollover, Survey, Tally};
use crate::measure::database;
use crate::measure::visit::network_of;

const HOUR: i64 = 3600;
pub(super) const DAY: i64 = 24 * HOUR;
/// Visitors choose their origins, so further ones count together.
const MAX_ORIGINS: usize = 10_000;

fn select_visits(database: &Connection) -> rusqlite::Result<Statement<'_>> {
    // A report does not write, so it meets databases from before that column.
    let has_revoked = "SELECT count(*) FROM pragma_table_info('visits') WHERE name = 'revoked'";
    let has_revoked: bool = database.query_row(has_revoked, [], |row| row.get(0))?;
    let revoked = if has_revoked { "revoked" } else { "NULL" };
    database.prepare(&format!(
        "SELECT id, started, current_key, new_key, outcome, origin,
                (SELECT group_concat(address, ' ') FROM resolvers WHERE visit = id),
                bogus, network, {revoked}
         FROM visits ORDER BY id"
    ))
}

struct Visit {
    id: String,
    started: i64,
    keys: Rollover,
    finding: Option<Finding>,
    origin: Option<String>,
    resolvers: Vec<IpAddr>,
    /// The first address of the visitor's /24 or /48, if it is to be located.
    visitor: Option<IpAddr>,
}

impl Visit {
    fn read(row: &Row<'_>, locates: bool) -> rusqlite::Result<Self> {
        let text = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_str_or_null()?);
        let impact = |word| Impact::deserialize(StrDeserializer::<Error>::new(word)).ok();
        let resolvers = text(6)?.unwrap_or_default().split(' ');
        let bogus_failed = text(7)? == Some("failed");
        let loaded_revoked_name =
            text(9)?.filter(|&fetch| fetch != "timeout").map(|fetch| fetch == "loaded");
        let finding =
            |impact| Finding { outcome: Outcome::new(impact, bogus_failed), loaded_revoked_name };
        let network = if locates { text(8)? } else { None };
        Ok(Self {
            id: row.get(0)?,
            started: row.get(1)?,
            keys: Rollover { current: row.get(2)?, new: row.get(3)? },
            finding: text(4)?.and_then(impact).map(finding),
            origin: row.get(5)?,
            resolvers: resolvers.flat_map(str::parse).collect(),
            visitor: network.and_then(|network| network.parse().ok()).as_ref().map(IpNet::addr),
        })
    }

    /// One of the two may come from a copy that was taken before the result came.
    fn merge(mut self, other: Self) -> Self {
        self.finding = self.finding.or(other.finding);
        self.resolvers.extend(other.resolvers);
        self
    }
}

#[derive(Default)]
struct Counts {
    latest: i64,
    hours: BTreeMap<i64, Tally>,
    /// `None` for visits whose names the authority was never asked.
    networks: HashMap<Option<IpNet>, Tally>,
    origins: HashMap<String, Tally>,
    places: PlaceCounts,
}

impl Counts {
    fn add(&mut self, visit: Visit, geography: &mut Geography) -> Result<()> {
        let Visit { started, finding, origin, resolvers, visitor, .. } = visit;
        if !geography.is_empty() {
            self.places.add(geography, visitor, &resolvers, finding)?;
        }
        self.latest = self.latest.max(started);
        self.hours.entry(started.div_euclid(HOUR)).or_default().count(finding);
        let mut networks = Vec::from_iter(resolvers.into_iter().map(network_of));
        networks.sort_unstable();
        networks.dedup();
        for network in networks.iter().copied().map(Some).chain(networks.is_empty().then_some(None))
        {
            self.networks.entry(network).or_default().count(finding);
        }
        let origin = match origin {
            Some(origin)
                if self.origins.len() < MAX_ORIGINS || self.origins.contains_key(&origin) =>
            {
                origin
            }
            Some(_) => "others".into(),
            None => "unknown".into(),
        };
        self.origins.entry(origin).or_default().count(finding);
        Ok(())
    }

    fn into_survey(self, keys: Rollover, geography: &Geography) -> Result<(Survey, Vec<Grouping>)> {
        let first_hour = self.hours.keys().next().copied().unwrap_or_default();
        let period_seconds = if self.latest / HOUR - first_hour < 72 { HOUR } else { DAY };
        let (mut total, mut periods) = (Tally::default(), BTreeMap::<Timestamp, Tally>::new());
        for (hour, tally) in self.hours {
            let start = hour.saturating_mul(HOUR) / period_seconds * period_seconds;
            *periods.entry(Timestamp::from_second(start)?).or_default() += tally;
            total += tally;
        }
        let name = |network: Option<IpNet>| network.map_or("unknown".into(), |net| net.to_string());
        let survey = Survey {
            keys,
            total,
            period_seconds,
            periods: periods.into_iter().map(|(name, tally)| Group { name, tally }).collect(),
            networks: busiest_first(
                self.networks.into_iter().map(|(net, tally)| (name(net), tally)),
            ),
            origins: busiest_first(self.origins.into_iter()),
        };
        Ok((survey, self.places.into_groupings(geography)))
    }
}

fn busiest_first(tallies: impl Iterator<Item = (String, Tally)>) -> Vec<Group<String>> {
    let mut groups: Vec<_> = tallies.map(|(name, tally)| Group { name, tally }).collect();
    groups.sort_by(|a, b| (b.tally.visits(), &a.name).cmp(&(a.tally.visits(), &b.name)));
    groups
}

pub(super) fn surveys(
    paths: &[PathBuf],
    geography: &mut Geography,
) -> Result<Vec<(Survey, Vec<Grouping>)>> {
    let damaged =
        |at: usize| format!("cannot read {}; restore it from a backup", paths[at].display());
    let databases =
        paths.iter().map(|path| database::open_to_read(path)).collect::<Result<Vec<_>>>()?;
    let mut statements = Vec::new();
    for (at, database) in databases.iter().enumerate() {
        statements.push(select_visits(database).with_context(|| damaged(at))?);
    }
    let locates = !geography.is_empty();
    let streams = statements
        .iter_mut()
        .map(|statement| statement.query_map([], move |row| Visit::read(row, locates)));
    let mut streams = streams.collect::<Result<Vec<_>, _>>()?;
    let mut next = |at: usize| streams[at].next().transpose().with_context(|| damaged(at));

    // Each stream is in order of ID, so the copies of a visit come out one after another.
    let mut heads = (0..paths.len()).map(&mut next).collect::<Result<Vec<_>>>()?;
    let (mut counts, mut held) = (HashMap::<Rollover, Counts>::new(), None::<Visit>);
    loop {
        let ids = heads.iter().enumerate().filter_map(|(at, head)| Some((&head.as_ref()?.id, at)));
        let visit = match ids.min() {
            Some((_, at)) => std::mem::replace(&mut heads[at], next(at)?),
            None => None,
        };
        held = match (held, visit) {
            (Some(held), Some(visit)) if held.id == visit.id => Some(held.merge(visit)),
            (Some(held), visit) => {
                counts.entry(held.keys).or_default().add(held, geography)?;
                visit
            }
            (None, None) => break,
            (None, visit) => visit,
        };
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(keys, counts)| (Reverse(counts.latest), keys.current, keys.new));
    counts.into_iter().map(|(keys, counts)| counts.into_survey(keys, geography)).collect()
}
