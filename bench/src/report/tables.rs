//! Prints the results as tables.

use std::fmt;

use comfy_table::{Table, presets};

use super::{Goal, Pace, Report, Sample, Series, latency, median};
use crate::programs::Cost;
use crate::rough::Scores;

impl Series {
    fn row(&self) -> [String; 13] {
        let figure = |figure: fn(&Sample) -> f64, digits| {
            cell(median(self.samples.iter().map(figure)), digits)
        };
        [
            self.workload.title().into(),
            self.contender.into(),
            match self.pace {
                Pace::Peak => "closed loop".into(),
                Pace::Equal | Pace::Overload => figure(|sample| sample.queries_a_second, 0),
            },
            figure(|sample| sample.replies_a_second, 0),
            figure(|sample| sample.loss * 100.0, 2),
            self.samples.iter().map(|sample| sample.wrong).sum::<u64>().to_string(),
            cell(latency(&self.samples, |sample| sample.p50_us), 0),
            cell(latency(&self.samples, |sample| sample.p99_us), 0),
            figure(|sample| sample.p99_us, 0),
            figure(|sample| sample.cpu_us_a_reply, 2),
            figure(|sample| sample.task_us_a_reply, 2),
            figure(|sample| sample.fetches_a_reply, 2),
            figure(|sample| sample.memory_mib, 0),
        ]
    }
}

fn cell(value: f64, digits: usize) -> String {
    if value.is_nan() { "-".into() } else { format!("{value:.digits$}") }
}

fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let mut table = Table::new();
    table.load_preset(presets::ASCII_MARKDOWN).set_header(header).add_rows(rows);
    if table.is_empty() { Ok(()) } else { writeln!(f, "\n{table}") }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{}\n{}", self.machine, self.peers.join(", "))?;
        let cost =
            |cost: &Cost| [cost.program.into(), cost.packet.into(), cost.nanoseconds.to_string()];
        table(f, ["Program", "Packet", "ns"], self.programs.iter().map(cost))?;
        let header = [
            "Workload",
            "Server",
            "Offered/s",
            "Replies/s",
            "Loss %",
            "Wrong",
            "p50 µs",
            "p99 µs",
            "Median p99",
            "Core µs",
            "Task µs",
            "Fetches",
            "MiB",
        ];
        table(f, header, self.series.iter().map(Series::row))?;
        table(f, Scores::HEADER, self.rough.iter().flat_map(Scores::rows))?;
        let goal = |goal: &Goal| {
            let met = if goal.met { "yes" } else { "NO" };
            [goal.name.clone(), format!("{:.2}", goal.measured), goal.goal.clone(), met.into()]
        };
        let measured = self.goals.iter().filter(|goal| !goal.measured.is_nan());
        table(f, ["Figure", "Measured", "Goal", "Met"], measured.map(goal))
    }
}
