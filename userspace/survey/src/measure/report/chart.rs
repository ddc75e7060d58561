//! The report's charts. Each class name is an outcome, which the style sheet colours. Places are
//! percentages, so a chart takes any width while its text keeps its size.

use jiff::Timestamp;
use maud::{Markup, html};

use super::tally::Outcome;
use super::{Share, Survey, Tally};

/// The heights that an axis may span, in percent. Half of each is a round number too.
const SPANS: [f64; 9] = [1.0, 2.0, 4.0, 10.0, 20.0, 40.0, 60.0, 80.0, 100.0];
/// A share of fewer visits than this is too rough to set the scale by.
const ENOUGH_VISITS: u64 = 30;
/// With more periods than this, their dots would run together on a phone.
const MOST_LARGE_DOTS: usize = 45;

/// What each colour of a [`bar`] means.
pub(super) fn legend() -> Markup {
    html! {
        ul.legend {
            @for outcome in Outcome::ALL { li { (swatch(outcome.class())) (outcome.title()) } }
        }
    }
}

fn swatch(class: &str) -> Markup {
    html! { span class={ "swatch " (class) } {} }
}

/// One bar, divided among the outcomes. The style sheet keeps the smallest part visible.
pub(super) fn bar(tally: &Tally) -> Markup {
    html! {
        div.bar aria-hidden="true" {
            @for outcome in Outcome::ALL {
                @let share = tally.share_of(outcome);
                @if share.count > 0 {
                    span class=(outcome.class()) style={ "flex-grow:" (share.count) }
                        title={ (outcome.title()) ": " (share) } {}
                }
            }
        }
    }
}

/// A chart for readiness and one for each outcome. On one scale, a 1% share would be a flat line.
pub(super) fn over_time(survey: &Survey) -> Markup {
    html! {
        p.note {
            "A dot is one period's share, and the line through it is the 95% interval. Each chart "
            "has its own scale; a ring marks a period of few visits that lies outside it."
        }
        div.charts {
            (chart(survey, "readiness", "Readiness, of those with a clear signal",
                |tally| (tally.readiness(), tally.clear_signal())))
            @for outcome in Outcome::ALL {
                (chart(survey, outcome.class(), outcome.title(),
                    |tally| (tally.share_of(outcome), tally.complete())))
            }
        }
    }
}

/// One period's share and interval, in percent.
struct Point {
    x: f64,
    share: f64,
    low: f64,
    high: f64,
    visits: u64,
    title: String,
}

/// It starts at 0%, or ends at 100% if every share is near that.
#[derive(Debug, PartialEq)]
struct Axis {
    bottom: f64,
    span: f64,
}

impl Axis {
    fn holding(points: &[Point]) -> Self {
        let has_enough = points.iter().any(|point| point.visits >= ENOUGH_VISITS);
        let points = || points.iter().filter(|point| !has_enough || point.visits >= ENOUGH_VISITS);
        let span = |reach: f64| SPANS.into_iter().find(|&span| span >= reach).unwrap_or(100.0);
        let up = span(points().map(|point| point.high).fold(0.0, f64::max));
        let down = span(points().map(|point| 100.0 - point.low).fold(0.0, f64::max));
        if down < 50.0 {
            Self { bottom: 100.0 - down, span: down }
        } else {
            Self { bottom: 0.0, span: up }
        }
    }

    fn holds(&self, percent: f64) -> bool {
        (self.bottom..=self.bottom + self.span).contains(&percent)
    }

    /// In percent of the chart's height, from its top.
    fn y(&self, percent: f64) -> f64 {
        round((100.0 - 100.0 * (percent - self.bottom) / self.span).clamp(0.0, 100.0))
    }
}

/// `measure` gives a share, and the number of visits that it is a share of.
fn chart(
    survey: &Survey,
    class: &str,
    title: &str,
    measure: impl Fn(&Tally) -> (Share, u64),
) -> Markup {
    let Some((first, last)) = survey.periods.first().zip(survey.periods.last()) else {
        return html! {};
    };
    let place = |start: Timestamp| {
        ((start.as_second() - first.name.as_second()) / survey.period_seconds) as f64
    };
    let points = Vec::from_iter(survey.periods.iter().filter_map(|period| {
        let (share, visits) = measure(&period.tally);
        Some(Point {
            x: round(100.0 * (place(period.name) + 0.5) / (place(last.name) + 1.0)),
            share: 100.0 * share.share?,
            low: 100.0 * share.low?,
            high: 100.0 * share.high?,
            visits,
            title: format!("{}: {share}", survey.label(period.name)),
        })
    }));
    let axis = Axis::holding(&points);
    let radius = if points.len() > MOST_LARGE_DOTS { 1.5 } else { 3.0 };
    let corners = points.iter().filter(|point| axis.holds(point.share));
    let corners = corners.map(|point| format!("{},{} ", point.x, axis.y(point.share)));
    html! {
        figure class=(class) {
            figcaption { (swatch(class)) (title) }
            @if points.is_empty() { p.note { "No visit has given such a result." } } @else {
                svg.chart role="img" aria-label={ (title) ", over time. The table below has the figures." } {
                    @for tick in [0.0, 0.5, 1.0].map(|part| axis.bottom + part * axis.span) {
                        line.grid x1="0" x2="100%" y1={ (axis.y(tick)) "%" } y2={ (axis.y(tick)) "%" } {}
                        text x="-6" y={ (axis.y(tick)) "%" } dy="4" text-anchor="end" { (tick) "%" }
                    }
                    text y="100%" dy="20" { (survey.label(first.name)) }
                    text x="100%" y="100%" dy="20" text-anchor="end" { (survey.label(last.name)) " UTC" }
                    svg viewBox="0 0 100 100" preserveAspectRatio="none" {
                        polyline points=(String::from_iter(corners)) {}
                    }
                    @for point in &points {
                        @let x = format!("{}%", point.x);
                        line.interval x1=(x) x2=(x) y1={ (axis.y(point.low)) "%" } y2={ (axis.y(point.high)) "%" } {}
                        circle.outside[!axis.holds(point.share)] cx=(x) cy={ (axis.y(point.share)) "%" } r=(radius) {
                            title { (point.title) }
                        }
                    }
                }
            }
        }
    }
}

fn round(coordinate: f64) -> f64 {
    (coordinate * 100.0).round() / 100.0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(share: f64, visits: u64) -> Point {
        Point { x: 0.0, share, low: share - 0.2, high: share + 0.2, visits, title: String::new() }
    }

    #[test]
    fn one_percent_takes_half_of_a_chart_whatever_a_stray_visit_says() {
        let low = Axis::holding(&[point(1.0, 5000), point(50.0, 2)]);
        assert_eq!((low.y(1.0), low.holds(50.0)), (50.0, false));
        assert_eq!(Axis::holding(&[point(99.0, 5000)]), Axis { bottom: 98.0, span: 2.0 });
        assert!(Axis::holding(&[point(50.0, 2)]).holds(50.0));
    }
}
