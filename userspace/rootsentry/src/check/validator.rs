//! Checks of the validators that run here.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rootsentry_anchors::AnchorSet;
use rootsentry_anchors::format::{self, text};

use super::host;
use super::report::{Grade, Report};
use crate::control::{Command, RecursorWord, Status, client};
use crate::settings::Settings;
use crate::validator::{
    Judgement, Observation, Place, Process, Reading, Sentinel, Watcher, answering,
    read_configuration,
};

/// Debian's start-up script turns this file into flags for dnsmasq.
const DEBIAN_ROOT_DS: &str = "/usr/share/dns/root.ds";

/// Lists one of each kind, and returns one that needs the filter.
pub(super) fn list(report: &mut Report) -> Option<Process> {
    let place = place(host::likely_interface().into_iter().collect(), 53);
    // Of several, the one that answers clients is the one that matters.
    let mut processes: Vec<_> = answering(&place).into_iter().chain(Process::all()).collect();
    let mut kinds = HashSet::new();
    processes.retain(|process| kinds.insert(process.kind.name));
    for process in &processes {
        describe(process, report);
        if has_sentinel(process) {
            let remark = format!(
                "{} has a sentinel of its own, so a filter before it would give no verdicts; \
                 `filter --cache` can still speed it up",
                process.kind.name
            );
            report.add("validator", Grade::Ok, remark);
        }
    }
    processes.into_iter().find(|process| !has_sentinel(process))
}

fn has_sentinel(process: &Process) -> bool {
    process.kind.has_sentinel
        && read_configuration(process).ok().is_none_or(|reading| reading.details.has_sentinel)
}

fn describe(process: &Process, report: &mut Report) {
    let remark = match &anchor_files(process)[..] {
        [] => "with no anchor file that can be found on this host".into(),
        files => format!("with its anchors in {}", super::paths(files, ", ")),
    };
    report.add("validator", Grade::Ok, format!("{process}, {remark}"));
}

fn place(interfaces: Vec<String>, port: u16) -> Place {
    // Without the capability, Docker's proxies still show where its published ports lead.
    let redirects = rootsentry_datapath::redirects().unwrap_or_default();
    Place { interfaces, port, redirects, reported: Vec::new() }
}

/// Looks at the validator behind a filter with these settings, as the daemon does.
pub(super) fn observe(settings: &Settings, reported: Vec<u16>, is_running: bool) -> Observation {
    let export = settings.export.as_ref().map(|export| export.path.as_path());
    let mut watcher = Watcher::default();
    watcher.is_filtering = is_running;
    watcher.look(&Place { reported, ..place(settings.interface.clone(), settings.port()) }, export)
}

/// The daemon's status once it has looked again, so that it repeats nothing that has been mended.
pub(super) fn fresh_status(settings: &Settings, observation: &Observation) -> Option<Status> {
    let word = observation.word_of_recursor();
    let recursor = word.map(|(pid, keys)| RecursorWord { pid, anchors: keys.anchors().into() });
    let status = client::ask(settings.control(), &Command::Verify { recursor }).ok()?;
    serde_json::from_value(status).ok()
}

/// Holds a filter with these settings against the validator behind it.
pub(super) fn examine(
    settings: &Settings,
    observation: &Observation,
    anchors: AnchorSet,
    report: &mut Report,
) {
    let export = settings.export.as_ref().map(|export| export.path.as_path());
    let exported = export.and_then(|path| format::read(path, Timestamp::now()).ok());
    let (reported, dialects) = (
        &exported.map_or(anchors, |it| settings.abilities().limit(it.into_iter().collect())),
        settings.dialects(),
    );
    observation.process().inspect(|process| describe(process, report));
    let Judgement { status, warnings } =
        Judgement::of(observation, Sentinel { reported, dialects, export, is_edited: false });
    for sentence in status.verified.iter().chain(&status.note_on_verdicts) {
        report.add("validator", Grade::Ok, sentence);
    }
    for server in status.other_servers {
        report.add(
            "validator",
            Grade::Ok,
            format!("another server, whose responses are left alone: {server}"),
        );
    }
    for sentence in status.unverified {
        report.add("validator", Grade::Warning, format!("cannot verify {sentence}"));
    }
    status.caution.inspect(|caution| report.add("validator", Grade::Warning, caution));
    warnings.iter().for_each(|warning| report.add("validator", Grade::Error, &warning.message));
}

/// The files of this host that hold its root anchors.
pub(super) fn anchor_files(process: &Process) -> Vec<PathBuf> {
    let Some(Reading { configuration, details, .. }) =
        read_configuration(process).ok().filter(|_| !process.is_contained)
    else {
        return Vec::new();
    };
    let mut files = configuration.anchor_files;
    let is_overridden = |path: &PathBuf| details.overridden.iter().any(|(file, _)| file == path);
    files.retain(|path| root_keys(path).is_some() && !is_overridden(path));
    // Unbound's own file is no anchor file, though it may have keys written in it.
    if files.is_empty() && process.kind.has_sentinel && !configuration.anchors.is_empty() {
        files.extend(configuration.sources.first().cloned());
    }
    let trusted: AnchorSet = configuration.anchors.into_iter().collect();
    let has_flags = process.arguments.iter().any(|argument| argument.starts_with("--trust-anchor"));
    let is_debians = |keys: AnchorSet| {
        keys.anchors().iter().all(|key| trusted.anchors().iter().any(|it| it.is_same_key(key)))
    };
    if has_flags && root_keys(Path::new(DEBIAN_ROOT_DS)).is_some_and(is_debians) {
        files.push(DEBIAN_ROOT_DS.into());
    }
    files
}

/// The file's own, if it has any, and not those of files that it includes.
fn root_keys(path: &Path) -> Option<AnchorSet> {
    let set: AnchorSet =
        format::parse(&text::read(path).ok()?, Timestamp::now()).ok()?.into_iter().collect();
    Some(set).filter(|set| set.root_tags().iter().next().is_some())
}
