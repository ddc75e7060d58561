//! `rootsentry probe`: are these resolvers ready for a rollover?

mod list;
mod present;
mod resolver;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use hickory_proto::rr::{Name, RecordType};
use indicatif::ProgressBar;
use jiff::Timestamp;
use rootsentry_sentinel::{Class, Impact, Spelling};
use rootsentry_survey::measure::report::Rollover;
use rootsentry_survey::probe::{Finding, Probe, SetFinding, Test};
use rootsentry_survey::root::{Poll, RootKeys};
use rootsentry_survey::stub::{Server, Stub};

use self::resolver::Resolver;
use crate::output::print;
use crate::process;
use crate::settings::{Dialect, Domain};

const PUBLIC_ZONE: &str = "dnstest.dev.";
const PUBLIC_BOGUS: &str = "invalid.alg13.dnstest.dev.";

#[derive(clap::Args)]
#[command(
    after_help = "Exit codes: 0 ready, 1 no telling or a revoked key trusted, 2 not ready, 3 not tested."
)]
pub(crate) struct Args {
    #[arg(
        help = "ADDR[:PORT], tls://HOST[:PORT][#NAME] or https://HOST[:PORT][/PATH][#NAME], where NAME is the certificate's [default: those in /etc/resolv.conf]"
    )]
    #[arg(value_name = "RESOLVER")]
    resolvers: Vec<Resolver>,
    /// Also test the resolvers in this list, or - for standard input
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    /// A signed zone with sentinel names directly under it [default: dnstest.dev]
    #[arg(long)]
    zone: Option<Domain>,
    /// A name with a bad signature [default: bogus.ZONE]
    #[arg(long, value_name = "NAME")]
    bogus: Option<Domain>,
    /// The root key to ask about [default: those in the root's DNSKEY set]
    #[arg(long, value_name = "TAG", conflicts_with = "rollover")]
    key_tag: Option<u16>,
    /// Test the resolvers as one user's set (RFC 8509 §4)
    #[arg(long)]
    rollover: bool,
    /// The key that is being replaced [default: from the root's DNSKEY set]
    #[arg(long, value_name = "TAG", requires = "rollover")]
    current: Option<u16>,
    /// The key that replaces it [default: from the root's DNSKEY set]
    #[arg(long, value_name = "TAG", requires = "rollover")]
    new: Option<u16>,
    /// The type of record to ask for
    #[arg(long = "type", value_name = "TYPE", default_value = "a", ignore_case = true)]
    qtype: AddressType,
    /// Ask addresses over TCP
    #[arg(long)]
    tcp: bool,
    /// Trust the certificate authorities in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Put a new label in every name, to get past caches; the zone needs wildcards
    #[arg(long)]
    random_label: bool,
    /// The version of the sentinel to ask
    #[arg(long, value_name = "NAME", default_value = "rfc8509")]
    dialect: Dialect,
    /// How often to ask each name
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    repeat: u32,
    /// How long to wait for each answer
    #[arg(long, value_name = "SECONDS", default_value_t = 5, value_parser = value_parser!(u64).range(1..=60))]
    timeout: u64,
    /// How many resolvers to test at once
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u16).range(1..=4096))]
    concurrency: u16,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
    /// Print CSV, with a row for each resolver and key
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum AddressType {
    A,
    Aaaa,
}

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Readiness {
    Ready,
    NoTelling,
    NotTested,
    NotReady,
}

/// As monitoring plugins have them: OK, WARNING, CRITICAL and UNKNOWN.
impl From<Readiness> for ExitCode {
    fn from(readiness: Readiness) -> Self {
        Self::from(match readiness {
            Readiness::Ready => 0,
            Readiness::NoTelling => 1,
            Readiness::NotReady => 2,
            Readiness::NotTested => 3,
        })
    }
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    ensure!(
        args.current.is_none() || args.current != args.new,
        "--current and --new are the same key; give two tags"
    );
    let resolvers = args.resolvers()?;
    let sockets = process::raise_descriptor_limit().saturating_sub(32).max(1);
    let progress = match resolvers.len() {
        ..=3 => ProgressBar::hidden(),
        count => ProgressBar::new(count as u64),
    };
    let concurrency = sockets.min(args.concurrency.into());
    let runtime = process::runtime()?;
    let poll =
        Poll { resolvers: &[], stub: args.stub(), concurrency, elders: args.current.as_slice() };
    let root = runtime.block_on(poll.run_with(&resolvers, Timestamp::now()));
    let given = args.given_test(&root.keys);
    let probe =
        args.probe(given.unwrap_or(Test::Class { key: root.keys.new_key(), beside: None }))?;
    let on_each = || progress.inc(1);
    let (findings, set) = if given.is_some() {
        let mut findings = runtime.block_on(probe.run_on(&resolvers, concurrency, on_each))?;
        findings.iter_mut().for_each(|finding| finding.allow_for_revocation(&root.keys));
        let set = args.rollover.then(|| SetFinding::of(&findings));
        (findings, set)
    } else {
        let findings = runtime.block_on(probe.run_in_phase_on(
            &root.keys,
            &resolvers,
            concurrency,
            on_each,
        ))?;
        let set = args.rollover.then(|| SetFinding::in_phase(&root.keys, &findings));
        (findings, set)
    };
    progress.finish_and_clear();
    // The system may still be looking up a host name that has timed out.
    runtime.shutdown_background();

