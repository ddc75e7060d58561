//! One run of one validator: what it read at its start, and what it has said since.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use rootsentry_anchors::AnchorSet;
use rootsentry_anchors::configuration::{Product, Validation};
use rootsentry_anchors::internal::Abilities;

use super::files::{self, Reading, read_configuration};
use super::find::Server;
use super::power_dns::Control;
use super::process::Process;
use super::query::{self, Outcome};
use super::{Evidence, Facts, Keys, OwnSentinel};

/// The wait between queries doubles up to this while the outcome stays the same. dnsmasq forwards
/// each one.
const LONGEST_QUERY_WAIT: Duration = Duration::from_secs(60);
/// The same, while its files say something else than it does, and so a reload is to be expected.
const RELOAD_QUERY_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Watched {
    pub(super) server: Server,
    /// Or why there is none.
    at_start: Result<Reading, String>,
    /// Unbound and BIND rewrite their state files, and load their configuration again in place.
    latest: Option<(Reading, Vec<Option<Duration>>)>,
    /// An anchor file, and any file, that changed after it had started and before we first looked.
    outdated: Option<PathBuf>,
    changed: Option<PathBuf>,
    validation: Option<Validation>,
    control: Option<Control>,
    /// PowerDNS Recursor's own word.
    told: Option<AnchorSet>,
    answers: Answers,
    /// `None` if it is to be asked at the next look.
    queried: Option<Instant>,
    query_wait: Duration,
}

/// What it has said to our queries.
#[derive(Clone, PartialEq, Eq)]
struct Answers {
    root_keys: Outcome,
    has_sentinel: Option<bool>,
    /// Unbound lists them.
    tags: Option<Vec<u16>>,
}

impl Watched {
    /// `has_just_restarted` is for a process that has run its program again, and so kept its age.
    pub(super) fn new(server: Server, has_just_restarted: bool) -> Self {
        let process = server.process.as_ref();
        let at_start = process.map_err(|why| why.to_string()).and_then(read_configuration);
        let (process, reading) = (process.ok(), at_start.as_ref().ok());
        let read_by = match has_just_restarted {
            true => SystemTime::UNIX_EPOCH.elapsed().ok(),
            false => process.and_then(files::read_by),
        };
        let control =
            process.filter(|it| it.kind.product == Some(Product::PowerDns)).and_then(|process| {
                process.views().iter().find_map(|view| Control::find(process, view).ok())
            });
        let configured = reading.map(|it| it.configuration.validation.clone());
        let validation = match control.as_ref().and_then(Control::validation) {
            // The files can say more of it, such as that it is only the default.
            Some(told)
                if configured.as_ref().is_none_or(|it| {
                    (*it == Validation::Always) != (told == Validation::Always)
                }) =>
            {
                Some(told)
            }
            _ => configured,
        };
        let reloads = process.is_some_and(|process| process.kind.has_sentinel);
        let root_keys = Outcome::Unclear("it has not been asked".into());
        Self {
            outdated: reading
                .and_then(|it| it.changed_after(read_by, &it.configuration.anchor_files)),
            changed: reading.and_then(|it| it.changed_after(read_by, &it.configuration.sources)),
            // With no stamps, the first look reads again, so that no change can slip in between.
            latest: reading.filter(|_| reloads).map(|it| (it.clone(), Vec::new())),
            server,
            at_start,
            validation,
            control,
            told: None,
            answers: Answers { root_keys, has_sentinel: None, tags: None },
            queried: None,
            query_wait: Duration::ZERO,
        }
    }

    fn process(&self) -> Option<&Process> {
        self.server.process.as_ref().ok()
    }

    /// Forgets what may have grown old. `told` is what the Recursor has just said to root.
    pub(super) fn start_over(&mut self, told: Option<AnchorSet>) {
        // Files that were closed to us may have been opened since.
        if self.at_start.is_err() && self.process().is_some_and(|it| read_configuration(it).is_ok())
        {
            *self = Self::new(self.server.clone(), false);
        }
        if told.is_some()
            && let Some(Ok(reading)) = self.process().map(read_configuration)
        {
            self.at_start = Ok(reading);
        }
        self.told = told.or(self.told.take());
        self.control.iter_mut().for_each(Control::make_due);
        self.ask_soon();
    }

    fn ask_soon(&mut self) {
        (self.queried, self.query_wait) = (None, Duration::ZERO);
    }

    /// Unless `may_try_sentinel`, a verdict that we met could be our own filter's.
    pub(super) fn look(&mut self, export: Option<&Path>, may_try_sentinel: bool) -> Facts {
        // If it is too busy to answer, what we knew of it stands.
        if let Some(Ok(anchors)) =
            self.control.as_mut().filter(|it| it.is_due()).map(Control::anchors)
            && self.told.replace(anchors.into_iter().collect()) != self.told
        {
            self.ask_soon();
        }
        self.follow_files(may_try_sentinel);
        let longest = if self.awaits_reload() { RELOAD_QUERY_WAIT } else { LONGEST_QUERY_WAIT };
        let wait = self.query_wait.clamp(Duration::from_millis(500), longest);
        if self.queried.is_none_or(|queried| queried.elapsed() >= wait) {
            let answers = self.ask(may_try_sentinel);
            let is_same = std::mem::replace(&mut self.answers, answers) == self.answers;
            let doubled = (self.query_wait * 2).clamp(Duration::from_secs(1), LONGEST_QUERY_WAIT);
            self.query_wait = if is_same { doubled } else { Duration::ZERO };
            self.queried = Some(Instant::now());
        }
        Facts {
            keys: match self.keys() {
                Keys::Told(keys) => Keys::Told(Abilities::Foreign.limit(keys)),
                Keys::Configured(keys) => Keys::Configured(Abilities::Foreign.limit(keys)),
                other => other,
            },
            validation: self.validation.clone(),
            changed: self.changed.clone(),
            export: export.zip(self.current()).map(|(export, reading)| reading.use_of(export)),
            query: self.answers.root_keys.clone(),
            sentinel: self.own_sentinel(),
        }
    }

