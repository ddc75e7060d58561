//! What the visits add up to.

mod chart;
mod geography;
mod html;
mod places;
mod rows;
mod scan;
mod tally;

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use jiff::Timestamp;
use serde::ser::{SerializeMap, SerializeStruct};
use serde::{Serialize, Serializer};

use self::geography::Geography;
pub use self::places::{Grouping, NamedGroup};
pub use self::tally::{Share, Tally};
pub use super::visit::Rollover;

const JSON_VERSION: u32 = 1;

#[derive(Debug)]
pub struct Report {
    pub generated: Timestamp,
    /// One for each pair of keys that was asked about, the latest first.
    pub rollovers: Vec<Survey>,
    places: HashMap<Rollover, Vec<Grouping>>,
}

#[derive(Debug, Serialize)]
pub struct Survey {
    #[serde(flatten)]
    pub keys: Rollover,
    pub total: Tally,
    /// The length of each of `periods`.
    pub period_seconds: i64,
    pub periods: Vec<Group<Timestamp>>,
    /// The /24 or /48 of the resolvers, the busiest first. A visit counts once in each of its own.
    pub networks: Vec<Group<String>>,
    /// The sites that ran the test, the busiest first.
    pub origins: Vec<Group<String>>,
}

#[derive(Debug, Serialize)]
pub struct Group<T> {
    pub name: T,
    #[serde(flatten)]
    pub tally: Tally,
}

impl Report {
    /// Merges the databases. A visit that several of them hold counts once.
    pub fn read(databases: &[PathBuf]) -> Result<Self> {
        Self::read_with_places(databases, &[])
    }

    /// Also groups by autonomous system and by country, as far as the MaxMind-format files tell.
    pub fn read_with_places(databases: &[PathBuf], mmdb_files: &[PathBuf]) -> Result<Self> {
        let generated = Timestamp::from_second(Timestamp::now().as_second())?;
        let mut report = Self { generated, rollovers: Vec::new(), places: HashMap::new() };
        for (survey, groupings) in scan::surveys(databases, &mut Geography::open(mmdb_files)?)? {
            report.places.insert(survey.keys, groupings);
            report.rollovers.push(survey);
        }
        Ok(report)
    }

    /// Each of `rollovers`, with its visits by autonomous system and by country.
    pub fn surveys(&self) -> impl Iterator<Item = (&Survey, &[Grouping])> {
        let groupings =
            |survey: &Survey| self.places.get(&survey.keys).map_or(&[][..], Vec::as_slice);
        self.rollovers.iter().map(move |survey| (survey, groupings(survey)))
    }

    /// A page that needs no other file. A `live` one reloads itself.
    pub fn html(&self, live: bool) -> String {
        html::page(self, live).into_string()
    }

    pub fn csv(&self) -> Result<String> {
        rows::csv(self)
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Whole<'a> {
            #[serde(flatten)]
            survey: &'a Survey,
            #[serde(flatten, serialize_with = "by_field")]
            groupings: &'a [Grouping],
        }
        let rollovers = self.surveys().map(|(survey, groupings)| Whole { survey, groupings });
        let mut report = serializer.serialize_struct("Report", 3)?;
        report.serialize_field("version", &JSON_VERSION)?;
        report.serialize_field("generated", &self.generated)?;
        report.serialize_field("rollovers", &Vec::from_iter(rollovers))?;
        report.end()
    }
}

fn by_field<S: Serializer>(groupings: &[Grouping], serializer: S) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(None)?;
    groupings.iter().try_for_each(|each| map.serialize_entry(each.json_field, &each.groups))?;
    map.end()
}

impl Survey {
    pub fn title(&self) -> String {
        match self.keys {
            Rollover { current, new } if current == new => format!("Key {new}, with no rollover"),
            Rollover { current, new } => format!("From key {current} to key {new}"),
        }
    }

    /// A sentence on who still trusts a revoked key, if any visit was asked about one.
    pub fn revocation(&self) -> Option<String> {
        let kept = self.total.trusts_revoked();
        kept.share.map(|_| {
            format!(
                "Of the ready visits that answered about the revoked key, {kept} still trust it."
            )
        })
    }

    /// The start of a period, as precisely as its length calls for.
    pub fn label(&self, start: Timestamp) -> String {
        let format = if self.period_seconds < scan::DAY { "%F %R" } else { "%F" };
        start.strftime(format).to_string()
    }
}
