//! Visits by autonomous system and by country.

use std::collections::HashMap;
use std::net::IpAddr;

use anyhow::Result;
use serde::Serialize;

use super::Tally;
use super::geography::Geography;
use super::tally::Finding;

/// One way to divide a rollover's visits.
#[derive(Debug)]
#[non_exhaustive]
pub struct Grouping {
    /// For people, such as "visitor's country".
    pub title: &'static str,
    pub(super) json_field: &'static str,
    pub(super) csv_word: &'static str,
    /// The busiest first.
    pub groups: Vec<NamedGroup>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct NamedGroup {
    /// Such as `AS64496`, `NO` or `unknown`.
    pub name: String,
    /// The system's owner or the country's name, if the file has it.
    pub description: Option<String>,
    #[serde(flatten)]
    pub tally: Tally,
}

impl NamedGroup {
    pub fn label(&self) -> String {
        let name = &self.name;
        self.description
            .as_ref()
            .map_or(name.clone(), |description| format!("{name} {description}"))
    }
}

/// `None` counts the addresses that no file knows.
#[derive(Default)]
pub(super) struct PlaceCounts {
    visitor_countries: HashMap<Option<[u8; 2]>, Tally>,
    visitor_systems: HashMap<Option<u32>, Tally>,
    resolver_systems: HashMap<Option<u32>, Tally>,
}

impl PlaceCounts {
    pub(super) fn add(
        &mut self,
        geography: &mut Geography,
        visitor: Option<IpAddr>,
        resolvers: &[IpAddr],
        finding: Option<Finding>,
    ) -> Result<()> {
        let place =
            visitor.map(|visitor| geography.locate(visitor)).transpose()?.unwrap_or_default();
        self.visitor_countries.entry(place.country).or_default().count(finding);
        self.visitor_systems.entry(place.as_number).or_default().count(finding);
        let systems = resolvers.iter().map(|&resolver| Ok(geography.locate(resolver)?.as_number));
        let mut systems = systems.collect::<Result<Vec<_>>>()?;
        systems.sort_unstable();
        systems.dedup();
        for &system in systems.iter().chain(systems.is_empty().then_some(&None)) {
            self.resolver_systems.entry(system).or_default().count(finding);
        }
        Ok(())
    }

    /// Only those that the files have the facts for.
    pub(super) fn into_groupings(self, geography: &Geography) -> Vec<Grouping> {
        let country =
            |code: [u8; 2]| (String::from_utf8_lossy(&code).into(), geography.country_name(code));
        let system = |number: u32| (format!("AS{number}"), geography.as_name(number));
        let mut groupings = Vec::new();
        if geography.has_countries {
            groupings.push(Grouping {
                title: "visitor's country",
                json_field: "visitor_countries",
                csv_word: "visitor-country",
                groups: busiest_first(self.visitor_countries, country),
            });
        }
        if geography.has_as_numbers {
            groupings.push(Grouping {
                title: "visitor's AS",
                json_field: "visitor_ases",
                csv_word: "visitor-as",
                groups: busiest_first(self.visitor_systems, system),
            });
            groupings.push(Grouping {
                title: "resolver's AS",
                json_field: "resolver_ases",
                csv_word: "resolver-as",
                groups: busiest_first(self.resolver_systems, system),
            });
        }
        groupings
    }
}

fn busiest_first<K>(
    tallies: HashMap<Option<K>, Tally>,
    describe: impl Fn(K) -> (String, Option<String>),
) -> Vec<NamedGroup> {
    let mut groups = Vec::from_iter(tallies.into_iter().map(|(key, tally)| {
        let (name, description) = key.map_or(("unknown".into(), None), &describe);
        NamedGroup { name, description, tally }
    }));
    groups.sort_by(|a, b| (b.tally.visits(), &a.name).cmp(&(a.tally.visits(), &b.name)));
    groups
}
