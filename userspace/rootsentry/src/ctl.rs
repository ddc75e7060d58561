//! `rootsentry ctl`: sends one command, and shows the answer to a person or a program.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Subcommand;
use rootsentry_anchors::format::{self, Format, text};
use rootsentry_anchors::tracker::Transition;
use rootsentry_anchors::{AnchorSet, Summary, WithTags, configuration};
use serde_json::{Value, from_value, to_value};

use crate::control::trace::Trace;
use crate::control::{Command, NegativeAnchor, Status, Tracking, WarningKind, client};
use crate::output::{anchor_table, key_tags, list, print, print_json, table, time, word};
use crate::settings::{DEFAULT_CONTROL, Domain};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "SOCKET", default_value = DEFAULT_CONTROL)]
    control: PathBuf,
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the attach mode, the trusted key tags, warnings and counters
    Status,
    /// Read the configuration, the anchor files and the local names again
    Reload,
    /// Count the key tags that clients have signalled (RFC 8145)
    Signals,
    /// Forget what is cached at and below NAME, or everything
    Flush { name: Option<Domain> },
    /// Resolve a name afresh, and show each server that is asked and the chain of trust
    Trace {
        /// A domain name, or an address for its reverse name
        name: String,
        /// The record type [default: A, or PTR for an address]
        #[arg(value_name = "TYPE")]
        qtype: Option<String>,
    },
    /// List or change the domains that are not validated
    #[command(subcommand)]
    Insecure(InsecureAction),
    /// List or change the trust anchors
    #[command(subcommand)]
    Anchors(AnchorAction),
}

#[derive(Subcommand)]
enum AnchorAction {
    /// List every anchor with its state
    List,
    /// List the changes of state, oldest first
    History,
    /// Fetch the anchored zones' keys now, and wait for the result
    Refresh,
    /// Trust the anchors in a file, or in a validator's configuration
    Add { file: PathBuf },
    /// Stop trusting a key
    Remove {
        /// The key's tag; a revoked key answers to both of its own
        tag: u16,
        /// The key's zone [default: the root]
        #[arg(long)]
        zone: Option<Domain>,
        /// Remove it even if it is the last trusted root key
        #[arg(long)]
        force: bool,
    },
}

