//! The probe's findings, for people and for programs.

use std::collections::BTreeMap;

use anyhow::Result;
use rootsentry_survey::probe::{Finding, Probe, SetFinding};
use rootsentry_survey::root::RootView;
use serde_json::{Value, json, to_value};

use crate::output::{list, table, word};

pub(super) fn json(
    probe: &Probe,
    root: &RootView,
    notes: &[String],
    findings: &[Finding],
    set: Option<&SetFinding>,
) -> Result<String> {
    let mut report = json!({
        "version": 1,
        "zone": probe.zone.to_ascii(),
        "root": root,
        "notes": notes,
        "resolvers": findings,
    });
    if let (Some(report), Value::Object(set)) = (report.as_object_mut(), to_value(set)?) {
        report.extend(set);
    }
    Ok(serde_json::to_string_pretty(&report)?)
}

pub(super) fn csv(findings: &[Finding], set: Option<&SetFinding>) -> Result<String> {
    let triplet = set.and_then(|set| set.triplet.clone()).unwrap_or_default();
    let outcome = set.and_then(|set| set.outcome).map(word).unwrap_or_default();
    let rows = findings.iter().flat_map(|finding| {
        let classes =
            finding.keys.iter().map(|key| [word(key.key_tag), word(key.class), "".into()]);
        let error = finding.error.iter().map(|problem| ["".into(), "".into(), word(problem.kind)]);
        classes.chain(error).map(|[tag, class, error]| {
            [finding.address.to_string(), tag, class, error, triplet.clone(), outcome.clone()]
        })
    });
    rootsentry_survey::csv::write(
        ["address", "key_tag", "class", "error", "triplet", "outcome"],
        rows,
    )
}

pub(super) fn for_people(
    notes: &[String],
    findings: &[Finding],
    set: Option<&SetFinding>,
) -> String {
    let result = |finding: &Finding| match &finding.error {
        Some(problem) => word(problem.kind),
        None => word(finding.class),
    };
    let row = |finding: &Finding| {
        let result = match finding.keys.as_slice() {
            [] | [_] => result(finding),
            keys => list(keys.iter().map(|key| format!("{} for {}", key.class, key.key_tag))),
        };
        [finding.address.to_string(), result, finding.advice.clone()]
    };
    let mut text = table(["RESOLVER", "RESULT", "MEANING"], findings.iter().map(row));
    if !notes.is_empty() {
        text = format!("{}\n\n{text}", notes.join("\n"));
    }
    if let Some(set) = set {
        let verdict = set.triplet.as_ref().zip(set.outcome);
        let verdict = verdict.map(|(triplet, outcome)| format!("{triplet}: {outcome}. "));
        text += &format!("\n\n{}{}", verdict.unwrap_or_default(), set.advice);
    } else if findings.len() > 1 {
        let mut counts = BTreeMap::<String, usize>::new();
        findings.iter().for_each(|finding| *counts.entry(result(finding)).or_default() += 1);
        let counts = list(counts.iter().map(|(result, count)| format!("{count} {result}")));
        text += &format!("\n\n{} resolvers: {counts}.", findings.len());
    }
    text
}