    let mut notes = root.notes_on([args.key_tag, args.current, args.new].into_iter().flatten());
    if !notes.is_empty() {
        notes.push("Give no tags to ask what matters now.".into());
    }
    if args.key_tag.or(args.current.and(args.new)).is_none() {
        notes.splice(0..0, [root.keys.to_string()].into_iter().chain(root.doubts()));
    }
    print(match (args.json, args.csv) {
        (true, _) => present::json(&probe, &root, &notes, &findings, set.as_ref())?,
        (_, true) => {
            notes.iter().for_each(|note| eprintln!("{note}"));
            present::csv(&findings, set.as_ref())?
        }
        _ => present::for_people(&notes, &findings, set.as_ref()),
    })?;
    let worst = findings.iter().map(Readiness::of_resolver).max();
    let readiness = set.as_ref().map(Readiness::of_set).or(worst).unwrap_or(Readiness::NotTested);
    // DNS works with a revoked key trusted, so that is a warning. Given tags ask only their question.
    let is_lagging = given.is_none() && findings.iter().any(|each| !each.trusts_revoked.is_empty());
    Ok(if is_lagging { readiness.max(Readiness::NoTelling) } else { readiness }.into())
}

pub(crate) fn host_resolvers() -> Result<Vec<SocketAddr>> {
    list::of_this_host()
}

impl Readiness {
    fn of_resolver(finding: &Finding) -> Self {
        match finding.class {
            Some(Class::Vnew | Class::NonV) => Self::Ready,
            Some(Class::Vind | Class::Other) => Self::NoTelling,
            Some(Class::Vold) => Self::NotReady,
            None => Self::NotTested,
        }
    }

    fn of_set(set: &SetFinding) -> Self {
        match set.outcome {
            Some(Impact::NotImpacted) => Self::Ready,
            Some(Impact::Indeterminate) => Self::NoTelling,
            Some(Impact::Impacted) => Self::NotReady,
            None => Self::NotTested,
        }
    }
}

impl Args {
    /// `None` if it is for the phase to say what is asked.
    fn given_test(&self, root: &RootKeys) -> Option<Test> {
        if let Some(key) = self.key_tag {
            return Some(Test::Class { key, beside: None });
        }
        let Rollover { current, new } = Rollover::completed(root, self.current, self.new);
        let is_the_roots = self.current.is_none() && new == root.new_key();
        (!is_the_roots && current != new).then_some(Test::Rollover { current, new })
    }

    fn stub(&self) -> Stub {
        Stub { tcp: self.tcp, patience: Duration::from_secs(self.timeout) }
    }

    fn probe(&self, test: Test) -> Result<Probe> {
        let public_zone = Name::from_ascii(PUBLIC_ZONE)?;
        let zone = self.zone.as_ref().map_or(&public_zone, |zone| &zone.0).clone();
        let bogus = match &self.bogus {
            Some(bogus) => bogus.0.clone(),
            None if self.zone.is_none() => Name::from_ascii(PUBLIC_BOGUS)?,
            None => zone.prepend_label("bogus").context("the zone's name is too long")?,
        };
        let is_draft_02 = self.dialect == Dialect::Draft02;
        Ok(Probe {
            test,
            zone,
            bogus,
            qtype: match self.qtype {
                AddressType::A => RecordType::A,
                AddressType::Aaaa => RecordType::AAAA,
            },
            spelling: if is_draft_02 { Spelling::KskRoll } else { Spelling::RootKey },
            asks_for_ad: self.dialect == Dialect::Draft10,
            random_label: self.random_label,
            repeats: self.repeat,
            stub: self.stub(),
        })
    }

    fn resolvers(&self) -> Result<Vec<Server>> {
        let mut resolvers = self.resolvers.clone();
        match &self.from {
            Some(path) if path.as_os_str() == "-" => {
                resolvers.extend(list::read(Path::new("/dev/stdin"))?)
            }
            Some(path) => resolvers.extend(list::read(path)?),
            None if resolvers.is_empty() => {
                resolvers.extend(list::of_this_host()?.into_iter().map(Resolver::Address))
            }
            None => {}
        }
        let mut seen = std::collections::HashSet::new();
        resolvers.retain(|resolver| seen.insert(resolver.clone()));
        resolver::servers(resolvers, self.tls_ca.as_deref())
    }
}
