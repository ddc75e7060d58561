//! Finds out what the validator behind the filter really trusts, and whether it validates. The
//! daemon and `rootsentry check` both hold the sentinel against that.

mod find;
mod judge;
mod power_dns;
mod process;
mod query;

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rootsentry_anchors::configuration::{self, Configuration, Product, Validation, View};
use rootsentry_anchors::{Anchor, AnchorSet};

pub(crate) use self::find::Place;
use self::find::Server;
pub(crate) use self::judge::{Judgement, Sentinel, revoked_keys, unconfirmed_edits};
use self::power_dns::Control;
use self::process::HIDDEN_DIRECTORY;
pub(crate) use self::process::Process;
use self::query::Outcome;

/// How long a process that is still alive is taken to have the port.
const FIND_EVERY: Duration = Duration::from_secs(10);
/// The wait between queries doubles up to this while the outcome stays the same. dnsmasq forwards
/// each one.
const LONGEST_QUERY_WAIT: Duration = Duration::from_secs(60);
/// How long after its start a validator may still be about to read its files. A container's start-up
/// script, and Pi-hole itself, write them first.
const START_UP: Duration = Duration::from_millis(1500);
const SLOW_START_UP: Duration = Duration::from_secs(30);

/// What one look has found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Observation {
    port: u16,
    /// `None` if nothing answers on the port.
    server: Option<(Server, Facts)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Facts {
    keys: Keys,
    /// `None` if its settings are not known.
    validation: Option<Validation>,
    /// A part of its configuration that changed after it had started, and before we first looked.
    changed: Option<PathBuf>,
    /// Whether its configuration leads to the exported file, if that can be told.
    reads_export: Option<bool>,
    query: Outcome,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Keys {
    /// It said so itself.
    Told(AnchorSet),
    /// From its flags, its files as they were when it started, and its built-in keys.
    Configured(AnchorSet),
    /// This anchor file changed after it had started, and before we first looked.
    Outdated(PathBuf),
    /// Why.
    Unknown(String),
}

impl Observation {
    pub(crate) fn process(&self) -> Option<&Process> {
        self.server.as_ref()?.0.process.as_ref().ok()
    }

    /// What the validator trusts, if that is known. Only the root's anchors are complete.
    pub(crate) fn keys(&self) -> Option<&AnchorSet> {
        let (_, facts) = self.server.as_ref()?;
        match &facts.keys {
            // One that does nothing with DNSSEC has no keys to speak of.
            _ if facts.validation.as_ref().is_some_and(|it| *it != Validation::Always)
                && facts.query != Outcome::Validates =>
            {
                None
            }
            Keys::Told(keys) | Keys::Configured(keys) => Some(keys),
            Keys::Outdated(_) | Keys::Unknown(_) => None,
        }
    }
}

/// Looks again and again, and remembers what a validator read at its start. Its methods block.
#[derive(Default)]
pub(crate) struct Watcher {
    found: Option<(Place, Instant)>,
    watched: Option<Watched>,
}

struct Watched {
    server: Server,
    configuration: Option<(Configuration, View)>,
    keys: Keys,
    validation: Option<Validation>,
    changed: Option<PathBuf>,
    control: Option<Control>,
    query: Outcome,
    queried: Instant,
    query_wait: Duration,
}

impl Watcher {
    pub(crate) fn look(&mut self, place: &Place, export: Option<&Path>) -> Observation {
        let process =
            self.watched.as_ref().and_then(|watched| watched.server.process.as_ref().ok());
        let is_current =
            self.found.as_ref().is_some_and(|(old, at)| old == place && at.elapsed() < FIND_EVERY);
        if !is_current || !process.is_some_and(Process::is_alive) {
            self.found = Some((place.clone(), Instant::now()));
            self.watched = find::server(place).map(|server| match self.watched.take() {
                Some(old) if old.is_of(&server) => Watched { server, ..old },
                _ => Watched::new(server),
            });
        }
        let server =
            self.watched.as_mut().map(|watched| (watched.server.clone(), watched.look(export)));
        Observation { port: place.port, server }
    }
}

impl Watched {
    fn new(server: Server) -> Self {
        let process = server.process.as_ref();
        let read = process.map_err(|why| why.to_string()).and_then(read_configuration);
        let keys = match process.ok().zip(Some(&read)) {
            Some((process, Ok((configuration, view)))) => {
                configured_keys(process, configuration, view)
            }
            _ => Keys::Unknown(read.as_ref().err().cloned().unwrap_or_default()),
        };
        let control =
            process.ok().filter(|it| it.kind.product == Some(Product::PowerDns)).and_then(
                |process| process.views().iter().find_map(|view| Control::find(process, view).ok()),
            );
        let configuration = read.ok();
        let changed = process
            .ok()
            .zip(configuration.as_ref())
            .and_then(|(process, (it, view))| changed_since_start(process, view, &it.sources));
        let configured = configuration.as_ref().map(|(it, _)| it.validation.clone());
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
        let query = query::root_keys(server.address);
        let (queried, query_wait) = (Instant::now(), Duration::ZERO);
        Self {
            server,
            configuration,
            keys,
            validation,
            changed,
            control,
            query,
            queried,
            query_wait,
        }
    }

    fn is_of(&self, server: &Server) -> bool {
        self.server.process == server.process
            && (server.process.is_ok() || self.server.socket == server.socket)
    }

    fn look(&mut self, export: Option<&Path>) -> Facts {
        // If it is too busy to answer, what we knew of it stands.
        if let Some(Ok(anchors)) =
            self.control.as_mut().filter(|it| it.is_due()).map(Control::anchors)
        {
            let keys = Keys::Told(anchors.into_iter().collect());
            if std::mem::replace(&mut self.keys, keys) != self.keys {
                self.query_wait = Duration::ZERO;
            }
        }
        if self.queried.elapsed() >= self.query_wait.max(Duration::from_millis(500)) {
            let outcome = query::root_keys(self.server.address);
            let is_same = std::mem::replace(&mut self.query, outcome) == self.query;
            let doubled = (self.query_wait * 2).clamp(Duration::from_secs(1), LONGEST_QUERY_WAIT);
            self.query_wait = if is_same { doubled } else { Duration::ZERO };
            self.queried = Instant::now();
        }
        let reads_export =
            export.zip(self.configuration.as_ref()).map(|(export, (configuration, view))| {
                let identity = |file: std::fs::Metadata| (file.dev(), file.ino());
                let exported = export.metadata().ok().map(identity);
                configuration.sources.iter().any(|source| {
                    let found =
                        view.open(source).and_then(|file| file.metadata()).ok().map(identity);
                    // Before the first export there is only the name to go by.
                    if exported.is_some() {
                        found == exported
                    } else {
                        std::path::absolute(export).is_ok_and(|it| it == *source)
                    }
                })
            });
        Facts {
            keys: self.keys.clone(),
            validation: self.validation.clone(),
            changed: self.changed.clone(),
            reads_export,
            query: self.query.clone(),
        }
    }
}

/// The inodes of this host's sockets on `port`. A server that restarts has new ones.
pub(crate) fn sockets(port: u16) -> BTreeSet<u64> {
    process::listeners(Path::new(process::OURSELVES), port).iter().map(|each| each.inode).collect()
}

/// The process that a filter at `place` would be in front of.
pub(crate) fn answering(place: &Place) -> Option<Process> {
    find::server(place)?.process.ok()
}

/// The process's configuration as its files now are, or why it cannot be had.
pub(crate) fn read_configuration(process: &Process) -> Result<(Configuration, View), String> {
    let product =
        process.kind.product.ok_or("it has a sentinel of its own, and needs no filter")?;
    const HIDDEN: &str =
        "its files have relative paths, and only root can see its working directory";
    let mut problem = None;
    for view in process.views() {
        match configuration::of_process(product, &process.arguments, &view, Timestamp::now()) {
            Ok(it) if it.sources.iter().any(|source| source.starts_with(HIDDEN_DIRECTORY)) => {
                problem = Some(HIDDEN.into())
            }
            Err(error) if error.to_string().contains(HIDDEN_DIRECTORY) => {
                problem = Some(HIDDEN.into())
            }
            Ok(configuration) => return Ok((configuration, view)),
            Err(error) => problem = problem.or(Some(error.to_string())),
        }
    }
    Err(problem
        .unwrap_or("only root can read a container's files; run `rootsentry check` as root".into()))
}

/// The first of `files` that has changed since the process read it.
fn changed_since_start(process: &Process, view: &View, files: &[PathBuf]) -> Option<PathBuf> {
    let is_slow = process.is_contained || process.kind.product == Some(Product::PiHole);
    let read_by = process.started_at()? + if is_slow { SLOW_START_UP } else { START_UP };
    let changed_at = |path: &Path| {
        let file = view.open(path).and_then(|file| file.metadata()).ok()?;
        Some(Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec().try_into().ok()?))
    };
    files.iter().find(|path| changed_at(path) > Some(read_by)).cloned()
}

fn configured_keys(process: &Process, configuration: &Configuration, view: &View) -> Keys {
    if let Some(path) = changed_since_start(process, view, &configuration.anchor_files) {
        return Keys::Outdated(path);
    }
    let mut anchors: Vec<Anchor> = configuration.anchors.clone();
    if configuration.keeps_built_in_keys {
        let Some(built_in) = power_dns::built_in_keys(process, view) else {
            return Keys::Unknown(
                "it keeps its built-in keys, and its program cannot be read".into(),
            );
        };
        anchors.extend(built_in);
    }
    Keys::Configured(anchors.into_iter().collect())
}
