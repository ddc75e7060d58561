//! Finds out what the validator behind the filter really trusts, and whether it validates. The
//! daemon and `rootsentry check` both hold the sentinel against that.

mod difference;
mod files;
mod find;
mod judge;
mod listeners;
mod others;
mod power_dns;
mod process;
mod query;
mod recursor_build;
mod watched;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rootsentry_anchors::AnchorSet;
use rootsentry_anchors::configuration::{Product, Validation};
use rootsentry_datapath::internal::Scope;
use rootsentry_sentinel::Dialects;

pub(crate) use self::files::{Reading, read_configuration};
pub(crate) use self::find::Place;
use self::find::Server;
pub(crate) use self::judge::{Judgement, Sentinel, revoked_keys, unconfirmed_edits};
use self::listeners::Listener;
use self::others::Division;
pub(crate) use self::process::Process;
use self::query::Outcome;
use self::watched::Watched;

/// How long a process whose sockets stay the same is taken to have the port.
const FIND_EVERY: Duration = Duration::from_secs(10);
/// For so long a validator that has gone is awaited, before another server takes its place.
const LONGEST_RESTART: Duration = Duration::from_secs(60);

/// What one look has found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Observation {
    port: u16,
    /// `None` if nothing answers on the port.
    server: Option<(Server, Facts)>,
    /// `None` unless the validator's process is known. It outlasts the gap of a restart.
    division: Option<Division>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Facts {
    keys: Keys,
    /// `None` if its settings are not known.
    validation: Option<Validation>,
    /// A part of its configuration that changed after it had started, and before we first looked.
    changed: Option<PathBuf>,
    /// `None` if there is no export, or its configuration is not known.
    export: Option<ExportUse>,
    query: Outcome,
    /// `None` for a server of an unknown kind, whose answers do not show it.
    sentinel: Option<OwnSentinel>,
}

/// What its configuration makes of the exported file.
#[derive(Clone, Debug, PartialEq, Eq)]
enum ExportUse {
    Read,
    Unread,
    /// This file, which is read later, drops the exported keys.
    Overridden(PathBuf),
    /// PowerDNS Recursor takes all its anchors from this file of records.
    ReplacedByRecords(PathBuf),
}

/// Whether the validator gives the verdicts of RFC 8509 itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct OwnSentinel {
    is_on: bool,
    evidence: Evidence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Evidence {
    Answers,
    Configuration,
    /// By its configuration, some of BIND's views have it and some do not.
    SomeViews,
    /// Only its kind is known.
    Default,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Keys {
    /// It said so itself.
    Told(AnchorSet),
    /// It gave only the tags of its root keys, and its files do not have just those.
    Tags(Vec<u16>),
    /// From its flags, its files as they were when it started, its built-in keys, and the RFC 5011
    /// state that it has saved since.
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

    /// The responses that may get a verdict, or `None` for all of this host's.
    pub(crate) fn scope(&self) -> Option<Scope> {
        Some(self.division.as_ref()?.scope.clone())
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
            Keys::Tags(_) | Keys::Outdated(_) | Keys::Unknown(_) => None,
        }
    }

    /// What PowerDNS Recursor has said through its control socket, and its process's ID.
    pub(crate) fn word_of_recursor(&self) -> Option<(u32, &AnchorSet)> {
        let process = self.process().filter(|it| it.kind.product == Some(Product::PowerDns))?;
        let Keys::Told(keys) = &self.server.as_ref()?.1.keys else { return None };
        Some((process.pid, keys))
    }

    /// Whether the validator's own sentinel is taken to be on. `None` if no server was found.
    pub(crate) fn has_sentinel(&self) -> Option<bool> {
        Some(self.server.as_ref()?.1.sentinel.is_some_and(|sentinel| sentinel.is_on))
    }
}

/// Those of `dialects` that a validator's own sentinel leaves to the filter. It knows only the
/// labels of RFC 8509, which draft 10 shares.
pub(crate) fn beside_own_sentinel(dialects: Dialects) -> Dialects {
    Dialects(dialects.0 & Dialects::DRAFT_02.0)
}

/// Looks again and again, and remembers what a validator read at its start. Its methods block.
#[derive(Default)]
pub(crate) struct Watcher {
    /// Whether a filter is giving verdicts on the labels of RFC 8509.
    pub(crate) is_filtering: bool,
    found: Option<(Place, Instant)>,
    /// Those on the server's port, when it was found.
    sockets: BTreeSet<u64>,
    watched: Option<Watched>,
    /// The last server whose process was known, and when. It outlasts the gap of a restart.
    last_known: Option<(Server, Instant)>,
    /// Those that `division` was made from.
    reachable: Vec<Listener>,
    division: Option<Division>,
}

