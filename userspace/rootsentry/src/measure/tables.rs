//! The report, for a terminal.

use rootsentry_survey::measure::report::{Grouping, Survey, Tally};

use crate::output::table;

/// Rows of each kind.
const MOST_ROWS: usize = 15;
/// Some owners of an AS have very long names.
const LONGEST_LABEL: usize = 32;

pub(super) fn for_people(survey: &Survey, groupings: &[Grouping]) -> String {
    let latest = &survey.periods[survey.periods.len().saturating_sub(MOST_ROWS)..];
    let networks = survey.networks.iter().take(MOST_ROWS);
    let mut rows = vec![("all".to_string(), &survey.total)];
    rows.extend(latest.iter().map(|period| (survey.label(period.name), &period.tally)));
    rows.extend(networks.map(|group| (format!("resolvers in {}", group.name), &group.tally)));
    for grouping in groupings {
        rows.extend(grouping.groups.iter().take(MOST_ROWS).map(|group| {
            let label = String::from_iter(group.label().chars().take(LONGEST_LABEL));
            (format!("{}: {label}", grouping.title), &group.tally)
        }));
    }
    format!(
        "{}: {}\n{}\
         The rows are the latest periods (UTC) and the busiest groups.\n\
         Shares are of complete visits, with 95% confidence intervals.\n\n{}\n\n\
         Those not impacted either do not validate, or validate and are ready.\n\
         Readiness is a share of the visits with a clear signal: the ready and the impacted.\n\n{}\n",
        survey.title(),
        headline(&survey.total),
        survey.revocation().map_or(String::new(), |sentence| sentence + "\n"),
        table(
            ["", "VISITS", "INCOMPLETE", "NOT IMPACTED", "IMPACTED", "INDETERMINATE"],
            rows.iter().map(impact_row)
        ),
        table(
            ["", "DOES NOT VALIDATE", "VALIDATES AND IS READY", "CLEAR SIGNAL", "READINESS"],
            rows.iter().map(readiness_row)
        ),
    )
}

fn headline(total: &Tally) -> String {
    match total.clear_signal() {
        0 => "no visit has given a clear signal yet.".into(),
        visits => format!("{} ready, of {visits} with a clear signal.", total.readiness()),
    }
}

fn impact_row((name, tally): &(String, &Tally)) -> [String; 6] {
    let [not_impacted, impacted, indeterminate] =
        tally.shares().map(|(_, share)| share.to_string());
    [
        name.clone(),
        tally.visits().to_string(),
        tally.incomplete.to_string(),
        not_impacted,
        impacted,
        indeterminate,
    ]
}

fn readiness_row((name, tally): &(String, &Tally)) -> [String; 5] {
    [
        name.clone(),
        tally.not_validating().to_string(),
        tally.ready().to_string(),
        tally.clear_signal().to_string(),
        tally.readiness().to_string(),
    ]
}
