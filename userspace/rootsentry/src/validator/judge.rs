//! Holds what the sentinel reports against what is known of the validator. Pure.

use std::path::Path;

use rootsentry_anchors::configuration::Validation;
use rootsentry_anchors::{Anchor, AnchorSet};
use rootsentry_sentinel::Dialects;

use super::difference::{difference, difference_of_tags};
use super::query::Outcome;
use super::{Evidence, ExportUse, Facts, Keys, Observation, OwnSentinel, beside_own_sentinel};
use crate::control::{ValidatorStatus, Warning, WarningKind};
use crate::output::list;

/// The filter's side.
#[derive(Clone, Copy)]
pub(crate) struct Sentinel<'a> {
    pub(crate) reported: &'a AnchorSet,
    /// As configured.
    pub(crate) dialects: Dialects,
    pub(crate) export: Option<&'a Path>,
    /// Whether `ctl anchors` has changed what is reported, and not the validator.
    pub(crate) is_edited: bool,
}

#[derive(Default)]
pub(crate) struct Judgement {
    pub(crate) status: ValidatorStatus,
    /// The ways in which the sentinel would lie.
    pub(crate) warnings: Vec<Warning>,
}

impl Judgement {
    pub(crate) fn of(observation: &Observation, sentinel: Sentinel<'_>) -> Self {
        let mut this = Self::weigh(observation, sentinel);
        this.status.caution.take_if(|_| sentinel.dialects == Dialects::NONE);
        this
    }

    fn weigh(observation: &Observation, sentinel: Sentinel<'_>) -> Self {
        let mut this = Self::default();
        let Some((server, facts)) = &observation.server else {
            let port = observation.port;
            let others = observation.division.iter().flat_map(|division| &division.others);
            this.status.other_servers = others.cloned().collect();
            this.doubt(match this.status.other_servers[..] {
                [] => format!("anything: no server answers on port {port}, here or in a container"),
                _ => format!("anything: the validator no longer answers on port {port}"),
            });
            this.status.caution = Some(format!(
                "no validator is found on port {port}, so nothing shows that the sentinel is true; \
                 start it, or correct `interface` and `port`"
            ));
            return this;
        };
        let name = match &server.process {
            Ok(process) => process.kind.name.into(),
            Err(_) => format!("the server at {}", server.address),
        };
        this.status.process = server.process.as_ref().ok().map(ToString::to_string);
        this.status.trusted_tags = match &facts.keys {
            Keys::Tags(tags) => Some(tags.clone()),
            _ => observation.keys().map(|keys| keys.root_tags().iter().collect()),
        };
        this.judge_validation(&name, facts);
        let has_verdicts = this.judge_own_sentinel(&name, facts, sentinel.dialects);
        if !has_verdicts && sentinel.export.is_none() {
            // Our keys decide nothing, so they need not be the validator's.
            let theirs = this.status.trusted_tags.clone().map(|it| tags(it.into_iter()));
            this.status.verified.extend(theirs.map(|it| format!("{name} trusts root keys {it}")));
        } else if this.status.validates != Some(false) || observation.keys().is_some() {
            this.judge_keys(&name, facts, sentinel);
        }
        if has_verdicts && this.warnings.is_empty() {
            this.status.caution = caution(&name, facts, sentinel);
        }
        if let Some(export) = sentinel.export {
            this.judge_export(&name, facts, export);
        }
        if let Some(path) =
            facts.changed.as_ref().filter(|_| matches!(facts.keys, Keys::Configured(_)))
        {
            this.doubt(format!(
                "that {name} runs by {}, which has changed since it started; restart it",
                path.display()
            ));
        }
        if server.has_rival {
            this.doubt(format!(
                "another process that shares {name}'s address, and whose responses get verdicts too; \
                 give it an address of its own"
            ));
        }
        if let Some(division) = &observation.division {
            this.status.other_servers.clone_from(&division.others);
            if division.has_twin && has_verdicts {
                this.warnings.push(WarningKind::DiffersFromValidator.saying(format!(
                    "the firewall leads one address to {name} and to another container beside it, whose \
                     responses get verdicts by the same keys; publish each on an address of its own"
                )));
            }
        }
        this
    }

