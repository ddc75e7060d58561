//! Draws the peak rates as an SVG bar chart.

use crate::contender::Contender;
use crate::report::Report;
use crate::workload::Workload;

const ROW: usize = 21;
const LEFT: f64 = 200.0;
const LONGEST_BAR: f64 = 470.0;

/// `None` if the report has nothing of the resolver.
pub(crate) fn draw(report: &Report) -> Option<String> {
    let order =
        [&[Contender::KernelCache, Contender::Workers, Contender::Sockets][..], &Contender::PEERS]
            .concat();
    let (mut body, mut y) = (String::new(), 44);
    for workload in [Workload::Sentinel, Workload::Ordinary, Workload::Zipf, Workload::AllNew] {
        let mut bars: Vec<(Contender, f64)> =
            order.iter().map(|&each| (each, report.peak(each, workload))).collect();
        bars.retain(|(_, rate)| !rate.is_nan());
        bars.sort_by(|a, b| b.1.total_cmp(&a.1));
        if !bars.iter().any(|(contender, _)| Contender::OURS.contains(contender)) {
            continue;
        }
        y += ROW + 10;
        body +=
            &format!("<text x=\"16\" y=\"{y}\" font-weight=\"600\">{}</text>\n", workload.title());
        for (contender, rate) in &bars {
            y += ROW;
            let (width, name) = (rate / bars[0].1 * LONGEST_BAR, contender.name());
            let colour = if Contender::OURS.contains(contender) { "#0b6e8a" } else { "#a9b1ba" };
            body += &format!(
                "<text x=\"{}\" y=\"{y}\" text-anchor=\"end\">{name}</text>\
                 <rect x=\"{LEFT}\" y=\"{}\" width=\"{width:.1}\" height=\"15\" rx=\"2\" fill=\"{colour}\"/>\
                 <text x=\"{:.1}\" y=\"{y}\">{:.0}</text>\n",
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
