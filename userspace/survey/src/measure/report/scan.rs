//! Adds the visits up in one pass, holding only the counts in memory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use anyhow::{Context, Result};
use ipnet::IpNet;
use jiff::Timestamp;
use rootsentry_sentinel::Impact;
use rusqlite::Row;
use serde::Deserialize;
use serde::de::value::{Error, StrDeserializer};

use super::{Group, Rollover, Survey, Tally};
use crate::measure::database;
use crate::measure::visit::network_of;

const HOUR: i64 = 3600;
pub(super) const DAY: i64 = 24 * HOUR;
/// Visitors choose their origins, so further ones count together.
const MAX_ORIGINS: usize = 10_000;

const VISITS: &str = "
    SELECT id, started, current_key, new_key, outcome, origin,
           (SELECT group_concat(address, ' ') FROM resolvers WHERE visit = id)
    FROM visits ORDER BY id";

struct Visit {
    id: String,
    started: i64,
    keys: Rollover,
    outcome: Option<Impact>,
    origin: Option<String>,
    networks: Vec<IpNet>,
}

impl Visit {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let text = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_str_or_null()?);
        let impact = |word| Impact::deserialize(StrDeserializer::<Error>::new(word)).ok();
        let resolvers = text(6)?.unwrap_or_default().split(' ');
        Ok(Self {
            id: row.get(0)?,
            started: row.get(1)?,
            keys: Rollover { current: row.get(2)?, new: row.get(3)? },
            outcome: text(4)?.and_then(impact),
            origin: row.get(5)?,
            networks: resolvers.flat_map(str::parse).map(network_of).collect(),
        })
    }

    /// One of the two may come from a copy that was taken before the result came.
    fn merge(mut self, other: Self) -> Self {
        self.outcome = self.outcome.or(other.outcome);
        self.networks.extend(other.networks);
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
}

impl Counts {
    fn add(&mut self, Visit { started, outcome, origin, mut networks, .. }: Visit) {
        self.latest = self.latest.max(started);
        self.hours.entry(started.div_euclid(HOUR)).or_default().count(outcome);
        networks.sort_unstable();
        networks.dedup();
        for network in networks.iter().copied().map(Some).chain(networks.is_empty().then_some(None))
        {
            self.networks.entry(network).or_default().count(outcome);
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
        self.origins.entry(origin).or_default().count(outcome);
    }

    fn into_survey(self, keys: Rollover) -> Result<Survey> {
        let first_hour = self.hours.keys().next().copied().unwrap_or_default();
        let period_seconds = if self.latest / HOUR - first_hour < 72 { HOUR } else { DAY };
        let (mut total, mut periods) = (Tally::default(), BTreeMap::<Timestamp, Tally>::new());
        for (hour, tally) in self.hours {
            let start = hour.saturating_mul(HOUR) / period_seconds * period_seconds;
            *periods.entry(Timestamp::from_second(start)?).or_default() += tally;
            total += tally;
        }
        let name = |network: Option<IpNet>| network.map_or("unknown".into(), |net| net.to_string());
        Ok(Survey {
            keys,
            total,
            period_seconds,
            periods: periods.into_iter().map(|(name, tally)| Group { name, tally }).collect(),
            networks: busiest_first(
                self.networks.into_iter().map(|(net, tally)| (name(net), tally)),
            ),
            origins: busiest_first(self.origins.into_iter()),
        })
    }
}

fn busiest_first(tallies: impl Iterator<Item = (String, Tally)>) -> Vec<Group<String>> {
    let mut groups: Vec<_> = tallies.map(|(name, tally)| Group { name, tally }).collect();
    groups.sort_by(|a, b| (b.tally.visits(), &a.name).cmp(&(a.tally.visits(), &b.name)));
    groups
}

pub(super) fn surveys(paths: &[PathBuf]) -> Result<Vec<Survey>> {
    let damaged =
        |at: usize| format!("cannot read {}; restore it from a backup", paths[at].display());
    let databases =
        paths.iter().map(|path| database::open_to_read(path)).collect::<Result<Vec<_>>>()?;
    let mut statements = Vec::new();
    for (at, database) in databases.iter().enumerate() {
        statements.push(database.prepare(VISITS).with_context(|| damaged(at))?);
    }
    let streams = statements.iter_mut().map(|statement| statement.query_map([], Visit::read));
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
                counts.entry(held.keys).or_default().add(held);
                visit
            }
            (None, None) => break,
            (None, visit) => visit,
        };
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(keys, counts)| (Reverse(counts.latest), keys.current, keys.new));
    counts.into_iter().map(|(keys, counts)| counts.into_survey(keys)).collect()
}
