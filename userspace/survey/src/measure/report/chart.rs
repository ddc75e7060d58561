//! The report's charts, as inline SVG. Each class name is an outcome, which the style sheet colours.

use maud::{Markup, html};

use super::{Survey, Tally};

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 200.0;
/// Room for the axis.
const LEFT: f64 = 44.0;

/// One bar, divided among the outcomes.
pub(super) fn bar(tally: &Tally) -> Markup {
    let mut left = 0.0;
    let parts = tally.shares().map(|(impact, share)| {
        let width = 100.0 * share.share.unwrap_or(0.0);
        left += width;
        (impact, round(left - width), round(width))
    });
    html! {
        svg.bar viewBox="0 0 100 1" preserveAspectRatio="none" aria-hidden="true" {
            @for (impact, x, width) in parts { rect class=(impact) x=(x) width=(width) height="1" {} }
        }
    }
}

/// Each outcome's share in each period, with its confidence interval.
pub(super) fn over_time(survey: &Survey) -> Markup {
    let Some((first, last)) = survey.periods.first().zip(survey.periods.last()) else {
        return html! {};
    };
    let place = |start: jiff::Timestamp| {
        (start.as_second() - first.name.as_second()) / survey.period_seconds
    };
    let step = (WIDTH - LEFT) / (place(last.name) + 1) as f64;
    let y = |share: f64| round(10.0 + HEIGHT * (1.0 - share));
    let points = |outcome: usize| {
        survey.periods.iter().filter_map(move |period| {
            let (_, share) = period.tally.shares()[outcome];
            // Set a little apart, so that equal shares do not hide each other.
            let x = LEFT
                + step * (place(period.name) as f64 + 0.5)
                + (outcome as f64 - 1.0) * (step / 6.0).min(6.0);
            let title = format!("{}: {share}", survey.label(period.name));
            Some((round(x), [share.share?, share.low?, share.high?].map(y), title))
        })
    };
    html! {
        svg.chart viewBox=(format!("0 0 {WIDTH} {}", HEIGHT + 36.0)) role="img"
            aria-label="Each outcome's share over time. The table below has the figures." {
            @for percent in [0, 25, 50, 75, 100] {
                @let y = y(f64::from(percent) / 100.0);
                line.grid x1=(LEFT) x2=(WIDTH) y1=(y) y2=(y) {}
                text x=(LEFT - 8.0) y=(y + 4.0) text-anchor="end" { (percent) "%" }
            }
            text x=(LEFT) y=(HEIGHT + 32.0) { (survey.label(first.name)) }
            text x=(WIDTH) y=(HEIGHT + 32.0) text-anchor="end" { (survey.label(last.name)) " UTC" }
            @for (outcome, (impact, _)) in survey.total.shares().into_iter().enumerate() {
                g class=(impact) {
                    polyline points=(String::from_iter(points(outcome).map(|(x, [y, ..], _)| format!("{x},{y} ")))) {}
                    @for (x, [y, low, high], title) in points(outcome) {
                        line x1=(x) x2=(x) y1=(low) y2=(high) {}
                        circle cx=(x) cy=(y) r="3" { title { (title) } }
                    }
                }
            }
        }
    }
}

fn round(coordinate: f64) -> f64 {
    (coordinate * 10.0).round() / 10.0
}