    fn judge_validation(&mut self, name: &str, facts: &Facts) {
        let lacking = match (&facts.validation, &facts.query) {
            (Some(Validation::Lacking { setting, remedy }), _) => Some(format!(
                "{name} runs with {setting}, and so the sentinel would mislead its clients; {remedy}, and restart it"
            )),
            (_, Outcome::DoesNotValidate) => Some(format!(
                "{name} gives the root's keys without AD, so it does not validate; switch its DNSSEC \
                 validation on, give it a root anchor, and remove any negative anchor for the root"
            )),
            _ => None,
        };
        if let Some(problem) = lacking {
            self.status.validates = Some(false);
            return self.warnings.push(WarningKind::ValidatorNotValidating.saying(problem));
        }
        if let Outcome::Unclear(why) = &facts.query {
            return self.doubt(format!("by a query, that {name} validates: {why}"));
        }
        self.status.validates = Some(true);
        self.confirm(format!("{name} validates, as a query for the root's keys shows"));
        if facts.validation.is_none() {
            self.doubt(format!("that {name} also validates for clients that do not ask for it: its settings are not known"));
        }
    }

    /// Returns whether the filter has any verdicts left to give.
    fn judge_own_sentinel(&mut self, name: &str, facts: &Facts, dialects: Dialects) -> bool {
        let Some(OwnSentinel { is_on, evidence }) = facts.sentinel else { return true };
        self.status.own_sentinel = Some(is_on);
        if !is_on {
            return true;
        }
        let source = match evidence {
            Evidence::Answers => "as its answers show",
            Evidence::Configuration => "by its configuration",
            Evidence::SomeViews => {
                self.doubt(format!(
                    "that all of {name}'s clients get verdicts: give `root-key-sentinel` one value in every view"
                ));
                "in some of its views"
            }
            Evidence::Default => {
                self.doubt(format!(
                    "that {name}'s own sentinel is on: neither its files nor its answers show it"
                ));
                "unless that has been changed from its default"
            }
        };
        let has_verdicts = beside_own_sentinel(dialects) != Dialects::NONE;
        let share =
            if has_verdicts { "verdicts only for draft-02's labels" } else { "no verdicts" };
        self.status.note_on_verdicts =
            Some(format!("the filter gives {share}, since {name}'s own sentinel is on, {source}"));
        has_verdicts
    }

    fn judge_export(&mut self, name: &str, facts: &Facts, export: &Path) {
        let export = export.display();
        let (fault, remedy) = match &facts.export {
            Some(ExportUse::Read) => return self.confirm(format!("{name} reads {export}")),
            None => {
                return self
                    .doubt(format!("that {name} reads {export}: its configuration is not known"));
            }
            Some(ExportUse::Unread) => {
                (format!("does not read {export}"), "name that file in its configuration".into())
            }
            Some(ExportUse::Overridden(by)) => (
                format!("drops the keys of {export} when it reads {}", by.display()),
                "take the root's keys out of that file, or have the export read after it".into(),
            ),
            Some(ExportUse::ReplacedByRecords(file)) => (
                format!("takes all its keys from {}, and none from {export}", file.display()),
                format!(
                    "export as `zone:FILE`, name FILE in place of {} in dnssec.trustanchorfile or \
                     readTrustAnchorsFromFile",
                    file.display()
                ),
            ),
        };
        self.differ(format!(
            "{name} {fault}, so the sentinel would not tell its truth at the next change of keys; \
             {remedy}, and restart it"
        ));
    }

