//! The report as one page. The templates escape every value.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use rootsentry_sentinel::Impact;

use super::{Group, Report, Survey, Tally, chart};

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
                        "Made " (report.generated.strftime("%F %R")) " UTC. Shares are of complete visits, "
                        "with 95% confidence intervals."
                    }
                    @if report.rollovers.is_empty() { p { "There are no visits yet." } }
                    @for each in &report.rollovers { (survey(each)) }
                }
            }
        }
    }
}

fn title(impact: Impact) -> &'static str {
    match impact {
        Impact::NotImpacted => "Not impacted",
        Impact::Impacted => "Impacted",
        Impact::Indeterminate => "Indeterminate",
    }
}

fn survey(survey: &Survey) -> Markup {
    let total = &survey.total;
    let periods = survey.periods.iter().map(|period| (survey.label(period.name), &period.tally));
    html! {
        h2 { "From key " (survey.keys.current) " to key " (survey.keys.new) }
        dl.cards {
            @for (impact, share) in total.shares() {
                div class=(impact) {
                    dt { (title(impact)) }
                    dd { strong { (share.percent()) } (share.interval()) br; (share.count) " of " (total.complete()) }
                }
            }
            div {
                dt { "Incomplete" }
                dd { strong { (total.incomplete) } "of " (total.visits()) " visits" br; "left out of the shares" }
            }
        }
        h3 { "Over time" }
        (chart::over_time(survey))
        details { summary { "The figures" } (table("Period (UTC)", periods)) }
        h3 { "By resolver network" }
        (busiest("Network", &survey.networks))
        h3 { "By site" }
        (busiest("Site", &survey.origins))
    }
}

fn busiest(heading: &str, groups: &[Group<String>]) -> Markup {
    html! {
        (table(heading, groups.iter().take(MOST_GROUPS).map(|group| (group.name.clone(), &group.tally))))
        @if groups.len() > MOST_GROUPS {
            p.note { "The busiest " (MOST_GROUPS) " of " (groups.len()) ". The CSV and the JSON have them all." }
        }
    }
}

fn table<'a>(heading: &str, rows: impl Iterator<Item = (String, &'a Tally)>) -> Markup {
    html! {
        div.scrolls tabindex="0" {
            table {
                tr {
                    th scope="col" { (heading) }
                    td {}
                    @for (impact, _) in Tally::default().shares() { th scope="col" { (title(impact)) } }
                    th scope="col" { "Visits" }
                    th scope="col" { "Incomplete" }
                }
                @for (name, tally) in rows {
                    tr {
                        th scope="row" { (name) }
                        td { (chart::bar(tally)) }
                        @for (_, share) in tally.shares() { td { (share.percent()) " " small { (share.interval()) } } }
                        td { (tally.visits()) }
                        td { (tally.incomplete) }
                    }
                }
            }
        }
    }
}
