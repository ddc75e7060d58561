//! The metrics that come from the same snapshot as `ctl status`.

use clap::ValueEnum;
use jiff::Timestamp;
use rootsentry_anchors::Summary;

use super::family::Family;
use crate::control::{Status, WarningKind};
use crate::output::word;

pub(super) fn families(status: &Status, anchors: &[Summary]) -> Vec<Family> {
    let now = Timestamp::now();
    let seconds = |from: Timestamp, to: Timestamp| to.duration_since(from).as_secs().max(0) as u64;
    let zone = |zone: &str| ("zone", zone.replace('\\', "\\\\").replace('"', "\\\""));
    let key = |anchor: &Summary| {
        vec![
            zone(&anchor.zone),
            ("key_tag", anchor.key_tag.to_string()),
            ("algorithm", anchor.algorithm.to_string()),
            ("state", word(anchor.state)),
        ]
    };
    let mut anchors: Vec<&Summary> = anchors.iter().collect();
    // Two keys with one tag and one state would make the same series twice.
    anchors.dedup_by_key(|anchor| key(anchor));

    let info = vec![
        ("release", status.release.clone()),
        ("role", word(status.role)),
        ("datapath", word(status.datapath)),
    ];
    let trusted = anchors.iter().map(|anchor| (key(anchor), anchor.trusted.into()));
    let held = anchors
        .iter()
        .filter_map(|anchor| Some((key(anchor), seconds(now, anchor.hold_down_until?))));
    let refreshed = status.tracking.iter().map(|tracking| {
        (
            vec![zone(&tracking.zone)],
            tracking.last_success.map_or(status.uptime_seconds, |at| seconds(at, now)),
        )
    });
    let warnings = WarningKind::value_variants().iter().map(|&kind| {
        (
            vec![("kind", word(kind))],
            status.warnings.iter().filter(|warning| warning.kind == kind).count() as u64,
        )
    });
    let packets = status.counters.iter().flat_map(|(path, reasons)| {
        let seen = reasons.iter().filter(|(_, count)| **count > 0);
        seen.map(|(reason, count)| {
            (vec![("path", path.clone()), ("reason", reason.clone())], *count)
        })
    });
    let verdicts =
        [("is", "original"), ("is", "servfail"), ("not", "original"), ("not", "servfail")].map(
            |(sense, outcome)| {
                let count = status
                    .counters
                    .values()
                    .filter_map(|reasons| reasons.get(&format!("{sense}_ta_{outcome}")))
                    .sum();
                (vec![("label", format!("{sense}-ta")), ("outcome", outcome.into())], count)
            },
        );
    let by_role = |value| [(vec![("role", word(status.role))], value)];
    vec![
        Family::gauge("build_info", "The release, the role and the data path", [(info, 1)]),
        Family::gauge("anchor_trusted", "Whether each key is trusted, with its state", trusted),
        Family::gauge("anchor_hold_down_remaining_seconds", "Time left in a hold-down", held),
        Family::gauge(
            "refresh_age_seconds",
            "Time since the last good refresh, or since the start",
            refreshed,
        ),
        Family::gauge("warnings", "Warnings in force, by kind", warnings),
        Family::counter(
            "log_lines_suppressed",
            "Log lines that the rate limit dropped",
            by_role(status.log_lines_suppressed),
        ),
        Family::counter("verdicts", "Sentinel verdicts", verdicts),
        Family::counter("packets", "Packets by path and reason", packets),
        Family::gauge("cache_bytes", "Memory in the caches", by_role(status.cache_bytes as u64)),
    ]
}
