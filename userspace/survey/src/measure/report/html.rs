//! The report as one page. The templates escape every value.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::tally::Outcome;
use super::{Group, Grouping, Report, Share, Survey, Tally, chart};

const STYLE: &str = include_str!("../../../web/report.css");
const MOST_GROUPS: usize = 25;

pub(super) fn page(report: &Report, live: bool) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                @if live { meta http-equiv="refresh" content="60"; }
                title { "Root key rollover readiness" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                main {
                    h1 { "Root key rollover readiness" }
                    p.note {
                        "Made " (report.generated.strftime("%F %R")) " UTC. Brackets hold 95% "
                        "confidence intervals."
                    }
                    @if report.rollovers.is_empty() { p { "There are no visits yet." } }
                    @for (each, groupings) in report.surveys() { (survey(each, groupings)) }
                }
            }
        }
    }
}

fn meaning(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Ready => "Not impacted: trusts the new key.",
        Outcome::Impacted => "Validates, and lacks the new key.",
        Outcome::Indeterminate => "Validates, but does not show its keys.",
        Outcome::NotValidating => "Not impacted, and not protected.",
    }
}

fn survey(survey: &Survey, groupings: &[Grouping]) -> Markup {
    let periods = survey.periods.iter().map(|period| (survey.label(period.name), &period.tally));
    html! {
        h2 { (survey.title()) }
        (summary(&survey.total))
        @if let Some(revocation) = survey.revocation() { p { (revocation) } }
        h3 { "Over time" }
        (chart::over_time(survey))
        details { summary { "The figures" } (table("Period (UTC)", periods)) }
        @for grouping in groupings {
            h3 { "By " (grouping.title) }
            (busiest("Name", grouping.groups.iter().map(|group| (group.label(), &group.tally))))
        }
        h3 { "By resolver network" }
        (busiest("Network", survey.networks.iter().map(row)))
        h3 { "By site" }
        (busiest("Site", survey.origins.iter().map(row)))
    }
}

fn summary(total: &Tally) -> Markup {
    let readiness = total.readiness();
    let [(_, not_impacted), ..] = total.shares();
    html! {
        p.headline {
            @if total.clear_signal() == 0 { "No visit has given a clear signal yet." } @else {
                strong { (readiness.percent()) " ready" } " " small { (readiness.interval()) } br;
                (readiness.count) " of the " (total.clear_signal()) " visits that gave a clear signal: "
                "they validate, and showed whether they trust the new key."
            }
        }
        dl.cards {
            @for outcome in Outcome::ALL {
                @let share = total.share_of(outcome);
                div class=(outcome.class()) {
                    dt { (outcome.title()) }
                    dd {
                        strong { (share.percent()) } (share.interval()) br;
                        (share.count) " of " (total.complete()) br; (meaning(outcome))
                    }
                }
            }
        }
        p.note {
            "These shares are of complete visits, of which " (not_impacted) " are not impacted. "
            (total.incomplete) " of " (total.visits()) " visits were incomplete, and are left out."
        }
    }
}

fn row(group: &Group<String>) -> (String, &Tally) {
    (group.name.clone(), &group.tally)
}

fn busiest<'a>(heading: &str, rows: impl ExactSizeIterator<Item = (String, &'a Tally)>) -> Markup {
    let count = rows.len();
    html! {
        (table(heading, rows.take(MOST_GROUPS)))
        @if count > MOST_GROUPS {
            p.note { "The busiest " (MOST_GROUPS) " of " (count) ". The CSV and the JSON have them all." }
        }
    }
}

/// A narrow screen has no room for the header, so each cell carries its own title.
fn table<'a>(heading: &str, rows: impl Iterator<Item = (String, &'a Tally)>) -> Markup {
    let cell = |title: &str, share: Share| {
        html! { td data-title=(title) { (share.percent()) " " small { (share.interval()) } } }
    };
    html! {
        (chart::legend())
        table {
            thead {
                tr {
                    th scope="col" { (heading) }
                    td {}
                    th scope="col" { "Readiness" }
                    @for outcome in Outcome::ALL { th scope="col" { (outcome.title()) } }
                    th scope="col" { "Visits" }
                }
            }
            @for (name, tally) in rows {
                tr {
                    th scope="row" { (name) }
                    td { (chart::bar(tally)) }
                    (cell("Readiness", tally.readiness()))
                    @for outcome in Outcome::ALL { (cell(outcome.title(), tally.share_of(outcome))) }
                    td data-title="Visits" { (tally.visits()) " " small { "(" (tally.incomplete) " incomplete)" } }
                }
            }
        }
    }
}