    /// The best that we have of its configuration.
    fn current(&self) -> Option<&Reading> {
        self.latest.as_ref().map(|(latest, _)| latest).or(self.at_start.as_ref().ok())
    }

    fn follow_files(&mut self, may_try_sentinel: bool) {
        let Some(((latest, stamps), process)) =
            self.latest.as_mut().zip(self.server.process.as_ref().ok())
        else {
            return;
        };
        if std::mem::replace(stamps, latest.stamps()) == *stamps {
            return;
        }
        // A file that is half written changes again.
        if let Ok(reading) = read_configuration(process) {
            if reading.details.has_sentinel != latest.details.has_sentinel && !may_try_sentinel {
                self.answers.has_sentinel = None;
            }
            *latest = reading;
        }
        self.ask_soon();
    }

    fn awaits_reload(&self) -> bool {
        self.latest.as_ref().is_some_and(|(latest, _)| {
            let Answers { has_sentinel, tags, .. } = &self.answers;
            has_sentinel.is_some_and(|has| has != latest.details.has_sentinel)
                || tags.as_ref().is_some_and(|tags| with_tags(latest.keys(latest), tags).is_none())
        })
    }

    fn ask(&mut self, may_try_sentinel: bool) -> Answers {
        let (address, kind) = (self.server.address, self.process().map(|process| process.kind));
        let root_keys = query::root_keys(address);
        let is_worth_trying = may_try_sentinel
            && root_keys == Outcome::Validates
            && kind.is_none_or(|kind| kind.has_sentinel);
        let has_sentinel = is_worth_trying.then(|| query::has_sentinel(address)).flatten();
        let is_unbound = kind.is_some_and(|kind| kind.product == Some(Product::Unbound));
        let tags =
            (is_unbound && root_keys != query::TIMED_OUT).then(|| query::unbound_tags(address));
        // It may have been mended by a reload, of which the files that it started with know nothing.
        if let Some((latest, _)) = self.latest.as_ref().filter(|_| root_keys == Outcome::Validates)
            && latest.configuration.validation == Validation::Always
        {
            self.validation = Some(Validation::Always);
        }
        Answers {
            root_keys,
            has_sentinel: has_sentinel.or(self.answers.has_sentinel),
            tags: tags.and_then(Result::ok).unwrap_or_else(|| self.answers.tags.clone()),
        }
    }

    fn keys(&self) -> Keys {
        if let Some(told) = &self.told {
            return Keys::Told(told.clone());
        }
        let latest = self.latest.as_ref().map(|(latest, _)| latest);
        let configured = match (&self.at_start, &self.outdated) {
            (Err(why), _) => Keys::Unknown(why.clone()),
            (_, Some(path)) if latest.is_some() => Keys::Unknown(format!(
                "{} has changed since it started, and it may or may not have loaded that; \
                 restart it",
                path.display()
            )),
            (_, Some(path)) => Keys::Outdated(path.clone()),
            (Ok(at_start), None) => at_start.keys(latest.unwrap_or(at_start)),
        };
        let Some(tags) = &self.answers.tags else {
            // Nothing shows whether it has been told to reload.
            return match (configured, latest.map(|latest| latest.keys(latest))) {
                (Keys::Configured(old), Some(Keys::Configured(new))) if old.root_tags() != new.root_tags() => Keys::Unknown(
                    "its anchors have changed since it started, and it may or may not have loaded them; restart it".into(),
                ),
                (configured, _) => configured,
            };
        };
        let reloaded = latest.and_then(|latest| with_tags(latest.keys(latest), tags));
        reloaded.or(with_tags(configured, tags)).map_or(Keys::Tags(tags.clone()), Keys::Told)
    }

    fn own_sentinel(&self) -> Option<OwnSentinel> {
        let sentinel = |is_on, evidence| Some(OwnSentinel { is_on, evidence });
        match (self.answers.has_sentinel, self.current(), self.process()) {
            // Our own queries show only one view, and two sentinels in a row give false verdicts.
            (_, Some(reading), _) if reading.details.has_sentinel_in_some_views => {
                sentinel(true, Evidence::SomeViews)
            }
            (Some(is_on), ..) => sentinel(is_on, Evidence::Answers),
            (_, Some(reading), _) => {
                sentinel(reading.details.has_sentinel, Evidence::Configuration)
            }
            (.., Some(process)) => sentinel(process.kind.has_sentinel, Evidence::Default),
            _ => None,
        }
    }
}

/// The keys, if those of the root have just these tags, which are in order.
fn with_tags(keys: Keys, tags: &[u16]) -> Option<AnchorSet> {
    let Keys::Configured(keys) = keys else { return None };
    let trusted = keys.anchors().iter().filter(|it| it.zone.is_root() && it.is_trusted());
    let mut own: Vec<u16> = trusted.map(|anchor| anchor.key_tag()).collect();
    own.dedup();
    (own == tags).then_some(keys)
}
