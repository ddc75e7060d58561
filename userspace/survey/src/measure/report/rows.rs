//! The report as CSV: a row for each group and RFC 8509 outcome.

use anyhow::Result;

use super::{Report, Share, Survey, Tally};

/// The split of "not impacted" has columns, not rows, so that a group's counts still add up.
const HEADER: [&str; 20] = [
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
    "not_validating",
    "ready",
    "clear_signal",
    "readiness",
    "readiness_low",
    "readiness_high",
    "trusts_revoked",
    "trusts_revoked_share",
    "description",
];

pub(super) fn csv(report: &Report) -> Result<String> {
    let mut rows = Vec::new();
    for (survey, groupings) in report.surveys() {
        let mut add = |by: &str, name: &str, description: &str, tally: &Tally| {
            rows.extend(of_group(survey, by, name, description, tally));
        };
        add("total", "", "", &survey.total);
        survey
            .periods
            .iter()
            .for_each(|each| add("period", &each.name.to_string(), "", &each.tally));
        survey.networks.iter().for_each(|each| add("network", &each.name, "", &each.tally));
        survey.origins.iter().for_each(|each| add("origin", &each.name, "", &each.tally));
        for grouping in groupings {
            for each in &grouping.groups {
                let description = each.description.as_deref().unwrap_or_default();
                add(grouping.csv_word, &each.name, description, &each.tally);
            }
        }
    }
    crate::csv::write(HEADER, rows)
}

fn of_group(
    survey: &Survey,
    by: &str,
    name: &str,
    description: &str,
    tally: &Tally,
) -> [[String; HEADER.len()]; 3] {
    tally.shares().map(|(impact, share)| {
        let [estimate, low, high] = figures(share);
        let [readiness, readiness_low, readiness_high] = figures(tally.readiness());
        let [trusts_revoked_share, ..] = figures(tally.trusts_revoked());
        [
            survey.keys.current.to_string(),
            survey.keys.new.to_string(),
            by.into(),
            name.into(),
            tally.visits().to_string(),
            tally.incomplete.to_string(),
            impact.to_string(),
            share.count.to_string(),
            estimate,
            low,
            high,
            tally.not_validating().count.to_string(),
            tally.ready().count.to_string(),
            tally.clear_signal().to_string(),
            readiness,
            readiness_low,
            readiness_high,
            tally.trusts_revoked().count.to_string(),
            trusts_revoked_share,
            description.into(),
        ]
    })
}

fn figures(Share { share, low, high, .. }: Share) -> [String; 3] {
    [share, low, high].map(|figure| figure.map_or(String::new(), |figure| format!("{figure:.6}")))
}
