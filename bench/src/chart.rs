//! Draws the peak rates as an SVG bar chart.

use crate::contender::Contender;
use crate::report::{Pace, Report};
use crate::workload::Workload;

const WORKLOADS: [Workload; 6] = [
    Workload::Lifelike,
    Workload::ColdUnsigned,
    Workload::ColdSigned,
    Workload::ManyClients,
    Workload::Ordinary,
    Workload::Sentinel,
];
const ROW: usize = 21;
const LEFT: f64 = 200.0;
const LONGEST_BAR: f64 = 470.0;

/// `None` if the report has nothing of the resolver.
pub(crate) fn draw(report: &Report) -> Option<String> {
    let is_ours = |each: &Contender| !Contender::PEERS.contains(each);
    let order = [&Contender::OURS[..], &[Contender::Vouched], &Contender::PEERS].concat();
    let (mut body, mut y) = (String::new(), 44);
    for workload in WORKLOADS {
        // The authority can hold the rate of cold names down, so they are shown by their cost.
        let is_cold = matches!(workload, Workload::ColdUnsigned | Workload::ColdSigned);
        let rate = |each| match is_cold {
            true => 1e6 / report.median(each, (workload, Pace::Peak), |turn| turn.task_us_a_reply),
            false => report.peak(each, workload),
        };
        let mut bars: Vec<(Contender, f64)> =
            order.iter().map(|&each| (each, rate(each))).collect();
        bars.retain(|(_, rate)| !rate.is_nan());
        bars.sort_by(|a, b| b.1.total_cmp(&a.1));
        if !bars.iter().any(|(contender, _)| is_ours(contender)) {
            continue;
        }
        y += ROW + 10;
        let (title, note) = (workload.title(), if is_cold { ", a second of CPU" } else { "" });
        body += &format!("<text x=\"16\" y=\"{y}\" font-weight=\"600\">{title}{note}</text>\n");
        for (contender, rate) in &bars {
            y += ROW;
            let (width, name) = (rate / bars[0].1 * LONGEST_BAR, contender.name());
            let digits = usize::from(*rate < 100_000.0);
            let colour = if is_ours(contender) { "#0b6e8a" } else { "#a9b1ba" };
            body += &format!(
                "<text x=\"{}\" y=\"{y}\" text-anchor=\"end\">{name}</text>\
                 <rect x=\"{LEFT}\" y=\"{}\" width=\"{width:.1}\" height=\"15\" rx=\"2\" fill=\"{colour}\"/>\
                 <text x=\"{:.1}\" y=\"{y}\">{:.digits$}</text>\n",
                LEFT - 8.0,
                y - 12,
                LEFT + width + 6.0,
                rate / 1000.0
            );
        }
    }
    let (height, machine) = (y + 16, report.machine.replace(['<', '&'], ""));
    (!body.is_empty()).then(|| {
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"720\" height=\"{height}\" role=\"img\" \
             font-family=\"system-ui, sans-serif\" font-size=\"13\" fill=\"#1c2430\">\n\
             <title>Replies a second on one core</title>\n<rect width=\"100%\" height=\"100%\" rx=\"6\" fill=\"#fff\"/>\n\
             <text x=\"16\" y=\"26\" font-size=\"16\" font-weight=\"600\">Thousands of replies a second, on one core</text>\n\
             <text x=\"16\" y=\"45\" fill=\"#58616d\">{machine}, over veth. Each group has its own scale.</text>\n{body}</svg>\n"
        )
    })
}