#[derive(Subcommand)]
enum InsecureAction {
    /// List the negative anchors
    List,
    /// Stop validating a domain for a while
    Add {
        domain: Domain,
        /// For how long, such as 90s, 30m or 12h; a week at most
        #[arg(long = "for", value_name = "TIME", default_value = "1h")]
        lifetime: jiff::SignedDuration,
    },
    /// Validate a domain again
    Remove { domain: Domain },
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let command = match args.action {
        Action::Status => Command::Status,
        Action::Reload => Command::Reload,
        Action::Signals => Command::Signals,
        Action::Trace { name, qtype } => Command::Trace { name, qtype },
        Action::Anchors(AnchorAction::History) => Command::AnchorsHistory,
        Action::Anchors(AnchorAction::Refresh) => Command::AnchorsRefresh,
        Action::Flush { name } => Command::Flush { name },
        Action::Insecure(InsecureAction::List) => Command::InsecureList,
        Action::Insecure(InsecureAction::Add { domain, lifetime }) => {
            Command::InsecureAdd { domain, seconds: lifetime.as_secs().try_into().unwrap_or(0) }
        }
        Action::Insecure(InsecureAction::Remove { domain }) => Command::InsecureRemove { domain },
        Action::Anchors(AnchorAction::List) => Command::AnchorsList,
        Action::Anchors(AnchorAction::Add { file }) => {
            Command::AnchorsAdd { text: self_contained(&file)? }
        }
        Action::Anchors(AnchorAction::Remove { tag, zone, force }) => {
            Command::AnchorsRemove { key_tag: tag, zone, force }
        }
    };
    let mut result = client::ask(&args.control, &command)?;
    if let Command::AnchorsList
    | Command::AnchorsRefresh
    | Command::AnchorsAdd { .. }
    | Command::AnchorsRemove { .. } = command
    {
        add_revoked_tags(&mut result, &args.control)?;
    }
    if args.json { print_json(&result) } else { print(for_people(&command, result)?) }?;
    if matches!(command, Command::AnchorsAdd { .. } | Command::AnchorsRemove { .. }) {
        let status = client::ask(&args.control, &Command::Status)?;
        if let Some(note) = status["validator"]["note_on_edits"].as_str() {
            eprintln!("rootsentry: {note}");
        }
        let status: Status = from_value(status)?;
        let unfinished = [WarningKind::SaveFailed, WarningKind::ExportFailed];
        for warning in status.warnings.iter().filter(|warning| unfinished.contains(&warning.kind)) {
            eprintln!("rootsentry: warning: {}", warning.message);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// The file's anchors as one text, since the daemon may not see the files that it includes.
fn self_contained(file: &Path) -> Result<String> {
    let (text, now) = (text::read(file)?, jiff::Timestamp::now());
    let whole = configuration::of_text(&text, file, Path::new("/"), now).outcome?;
    for warning in &whole.warnings {
        eprintln!("rootsentry: warning: {warning}");
    }
    if format::parse(&text, now).is_ok_and(|anchors| anchors == whole.anchors) {
        return Ok(text);
    }
    // Unbound's format keeps the states, but holds one zone.
    let set = AnchorSet::from_iter(whole.anchors);
    let zones = set.anchors().chunk_by(|one, other| one.zone == other.zone);
    zones
        .map(|anchors| Format::Unbound.write(&anchors.iter().cloned().collect()))
        .collect::<Result<_, _>>()
        .map_err(|problem| anyhow!("cannot use {}: {problem}", file.display()))
}

/// A validator's file can list a key that the zone has revoked, which only the history tells.
fn add_revoked_tags(anchors: &mut Value, control: &Path) -> Result<()> {
    let history: Vec<WithTags<Transition>> =
        from_value(client::ask(control, &Command::AnchorsHistory)?)?;
    for anchor in anchors.as_array_mut().into_iter().flatten() {
        let WithTags { entry, tags, .. } = WithTags::from(from_value::<Summary>(anchor.clone())?);
        let mut changes = history.iter().filter(|change| {
            (&change.entry.zone, change.entry.key_tag) == (&entry.zone, entry.key_tag)
        });
        let tags = tags.or_else(|| changes.find_map(|change| change.tags));
        if let (Value::Object(fields), Value::Object(more)) = (anchor, to_value(tags)?) {
            fields.extend(more);
        }
    }
    Ok(())
}

fn for_people(command: &Command, result: Value) -> Result<String> {
    Ok(match command {
        Command::Status | Command::Verify { .. } => {
            status(&from_value(result.clone())?, &result["validator"])
        }
        Command::Reload => {
            let Status { trusted_tags, warnings, .. } = from_value(result)?;
            let warnings: String =
                warnings.iter().map(|each| format!("\nwarning: {}", each.message)).collect();
            format!("reloaded; trusted root keys: {}{warnings}", list(trusted_tags))
        }
        Command::Flush { .. } => "flushed".into(),
        Command::InsecureList | Command::InsecureAdd { .. } | Command::InsecureRemove { .. } => {
            let row = |anchor: NegativeAnchor| [anchor.domain.to_string(), time(anchor.until)];
            table(["DOMAIN", "UNTIL"], from_value::<Vec<_>>(result)?.into_iter().map(row))
        }
        Command::Trace { .. } => from_value::<Trace>(result)?.to_string(),
        Command::Signals => crate::signals::table(&from_value(result)?),
        Command::AnchorsHistory => {
            let row = |WithTags { entry: change, tags, .. }: WithTags<Transition>| {
                let [from, to] =
                    [change.from, change.to].map(|state| state.map_or("-".into(), word));
                [
                    time(Some(change.at)),
                    change.zone,
                    key_tags(change.key_tag, tags),
                    from,
                    to,
                    change.cause,
                ]
            };
            table(
                ["TIME", "ZONE", "TAG", "FROM", "TO", "CAUSE"],
                from_value::<Vec<_>>(result)?.into_iter().map(row),
            )
        }
        Command::AnchorsList
        | Command::AnchorsRefresh
        | Command::AnchorsAdd { .. }
        | Command::AnchorsRemove { .. } => anchor_table(&from_value::<Vec<_>>(result)?),
    })
}

fn status(status: &Status, validator: &Value) -> String {
    let Status { release, pid, uptime_seconds, .. } = status;
    let role = word(status.role);
    let mut facts = vec![
        ("daemon", format!("rootsentry {release} {role}, process {pid}, up {uptime_seconds} s")),
        ("data path", word(status.datapath)),
        ("workers", status.workers.to_string()),
    ];
    for interface in &status.interfaces {
        let hook = interface.tc_hook.map_or(String::new(), |hook| format!(" and {}", word(hook)));
        let (name, mode, queues) = (&interface.name, word(interface.datapath), interface.queues);
        let cache = if interface.kernel_cache { ", in-kernel cache" } else { "" };
        facts.push(("interface", format!("{name}: {mode}{hook}, queues: {queues}{cache}")));
    }
    facts.extend(status.paths.iter().map(|paths| ("paths", paths.to_string())));
    if !status.listen.is_empty() {
        facts.push(("listening on", list(&status.listen)));
    }
    if !status.listen_tls.is_empty() {
        facts.push(("TLS on", list(&status.listen_tls)));
    }
    if !status.listen_https.is_empty() {
        facts.push(("HTTPS on", list(&status.listen_https)));
    }
    if !status.listen.is_empty() {
        facts.push(("cache", bytesize::ByteSize::b(status.cache_bytes as u64).to_string()));
    }
    facts.extend(status.forward_zones.iter().map(|route| ("forward zone", route.to_string())));
    facts.extend(status.stub_zones.iter().map(|route| ("stub zone", route.to_string())));
    facts.push(("dialects", list(status.dialects.iter().map(word))));
    facts.push(("trusted root keys", list(&status.trusted_tags)));
    for Tracking { zone, last_success, next_attempt } in &status.tracking {
        facts.push((
            "tracking",
            format!("{zone} last refreshed {}, next {}", time(*last_success), time(*next_attempt)),
        ));
    }
    facts.extend(validator["process"].as_str().map(|process| ("validator", process.into())));
    for (title, field) in [
        ("verified", "verified"),
        ("not verified", "unverified"),
        ("no verdicts for", "other_servers"),
    ] {
        let items = validator[field].as_array().into_iter().flatten().filter_map(Value::as_str);
        facts.extend(items.map(|item| (title, item.into())));
    }
    for (title, field) in [("verdicts", "note_on_verdicts"), ("UNVERIFIED", "caution")] {
        facts.extend(validator[field].as_str().map(|text| (title, text.into())));
    }
    facts.extend(status.warnings.iter().map(|warning| ("WARNING", warning.message.clone())));

    let counters = status.counters.iter().flat_map(|(stage, reasons)| {
        let seen = reasons.iter().filter(|(_, count)| **count > 0);
        seen.map(|(reason, count)| [stage.clone(), reason.clone(), count.to_string()])
    });
    let facts = table(["", ""], facts.into_iter().map(|(name, fact)| [name.into(), fact]));
    format!("{facts}\n\n{}", table(["STAGE", "REASON", "COUNT"], counters))
}