impl Watcher {
    pub(crate) fn look(&mut self, place: &Place, export: Option<&Path>) -> Observation {
        let server = self.watched.as_ref().map(|watched| &watched.server);
        let is_current =
            self.found.as_ref().is_some_and(|(old, at)| old == place && at.elapsed() < FIND_EVERY)
                && server
                    .is_some_and(|server| sockets_beside(server).as_ref() == Some(&self.sockets));
        if !is_current || others::reachable(place) != self.reachable {
            self.find(place);
        }
        // Our queries to this host cross loopback.
        let may_try_sentinel = !(self.is_filtering && place.interfaces.iter().any(|it| it == "lo"));
        let server = (self.watched.as_mut())
            .map(|watched| (watched.server.clone(), watched.look(export, may_try_sentinel)));
        Observation { port: place.port, server, division: self.division.clone() }
    }

    /// Makes the next look a thorough one. `word` is as from [`Observation::word_of_recursor`].
    pub(crate) fn start_over(&mut self, place: &Place, word: Option<(u32, AnchorSet)>) {
        self.find(place);
        if let Some(watched) = &mut self.watched {
            let pid = watched.server.process.as_ref().ok().map(|process| process.pid);
            watched.start_over(word.filter(|(of, _)| Some(*of) == pid).map(|(_, keys)| keys));
        }
    }

    fn find(&mut self, place: &Place) {
        self.found = Some((place.clone(), Instant::now()));
        self.reachable = others::reachable(place);
        let (old, Some(server)) = (self.watched.take(), find::server(place)) else { return };
        let is_awaited = self.last_known.as_ref().is_some_and(|(last, at)| {
            let is_there =
                sockets_beside(last).is_some_and(|sockets| sockets.contains(&last.socket));
            !is_there && at.elapsed() < LONGEST_RESTART
        });
        if is_awaited
            && self.division.as_ref().is_some_and(|it| it.other_inodes.contains(&server.socket))
        {
            return;
        }
        self.division = Division::of(place, &server, &self.reachable);
        self.sockets = sockets_beside(&server).unwrap_or_default();
        let has_restarted = self.last_known.as_ref().is_some_and(|(last, _)| {
            last.process == server.process
                && !self.sockets.contains(&last.socket)
                && server.process.as_ref().is_ok_and(rebinds_only_to_restart)
        });
        if server.process.is_ok() {
            self.last_known = Some((server.clone(), Instant::now()));
        }
        let is_same = |old: &Watched| {
            old.server.process == server.process
                && (server.process.is_ok() || old.server.socket == server.socket)
        };
        self.watched = Some(match old.filter(|old| is_same(old) && !has_restarted) {
            Some(mut old) => {
                old.server = server;
                old
            }
            None => Watched::new(server, has_restarted),
        });
    }
}

/// Pi-hole restarts by running its program again in the same process, and only its sockets are new.
/// But a server that follows the host's addresses gets new ones without reading its files again.
fn rebinds_only_to_restart(process: &Process) -> bool {
    const FOLLOWS_ADDRESSES: &str = "bind-dynamic";
    matches!(process.kind.product, Some(Product::PiHole | Product::Dnsmasq))
        && !process.arguments.iter().any(|argument| argument.ends_with(FOLLOWS_ADDRESSES))
        && !read_configuration(process).is_ok_and(|reading| reading.has_line(FOLLOWS_ADDRESSES))
}

/// The inodes of the sockets on a server's port. `None` unless its process is known, and alive.
fn sockets_beside(server: &Server) -> Option<BTreeSet<u64>> {
    let process = server.process.as_ref().ok().filter(|process| process.is_alive())?;
    let listeners = listeners::beside(process, server.address.port());
    Some(listeners.iter().map(|listener| listener.inode).collect())
}

/// The inodes of this host's sockets on `port`. A server that restarts has new ones.
pub(crate) fn sockets(port: u16) -> BTreeSet<u64> {
    listeners::here(port).iter().map(|each| each.inode).collect()
}

/// The process that a filter at `place` would be in front of.
pub(crate) fn answering(place: &Place) -> Option<Process> {
    find::server(place)?.process.ok()
}
