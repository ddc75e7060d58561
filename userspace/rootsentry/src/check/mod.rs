//! `rootsentry check`: finds what would stop the daemon, and says what to do next. It changes
//! no file or setting, and asks only the daemon and the validator behind the filter.

mod access;
mod addresses;
mod advice;
mod datapath;
mod host;
mod report;
mod state;
mod validator;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use rootsentry_anchors::{AnchorSet, format};
use rootsentry_resolver::RouteKind;
use rootsentry_tls::Certificate;

use self::access::Runner;
use self::advice::paths;
use self::report::{Grade, Report};
use crate::control::{Command, Status, WarningKind, client};
use crate::output::{list, print, print_json, word};
use crate::settings::Settings;

/// The file that the packaged service reads.
const PACKAGED_CONFIG: &str = "/etc/rootsentry/rootsentry.toml";

const MEND: &str = "mend what is marked `error`, and check again";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Settings,
}

pub(crate) fn run(Args { json, mut flags }: Args) -> Result<ExitCode> {
    if flags == Settings::default() && Path::new(PACKAGED_CONFIG).exists() {
        flags.config = Some(PACKAGED_CONFIG.into());
    }
    let mut report = Report::default();
    report.next = MEND.into();
    match flags.merged().and_then(|given| Ok((flags.resolve(given.role())?, given))) {
        Ok((settings, given)) => examine(&settings, &given, &mut report),
        Err(error) => report.add("configuration", Grade::Error, error),
    }
    if json { print_json(&report) } else { print(&report) }?;
    report.first_error().map_or(Ok(ExitCode::SUCCESS), |error| Err(anyhow!("{error}")))
}

/// `given` is `settings` without the defaults.
fn examine(settings: &Settings, given: &Settings, report: &mut Report) {
    let role = given.role();
    let source =
        settings.config.as_ref().map_or("the flags".into(), |path| path.display().to_string());
    report.judge(
        "configuration",
        Grade::Error,
        settings.resolver_config().map(|_| format!("{source}, for `{}`", word(role))),
    );
    for doubt in settings.doubts() {
        report.add("configuration", Grade::Warning, doubt);
    }
    examine_resolver_files(settings, report);
    if settings.is_open_to_forgery() {
        let advice = "--allow lets everybody in, so forged queries could flood others; \
                      add --rate-limit, unless a firewall keeps the internet out";
        report.add("rate limit", Grade::Warning, advice);
    }
    let running = client::ask(settings.control(), &Command::Status).ok();
    let running: Option<Status> = running.and_then(|status| serde_json::from_value(status).ok());
    let is_in_front = settings.listen.is_empty();
    let runner = Runner::of(settings);
    let anchors = examine_anchors(settings, runner.as_ref(), report);
    let reported = anchors.iter().flat_map(|anchors| anchors.root_tags().iter()).collect();
    let observation =
        is_in_front.then(|| validator::observe(settings, reported, running.is_some()));
    let fresh = observation.as_ref().filter(|_| running.is_some());
    let fresh = fresh.and_then(|it| validator::fresh_status(settings, it));
    let running = fresh.or(running);
    let warnings = running.iter().flat_map(|status| &status.warnings);
    // The settings that count are those just read, whose own doubts have been given.
    for warning in warnings.filter(|warning| warning.kind != WarningKind::DoubtfulSetting) {
        let grade = if warning.kind.makes_sentinel_lie() { Grade::Error } else { Grade::Warning };
        report.add("daemon", grade, &warning.message);
    }

    let filterable = if is_in_front { None } else { validator::list(report) };
    if let Some((anchors, observation)) = anchors.zip(observation) {
        validator::examine(settings, &observation, anchors, report);
    }
    report.judge("clock", Grade::Error, host::clock(Timestamp::now()));
    if let Some(directory) = settings.state_dir() {
        state::examine(directory, settings, running.is_some(), report);
    }
    if let Some(user) = &settings.user {
        report.judge("user", Grade::Error, crate::daemon::find_user(user).map(|user| user.name));
    }
    datapath::examine(role, settings, running.as_ref(), report);

    let is_unconfigured =
        given.role.is_none() && given.listen.is_empty() && given.interface.is_empty();
    let filterable = filterable.filter(|_| is_unconfigured);
    // The default addresses of a daemon that has no settings yet are nobody's mistake.
    let grade = if running.is_some() || is_unconfigured { Grade::Warning } else { Grade::Error };
    let taken = addresses::examine(settings, running.as_ref(), grade, report);

    let config = settings.config.as_deref();
    report.next = match (running, filterable, taken) {
        _ if report.has_error_other_than("address") => MEND.into(),
        (None, Some(validator), _) => advice::add_filter(&validator, config, runner.as_ref()),
        (.., Some(taken)) => advice::free(taken),
        (Some(_), ..) => {
            "the daemon is running; `rootsentry ctl reload` applies this configuration".into()
        }
        (None, None, None) => advice::start(role, config),
    };
}

