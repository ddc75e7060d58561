//! Checks of the validators that run here.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rootsentry_anchors::AnchorSet;
use rootsentry_anchors::format::{self, text};

use super::host;
use super::report::{Grade, Report};
use crate::settings::Settings;
use crate::validator::{
    Judgement, Place, Process, Sentinel, Watcher, answering, read_configuration,
};

/// Debian's start-up script turns this file into flags for dnsmasq.
const DEBIAN_ROOT_DS: &str = "/usr/share/dns/root.ds";

/// Lists one of each kind, and returns one that the filter could serve.
pub(super) fn list(report: &mut Report) -> Option<Process> {
    let place = place(host::likely_interface().into_iter().collect(), 53);
    // Of several, the one that answers clients is the one that matters.
    let mut processes: Vec<_> = answering(&place).into_iter().chain(Process::all()).collect();
    let mut kinds = HashSet::new();
    processes.retain(|process| kinds.insert(process.kind.name));
    processes.iter().for_each(|process| describe(process, report));
    processes.into_iter().find(|process| process.kind.product.is_some())
}

fn describe(process: &Process, report: &mut Report) {
    let remark = match &anchor_files(process)[..] {
        _ if process.kind.product.is_none() => {
            "which has a sentinel of its own and needs no filter".into()
        }
        [] => "with no anchor file that can be found on this host".into(),
        files => format!("with its anchors in {}", super::paths(files, ", ")),
    };
    report.add("validator", Grade::Ok, format!("{process}, {remark}"));
}

fn place(interfaces: Vec<String>, port: u16) -> Place {
    // Without the capability, Docker's proxies still show where its published ports lead.
    Place { interfaces, port, redirects: rootsentry_datapath::redirects().unwrap_or_default() }
}

/// Holds a filter with these settings against the validator behind it, as the daemon does.
pub(super) fn examine(settings: &Settings, anchors: AnchorSet, report: &mut Report) {
    let export = settings.export.as_ref().map(|export| export.path.as_path());
    let exported = export.and_then(|path| format::read(path, Timestamp::now()).ok());
    let reported = &exported.map_or(anchors, AnchorSet::from_iter);
    let observation =
        Watcher::default().look(&place(settings.interface.clone(), settings.port()), export);
    observation.process().inspect(|process| describe(process, report));
    let Judgement { status, warnings } =
        Judgement::of(&observation, Sentinel { reported, export, is_edited: false });
    status.verified.iter().for_each(|sentence| report.add("validator", Grade::Ok, sentence));
    for sentence in status.unverified {
        report.add("validator", Grade::Warning, format!("cannot verify {sentence}"));
    }
    warnings.iter().for_each(|warning| report.add("validator", Grade::Error, &warning.message));
}

/// The files of this host that hold its root anchors.
pub(super) fn anchor_files(process: &Process) -> Vec<PathBuf> {
    let Some((configuration, _)) =
        read_configuration(process).ok().filter(|_| !process.is_contained)
    else {
        return Vec::new();
    };
    let mut files = configuration.anchor_files;
    files.retain(|path| root_keys(path).is_some());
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
