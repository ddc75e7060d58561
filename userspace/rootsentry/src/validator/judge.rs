//! Holds what the sentinel reports against what is known of the validator. Pure.

use std::path::Path;

use rootsentry_anchors::configuration::Validation;
use rootsentry_anchors::{Anchor, AnchorSet, Dnskey, Material};

use super::query::Outcome;
use super::{Facts, Keys, Observation};
use crate::control::{ValidatorStatus, Warning, WarningKind};
use crate::output::list;

/// The filter's side.
#[derive(Clone, Copy)]
pub(crate) struct Sentinel<'a> {
    pub(crate) reported: &'a AnchorSet,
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
        let mut this = Self::default();
        let Some((server, facts)) = &observation.server else {
            let port = observation.port;
            this.doubt(format!(
                "anything: no server answers on port {port}, here or in a container"
            ));
            return this;
        };
        let name = match &server.process {
            Ok(process) => process.kind.name.into(),
            Err(_) => format!("the server at {}", server.address),
        };
        this.status.process = server.process.as_ref().ok().map(ToString::to_string);
        this.status.trusted_tags = observation.keys().map(|keys| keys.root_tags().iter().collect());
        this.judge_validation(&name, facts);
        if this.status.validates != Some(false) || observation.keys().is_some() {
            this.judge_keys(&name, facts, sentinel);
        }
        if let Some(export) = sentinel.export.map(Path::display) {
            match facts.reads_export {
                Some(true) => this.confirm(format!("{name} reads {export}")),
                Some(false) => this.differ(format!(
                    "{name} does not read {export}, so the sentinel would not tell its truth at \
                     the next change of keys; name that file in its configuration, and restart it"
                )),
                None => this
                    .doubt(format!("that {name} reads {export}: its configuration is not known")),
            }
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
                "the other servers on port {}; only {name} is checked",
                observation.port
            ));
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

    fn judge_keys(&mut self, name: &str, facts: &Facts, sentinel: Sentinel<'_>) {
        let reported = tags(sentinel.reported.root_tags().iter());
        let (keys, source) = match &facts.keys {
            Keys::Told(keys) => (keys, "as it says itself"),
            Keys::Configured(keys) => (keys, "by the flags and files that it started with"),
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
        let theirs = tags(keys.root_tags().iter());
        let Some(difference) = difference(sentinel.reported, keys) else {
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

/// How the validator's root keys differ from the reported ones, in words that follow its name.
fn difference(reported: &AnchorSet, validator: &AnchorSet) -> Option<String> {
    fn of_root(set: &AnchorSet) -> impl Iterator<Item = &Anchor> {
        set.anchors().iter().filter(|anchor| anchor.zone.is_root())
    }
    fn sentinel_keys(set: &AnchorSet) -> impl Iterator<Item = &Anchor> {
        of_root(set)
            .filter(|anchor| anchor.is_trusted() && set.root_tags().contains(anchor.key_tag()))
    }
    let lacked = sentinel_keys(reported)
        .filter(|ours| !sentinel_keys(validator).any(|theirs| may_be_same(ours, theirs)));
    // A validator makes an anchor of any record in its file. The sentinel rightly passes over a
    // zone-signing key, and over the revoked form of a key.
    let is_covered = |theirs: &Anchor| {
        of_root(reported).any(|ours| match &ours.material {
            Material::Key(key) if key.has(Dnskey::REVOKE) => key.key_tag() == theirs.key_tag(),
            Material::Key(key) if !key.has(Dnskey::SEP) => may_be_same(ours, theirs),
            _ => ours.is_trusted() && may_be_same(ours, theirs),
        })
    };
    let extra = sentinel_keys(validator).filter(|theirs| !is_covered(theirs));
    let phrase = |verb: &str, mut tags: Vec<u16>| {
        tags.dedup();
        (!tags.is_empty()).then(|| format!("{verb} root key {}", list(tags)))
    };
    let lacked = phrase("lacks", lacked.map(Anchor::key_tag).collect());
    let extra = phrase(
        if lacked.is_some() { "has another" } else { "also trusts" },
        extra.map(Anchor::key_tag).collect(),
    );
    lacked.into_iter().chain(extra).reduce(|one, other| format!("{one}, and {other}"))
}

/// Digests of different types can be compared only by their tags.
fn may_be_same(one: &Anchor, other: &Anchor) -> bool {
    match (&one.material, &other.material) {
        (Material::Digest(a), Material::Digest(b)) if a.digest_type != b.digest_type => {
            (a.key_tag, a.algorithm) == (b.key_tag, b.algorithm)
        }
        _ => one.is_same_key(other),
    }
}

fn tags(tags: impl Iterator<Item = u16>) -> String {
    let tags: Vec<u16> = tags.collect();
    if tags.is_empty() { "none".into() } else { list(tags) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(text: &str) -> AnchorSet {
        rootsentry_anchors::format::parse(text, jiff::Timestamp::UNIX_EPOCH)
            .unwrap()
            .into_iter()
            .collect()
    }

    #[test]
    fn a_mistyped_digest_is_another_key_and_one_of_another_type_is_not() {
        let ds =
            |kind, digit: &str, len| set(&format!(". IN DS 7 13 {kind} {}", digit.repeat(len)));
        assert_eq!(difference(&ds(2, "a", 64), &ds(2, "a", 64)), None);
        assert_eq!(difference(&ds(2, "a", 64), &ds(4, "b", 96)), None);
        let mistyped = difference(&ds(2, "a", 64), &ds(2, "b", 64));
        assert_eq!(mistyped.as_deref(), Some("lacks root key 7, and has another root key 7"));
    }
}
