//! What the visits add up to.

mod chart;
mod html;
mod scan;
mod tally;

use std::path::PathBuf;

use anyhow::Result;
use jiff::Timestamp;
use serde::Serialize;

pub use self::tally::{Share, Tally};
pub use super::visit::Rollover;

#[derive(Debug, Serialize)]
pub struct Report {
    version: u32,
    pub generated: Timestamp,
    /// One for each pair of keys that was asked about, the latest first.
    pub rollovers: Vec<Survey>,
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
        let generated = Timestamp::from_second(Timestamp::now().as_second())?;
        Ok(Self { version: 1, generated, rollovers: scan::surveys(databases)? })
    }

    /// A page that needs no other file. A `live` one reloads itself.
    pub fn html(&self, live: bool) -> String {
        html::page(self, live).into_string()
    }

    pub fn csv(&self) -> Result<String> {
        let header = [
            "current",
            "new",
            "by",
            "name",
            "visits",
            "incomplete",
            "outcome",
            "count",
            "share",
            "low",
            "high",
        ];
        let mut rows = Vec::new();
        for survey in &self.rollovers {
            let mut add = |by: &str, name: String, tally: &Tally| {
                rows.extend(tally.shares().map(|(impact, share)| {
                    let [estimate, low, high] =
                        [share.share, share.low, share.high].map(|figure| {
                            figure.map_or(String::new(), |figure| format!("{figure:.6}"))
                        });
                    [
                        survey.keys.current.to_string(),
                        survey.keys.new.to_string(),
                        by.into(),
                        name.clone(),
                        tally.visits().to_string(),
                        tally.incomplete.to_string(),
                        impact.to_string(),
                        share.count.to_string(),
                        estimate,
                        low,
                        high,
                    ]
                }));
            };
            add("total", String::new(), &survey.total);
            survey
                .periods
                .iter()
                .for_each(|each| add("period", each.name.to_string(), &each.tally));
            survey.networks.iter().for_each(|each| add("network", each.name.clone(), &each.tally));
            survey.origins.iter().for_each(|each| add("origin", each.name.clone(), &each.tally));
        }
        crate::csv::write(header, rows)
    }
}

impl Survey {
    /// The start of a period, as precisely as its length calls for.
    pub fn label(&self, start: Timestamp) -> String {
        let format = if self.period_seconds < scan::DAY { "%F %R" } else { "%F" };
        start.strftime(format).to_string()
    }
}
