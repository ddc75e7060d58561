//! The figures that are drawn from a run, and the goals that they are held to.

use std::time::Duration;

use rootsentry_lab::Peer;
use serde::Serialize;

use super::Run;
use super::schedule::Query;
use super::stub::{TIMEOUT, Verdict};
use crate::contender::Contender;
use crate::report::Goal;

#[derive(Serialize)]
pub(crate) struct Scores {
    seed: u64,
    queries: usize,
    /// The share of the queries whose zone has a server that is not dead.
    answerable: f64,
    contenders: Vec<Score>,
}

/// Shares are of all the queries, those for dead zones included.
#[derive(Serialize)]
struct Score {
    contender: &'static str,
    right_within_1_s: f64,
    right_within_5_s: f64,
    wrong: usize,
    upstream_queries: usize,
    /// For each right answer within five seconds.
    upstream_queries_an_answer: f64,
}

impl Score {
    fn of(run: &Run) -> Self {
        let replies = || run.replies.iter().flatten();
        let right_within = |limit| {
            replies()
                .filter(|reply| reply.verdict == Verdict::Right && reply.after <= limit)
                .count() as f64
        };
        let queries = run.replies.len() as f64;
        Self {
            contender: run.contender.name(),
            right_within_1_s: right_within(Duration::from_secs(1)) / queries,
            right_within_5_s: right_within(TIMEOUT) / queries,
            wrong: replies().filter(|reply| reply.verdict == Verdict::Wrong).count(),
            upstream_queries: run.exchanges.len(),
            upstream_queries_an_answer: run.exchanges.len() as f64 / right_within(TIMEOUT),
        }
    }
}

impl Scores {
    pub(crate) const HEADER: [&str; 5] =
        ["Rough network", "Right in 1 s, %", "Right in 5 s, %", "Wrong", "Upstream/answer"];

    pub(super) fn of(seed: u64, schedule: &[Query<'_>], runs: &[Run]) -> Self {
        let answerable = schedule.iter().filter(|query| !query.domain.is_dead()).count();
        Self {
            seed,
            queries: schedule.len(),
            answerable: answerable as f64 / schedule.len() as f64,
            contenders: runs.iter().map(Score::of).collect(),
        }
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = [String; 5]> {
        self.contenders.iter().map(|score| {
            [
                score.contender.into(),
                format!("{:.2}", score.right_within_1_s * 100.0),
                format!("{:.2}", score.right_within_5_s * 100.0),
                score.wrong.to_string(),
                format!("{:.2}", score.upstream_queries_an_answer),
            ]
        })
    }

    pub(super) fn goals(&self) -> Vec<Goal> {
        let upstream = |each| self.figure(each, |score| score.upstream_queries_an_answer);
        vec![
            Goal::none("Rough network: queries that can be answered, %", self.answerable * 100.0),
            Goal::at_least(
                "Rough network: right in 1 s, points above the best peer",
                self.lead(|score| score.right_within_1_s),
                0.0,
            ),
            Goal::at_least(
                "Rough network: right in 5 s, points above the best peer",
                self.lead(|score| score.right_within_5_s),
                0.0,
            ),
            Goal::at_most(
                "Rough network: upstream queries an answer / Unbound's",
                upstream(Contender::Sockets) / upstream(Contender::Peer(Peer::Unbound)),
                1.2,
            ),
            Goal::at_most(
                "Rough network: our wrong answers",
                self.figure(Contender::Sockets, |score| score.wrong as f64),
                0.0,
            ),
        ]
    }

    /// Our share less the best peer's, in percentage points.
    fn lead(&self, share: fn(&Score) -> f64) -> f64 {
        let peers = Contender::PEERS.map(|peer| self.figure(peer, share));
        let best = peers.into_iter().fold(f64::NAN, f64::max);
        (self.figure(Contender::Sockets, share) - best) * 100.0
    }

    /// Not a number if the contender was left out.
    fn figure(&self, contender: Contender, figure: fn(&Score) -> f64) -> f64 {
        let score = self.contenders.iter().find(|score| score.contender == contender.name());
        score.map_or(f64::NAN, figure)
    }
}