    fn judge_keys(&mut self, name: &str, facts: &Facts, sentinel: Sentinel<'_>) {
        let reported = tags(sentinel.reported.root_tags().iter());
        let of =
            |keys: &AnchorSet| (tags(keys.root_tags().iter()), difference(sentinel.reported, keys));
        let ((theirs, difference), source) = match &facts.keys {
            Keys::Told(keys) => (of(keys), "as it says itself"),
            Keys::Tags(told) => (
                (tags(told.iter().copied()), difference_of_tags(sentinel.reported, told)),
                "by the tags that it gives itself",
            ),
            Keys::Configured(keys) => (of(keys), "by the flags and files that it started with"),
            Keys::Outdated(path) => {
                return self.differ(format!(
                    "{} has changed since {name} started, so that may not trust the root keys that \
                     the sentinel reports ({reported}); restart {name}",
                    path.display()
                ));
            }
            Keys::Unknown(why) => {
                self.doubt(format!("which keys {name} trusts: {why}"));
                if let Outcome::Rejects(signers) = &facts.query
                    && let Some(signer) =
                        signers.iter().find(|&&tag| sentinel.reported.root_tags().contains(tag))
                {
                    self.differ(format!(
                        "{name} cannot validate the root's keys, though key {signer} signs them and \
                         the sentinel reports it as trusted; add that key to its anchors, and restart it"
                    ));
                }
                return;
            }
        };
        let Some(difference) = difference else {
            return self.confirm(format!(
                "{name} trusts the root keys that the sentinel reports ({theirs}), {source}"
            ));
        };
        let remedy = match sentinel {
            Sentinel { export: Some(_), .. } => {
                "see that `on-change` restarts it, and that it has no root keys but the exported ones"
            }
            Sentinel { is_edited: true, .. } => {
                "`ctl anchors` does not change it: change its own anchors and restart it, or undo the edit"
            }
            _ => {
                "restart it if its anchors have changed, and set `anchors` to its configuration file, or to files with just its keys"
            }
        };
        self.differ(format!(
            "the sentinel would not tell its truth about {name}, which {difference} (it trusts \
             {theirs}, and the sentinel reports {reported}); {remedy}"
        ));
    }

    fn confirm(&mut self, sentence: String) {
        self.status.verified.push(sentence);
    }

    fn doubt(&mut self, sentence: String) {
        self.status.unverified.push(sentence);
    }

    fn differ(&mut self, problem: String) {
        self.warnings.push(WarningKind::DiffersFromValidator.saying(problem));
    }
}

/// What to tell the operator if nothing shows that the filter's verdicts are true.
fn caution(name: &str, facts: &Facts, sentinel: Sentinel<'_>) -> Option<String> {
    match (&facts.keys, &facts.query) {
        (Keys::Unknown(why), _) => Some(format!(
            "the sentinel may be false, since the keys of {name} are not known: {why}; see for \
             yourself that it trusts just these root keys: {}",
            tags(sentinel.reported.root_tags().iter())
        )),
        (_, Outcome::Unclear(why)) if facts.validation.is_none() => Some(format!(
            "the sentinel may be false, since nothing shows that {name} validates: {why}; let it \
             answer queries from this host"
        )),
        _ => None,
    }
}

/// For a validator whose keys are not known, and are taken to be those of its `files`.
pub(crate) fn unconfirmed_edits(reported: &AnchorSet, files: &AnchorSet) -> Option<Warning> {
    let difference = difference(reported, files)?;
    Some(WarningKind::DiffersFromValidator.saying(format!(
        "by its anchor files the validator {difference}, unlike the sentinel; `ctl anchors` does not \
         change it: change its own anchors and restart it, or undo the edit"
    )))
}

/// A warning for each of the `revoked` anchors that the validator still trusts.
pub(crate) fn revoked_keys(validator: &AnchorSet, revoked: &[Anchor]) -> Vec<Warning> {
    let trusted = validator.anchors().iter().filter(|anchor| anchor.is_trusted());
    let warning = |anchor: &Anchor| {
        let revoked = revoked.iter().find(|revoked| revoked.is_same_key(anchor))?;
        Some(WarningKind::RevokedKeyTrusted.saying(format!(
            "the validator still trusts key {} of {}, which has been revoked (its tag is now {}); \
             take it out of the validator's anchors, and restart the validator",
            anchor.key_tag(),
            anchor.zone,
            revoked.key_tag()
        )))
    };
    trusted.filter_map(warning).collect()
}

fn tags(tags: impl Iterator<Item = u16>) -> String {
    let tags: Vec<u16> = tags.collect();
    if tags.is_empty() { "none".into() } else { list(tags) }
}
