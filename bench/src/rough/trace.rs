//! Lists every query of a run, to show where a contender's time and traffic went.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::Run;
use super::schedule::Query;

/// One JSON object a line. Times are in seconds, from when the client began.
pub(super) fn lines(schedule: &[Query<'_>], runs: &[Run], start: Instant) -> String {
    let events = runs.iter().flat_map(|run| from_client(schedule, run).chain(upstream(run, start)));
    events.map(|event| format!("{event}\n")).collect()
}

fn from_client(schedule: &[Query<'_>], run: &Run) -> impl Iterator<Item = Value> {
    schedule.iter().zip(&run.replies).map(|(query, reply)| {
        json!({
            "contender": run.contender.name(),
            "sent": query.due.as_secs_f64(),
            "name": query.name(),
            "zone_is_dead": query.domain.is_dead(),
            "verdict": reply.map(|reply| format!("{:?}", reply.verdict)),
            "reply_after": reply.map(|reply| reply.after.as_secs_f64()),
        })
    })
}

fn upstream(run: &Run, start: Instant) -> impl Iterator<Item = Value> {
    run.exchanges.iter().map(move |exchange| {
        json!({
            "contender": run.contender.name(),
            "sent": exchange.sent.saturating_duration_since(start).as_secs_f64(),
            "question": exchange.question,
            "server": exchange.server.name,
            "health": format!("{:?}", exchange.server.health),
            "transport": format!("{:?}", exchange.transport),
            "reply_after": exchange.delay.as_ref().map(Duration::as_secs_f64),
        })
    })
}
