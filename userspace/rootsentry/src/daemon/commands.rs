//! What the daemon does for each control command.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::Name;
use rootsentry_anchors::Summary;
use rootsentry_resolver::{Resolver, RouteKind, Statistics};
use rootsentry_sentinel::{Reason, Stage};
use serde_json::{Value, json, to_value};

use super::{Daemon, MAX_TRACES};
use crate::control::trace::{self, Trace};
use crate::control::{Command, Interface, Status, WayIn};
use crate::settings::Domain;

impl Daemon {
    pub(crate) async fn handle(self: &Arc<Self>, command: Command) -> Result<Value> {
        let or_root = |domain: Option<Domain>| domain.map_or_else(Name::root, |domain| domain.0);
        let anchors = || to_value(self.summaries());
        let negative = || {
            let state = self.state();
            to_value(state.negative.list(&state.settings.insecure))
        };
        Ok(match command {
            Command::Status => to_value(self.status())?,
            Command::Reload => {
                self.reload().await?;
                to_value(self.status())?
            }
            Command::Verify { recursor } => {
                self.verify_again(recursor).await;
                to_value(self.status())?
            }
            Command::Flush { name } => {
                let (has_cache, name) = (self.state().settings.cache, or_root(name));
                // To an operator, `*.example` means every name there.
                let name = if name.is_wildcard() { name.base_name() } else { name };
                let resolver =
                    if has_cache { self.resolver().ok() } else { Some(self.resolver()?) };
                self.change(|state| {
                    resolver.inspect(|resolver| resolver.flush(&name));
                    state.empty_filter_cache();
                });
                json!({ "flushed": name.to_ascii() })
            }
            Command::InsecureList => negative()?,
            Command::InsecureAdd { domain, seconds } => {
                self.resolver()?;
                self.change(|state| state.negative.add(domain, Duration::from_secs(seconds)))?;
                negative()?
            }
            Command::InsecureRemove { domain } => {
                self.change(|state| state.negative.remove(&domain))?;
                negative()?
            }
            Command::Signals => to_value(self.resolver()?.signals())?,
            Command::Trace { name, qtype } => {
                let (name, qtype) = trace::question(&name, qtype.as_deref())?;
                let resolver = self.resolver()?;
                let _seat = self.traces.try_acquire().ok().with_context(|| {
                    format!("{MAX_TRACES} traces are running already; try again in ten seconds")
                })?;
                let trace = resolver.trace(&name, qtype).await;
                let trace = trace.context("the resolver gave no reply; see the daemon's log")?;
                to_value(Trace::new(&name, qtype, trace))?
            }
            Command::AnchorsList => anchors()?,
            Command::AnchorsHistory => to_value(self.state().trust.history())?,
            Command::AnchorsRefresh => {
                let outcome = self.refresh_all().await;
                self.export().await;
                outcome?;
                anchors()?
            }
            Command::AnchorsAdd { text } => {
                self.change(|state| state.trust.add(&text))?;
                self.export().await;
                anchors()?
            }
            Command::AnchorsRemove { key_tag, zone, force } => {
                self.change(|state| state.trust.remove(key_tag, &or_root(zone), force))?;
                self.export().await;
                anchors()?
            }
        })
    }

    fn resolver(&self) -> Result<&Resolver> {
        ensure!(
            !self.started_with.listen.is_empty(),
            "this daemon hosts no resolver; ask the validator behind it"
        );
        Ok(&self.fetcher)
    }

    /// `None` if no resolver is hosted.
    pub(crate) fn statistics(&self) -> Option<Statistics> {
        self.resolver().ok().map(Resolver::statistics)
    }

    pub(crate) fn summaries(&self) -> Vec<Summary> {
        self.state().trust.summaries()
    }

    pub(crate) fn status(&self) -> Status {
        let state = self.state();
        let mut datapath =
            state.datapath.as_ref().map(|datapath| datapath.status()).unwrap_or_default();
        let resolver = self.resolver().ok();
        datapath.counters.merge(&resolver.map(Resolver::counters).unwrap_or_default());
        let interfaces: Vec<Interface> = datapath.interfaces.drain(..).map(Into::into).collect();
        let paths = state.datapath.iter().flat_map(rootsentry_datapath::internal::paths);
        let counters = Stage::ALL.iter().map(|&stage| {
            let count =
                |&reason: &Reason| (reason.name().into(), datapath.counters.get(stage, reason));
            (stage.name().into(), Reason::ALL.iter().map(count).collect())
        });
        Status {
            release: env!("CARGO_PKG_VERSION").into(),
            role: self.role,
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            datapath: interfaces.iter().map(|each| each.datapath).max().unwrap_or(WayIn::Socket),
            log_lines_suppressed: crate::logging::suppressed(),
            counters: counters.collect(),
            interfaces,
            paths: paths.map(Into::into).collect(),
            workers: datapath.workers,
            listen: state.settings.listen.clone(),
            listen_tls: state.settings.listen_tls.clone(),
            listen_https: state.settings.listen_https.clone(),
            forward_zones: state.settings.routes(RouteKind::Forward),
            stub_zones: state.settings.routes(RouteKind::Stub),
            cache_bytes: resolver.map_or(0, Resolver::cache_bytes),
            dialects: state.settings.dialect_names().to_vec(),
            trusted_tags: self.anchors.load().root_tags().iter().collect(),
            tracking: state.refreshes.report(&state.trust),
            validator: state.validator_status(),
            warnings: state.warnings.clone(),
        }
    }
}