fn examine_resolver_files(settings: &Settings, report: &mut Report) {
    match settings.resolver_options() {
        Ok(options) => {
            if let Some(names) = &options.local_names {
                report.add("local names", Grade::Ok, format!("{} records", names.records()));
                for doubt in names.doubts() {
                    report.add("local names", Grade::Warning, doubt);
                }
            }
        }
        Err(error) => report.add("files", Grade::Error, error),
    }
    for (kind, subject) in [(RouteKind::Forward, "forward zone"), (RouteKind::Stub, "stub zone")] {
        for route in settings.routes(kind) {
            report.add(subject, Grade::Ok, route);
        }
    }
    if let Some((chain, key)) = settings.certificate_files() {
        let pair = Certificate::load(chain, key).map_err(anyhow::Error::from);
        if let Some(doubt) = pair.as_deref().ok().and_then(crate::daemon::doubt_about_dates) {
            report.add("certificate", Grade::Warning, doubt);
        }
        let pair = pair.map(|_| format!("{} matches its key", chain.display()));
        report.judge("certificate", Grade::Error, pair);
    }
}

/// `None` if a file cannot be used.
fn examine_anchors(
    settings: &Settings,
    runner: Option<&Runner>,
    report: &mut Report,
) -> Option<AnchorSet> {
    let mut anchors =
        if settings.anchors.is_empty() { rootsentry_anchors::built_in() } else { Vec::new() };
    let mut sources = Vec::new();
    for file in &settings.anchors {
        let read = format::read_whole(file, Timestamp::now());
        let read = read.inspect_err(|error| report.add("anchors", Grade::Error, error)).ok()?;
        read.warnings.iter().for_each(|warning| report.add("anchors", Grade::Warning, warning));
        anchors.extend(read.anchors);
        sources.extend(read.sources);
    }
    runner.inspect(|runner| runner.examine(settings, &sources, report));
    let anchors = settings.abilities().limit(anchors.into_iter().collect());
    settings
        .abilities()
        .doubts(&anchors)
        .for_each(|doubt| report.add("anchors", Grade::Warning, doubt));
    let source = if settings.anchors.is_empty() {
        "built in".into()
    } else {
        paths(&settings.anchors, ", ")
    };
    if anchors.root_tags().iter().next().is_none() {
        let problem = format!(
            "there is no root key in {source}, so the sentinel would report every key as untrusted; \
             add the file that holds the root's keys"
        );
        report.add("anchors", Grade::Warning, problem);
    } else {
        let tags = list(anchors.root_tags().iter());
        report.add("anchors", Grade::Ok, format!("root keys {tags} ({source})"));
    }
    for doubt in rootsentry_anchors::doubts::long_missing(anchors.anchors(), Timestamp::now()) {
        report.add("anchors", Grade::Warning, doubt);
    }
    if let Some(problem) = rootsentry_anchors::outdated(&anchors, Timestamp::now()) {
        report.add("anchors", Grade::Warning, problem);
    }
    Some(anchors)
}
