//! The probe's findings, for people and for programs.

use std::collections::BTreeMap;

use anyhow::Result;
use rootsentry_survey::probe::{Finding, Probe, SetFinding};
use rootsentry_survey::root::RootView;
use serde_json::{Value, json, to_value};

use crate::output::{list, table, word};

const MAX_NAMED_NODES: usize = 5;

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
        let classes = finding.keys.iter().map(|key| {
            [word(key.key_tag), word(key.class), "".into(), nodes_cell(finding, Some(key.key_tag))]
        });
        let error = finding
            .error
            .iter()
            .map(|problem| ["".into(), "".into(), word(problem.kind), nodes_cell(finding, None)]);
        classes.chain(error).map(|[tag, class, error, nodes]| {
            [finding.resolver(), tag, class, error, triplet.clone(), outcome.clone(), nodes]
        })
    });
    rootsentry_survey::csv::write(
        ["address", "key_tag", "class", "error", "triplet", "outcome", "nodes"],
        rows,
    )
}

/// Such as `ams=Vnew fra=Vold`. A name cannot fake a separator, be it ours or a spreadsheet's.
fn nodes_cell(finding: &Finding, tag: Option<u16>) -> String {
    let escape = |c: char| match c {
        ' ' | '=' | ';' | ',' | '"' => format!("\\x{:02x}", u32::from(c)),
        _ => c.into(),
    };
    let entries = finding.nodes.iter().filter_map(|node| {
        let name = String::from_iter(node.id.as_ref()?.chars().map(escape));
        let key = node.keys.iter().rfind(|key| tag.is_none_or(|tag| tag == key.key_tag));
        Some(name + &key.map(|key| format!("={}", word(key.class))).unwrap_or_default())
    });
    Vec::from_iter(entries).join(" ")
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
        [finding.resolver(), result, finding.advice.clone() + &unmentioned_nodes(finding)]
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

/// A sentence with the nodes' names, unless the advice has one of them.
fn unmentioned_nodes(finding: &Finding) -> String {
    let ids = finding.nodes.iter().filter_map(|node| node.id.as_ref());
    let names = Vec::from_iter(ids.map(|id| format!("`{id}`")));
    match names.as_slice() {
        [] => String::new(),
        _ if names.iter().any(|name| finding.advice.contains(name)) => String::new(),
        [name] => format!(" Node: {name}."),
        _ if names.len() <= MAX_NAMED_NODES => format!(" Nodes: {}.", list(names)),
        _ => format!(" It has {} nodes, which --json lists.", names.len()),
    }
}
