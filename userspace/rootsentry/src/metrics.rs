//! Prometheus metrics and health checks, made from the same snapshot as `ctl status`. Every label
//! value comes from the configuration or from a fixed list, never from a client.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use jiff::Timestamp;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use rootsentry_anchors::Summary;
use rootsentry_survey::http::{self, Response, StatusCode, plain, respond};
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use crate::control::{Status, WarningKind};
use crate::daemon::Daemon;
use crate::output::word;

const MAX_CONNECTIONS: usize = 64;

/// Serves the routes until it is dropped.
pub(crate) struct Exporter(AbortHandle);

impl Exporter {
    pub(crate) fn start(address: SocketAddr, daemon: &Arc<Daemon>) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address).map_err(|error| {
            anyhow!(
                "cannot serve metrics on {address}: {error}; choose another address with --metrics"
            )
        })?;
        listener.set_nonblocking(true)?;
        let serving = serve(TcpListener::from_std(listener)?, Arc::downgrade(daemon));
        Ok(Self(tokio::spawn(serving).abort_handle()))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn serve(listener: TcpListener, daemon: Weak<Daemon>) {
    let handler = move |request: http::Request| {
        let response = daemon.upgrade().map(|daemon| route(request.uri().path(), &daemon));
        std::future::ready(
            response.unwrap_or_else(|| plain(StatusCode::SERVICE_UNAVAILABLE, "stopping")),
        )
    };
    http::serve(listener, MAX_CONNECTIONS, handler).await;
}

fn route(path: &str, daemon: &Daemon) -> Response {
    match path {
        "/metrics" => {
            let (mut registry, mut text) = (Registry::default(), String::new());
            registry.register_collector(Box::new(Snapshot {
                status: daemon.status(),
                anchors: daemon.summaries(),
            }));
            match prometheus_client::encoding::text::encode(&mut text, &registry) {
                Ok(()) => respond(
                    StatusCode::OK,
                    "application/openmetrics-text; version=1.0.0; charset=utf-8",
                    text,
                ),
                Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, error),
            }
        }
        "/healthz" => plain(StatusCode::OK, "ok"),
        "/readyz" => {
            match daemon.status().warnings.iter().find(|warning| warning.kind.stops_service()) {
                Some(warning) => plain(StatusCode::SERVICE_UNAVAILABLE, &warning.message),
                None => plain(StatusCode::OK, "ready"),
            }
        }
        _ => plain(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz"),
    }
}

#[derive(Debug)]
struct Snapshot {
    status: Status,
    anchors: Vec<Summary>,
}

type Sample = (Vec<(&'static str, String)>, u64);

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for (name, kind, help, samples) in self.families() {
            let name = format!("rootsentry_{name}");
            let mut family = encoder.encode_descriptor(&name, help, None, kind)?;
            for (labels, value) in samples {
                let mut metric = family.encode_family(&labels)?;
                match kind {
                    Counter => metric
                        .encode_counter::<prometheus_client::encoding::NoLabelSet, _, u64>(
                            &value, None,
                        ),
                    _ => metric.encode_gauge(&(value as i64)),
                }?;
            }
        }
        Ok(())
    }
}

impl Snapshot {
    fn families(&self) -> [(&'static str, MetricType, &'static str, Vec<Sample>); 9] {
        let (status, now) = (&self.status, Timestamp::now());
        let seconds =
            |from: Timestamp, to: Timestamp| to.duration_since(from).as_secs().max(0) as u64;
        let zone = |zone: &str| ("zone", zone.replace('\\', "\\\\").replace('"', "\\\""));
        let key = |anchor: &Summary| {
            vec![
                zone(&anchor.zone),
                ("key_tag", anchor.key_tag.to_string()),
                ("algorithm", anchor.algorithm.to_string()),
                ("state", word(anchor.state)),
            ]
        };
        let mut anchors: Vec<&Summary> = self.anchors.iter().collect();
        // Two keys with one tag and one state would make the same series twice.
        anchors.dedup_by_key(|anchor| key(anchor));

        let info = vec![
            ("release", status.release.clone()),
            ("role", word(status.role)),
            ("datapath", word(status.datapath)),
        ];
        let trusted = anchors.iter().map(|anchor| (key(anchor), anchor.trusted.into()));
        let held = anchors
            .iter()
            .filter_map(|anchor| Some((key(anchor), seconds(now, anchor.hold_down_until?))));
        let refreshed = status.tracking.iter().map(|tracking| {
            (
                vec![zone(&tracking.zone)],
                tracking.last_success.map_or(status.uptime_seconds, |at| seconds(at, now)),
            )
        });
        let warnings = WarningKind::value_variants().iter().map(|&kind| {
            (
                vec![("kind", word(kind))],
                status.warnings.iter().filter(|warning| warning.kind == kind).count() as u64,
            )
        });
        let packets = status.counters.iter().flat_map(|(path, reasons)| {
            let seen = reasons.iter().filter(|(_, count)| **count > 0);
            seen.map(|(reason, count)| {
                (vec![("path", path.clone()), ("reason", reason.clone())], *count)
            })
        });
        let verdicts =
            [("is", "original"), ("is", "servfail"), ("not", "original"), ("not", "servfail")].map(
                |(sense, outcome)| {
                    let count = status
                        .counters
                        .values()
                        .filter_map(|reasons| reasons.get(&format!("{sense}_ta_{outcome}")))
                        .sum();
                    (vec![("label", format!("{sense}-ta")), ("outcome", outcome.into())], count)
                },
            );
        [
            ("build_info", Gauge, "The release, the role and the data path", vec![(info, 1)]),
            (
                "anchor_trusted",
                Gauge,
                "Whether each key is trusted, with its state",
                trusted.collect(),
            ),
            (
                "anchor_hold_down_remaining_seconds",
                Gauge,
                "Time left in a hold-down",
                held.collect(),
            ),
            (
                "refresh_age_seconds",
                Gauge,
                "Time since the last good refresh, or since the start",
                refreshed.collect(),
            ),
            ("warnings", Gauge, "Warnings in force, by kind", warnings.collect()),
            (
                "log_lines_suppressed",
                Counter,
                "Log lines that the rate limit dropped",
                vec![(vec![("role", word(status.role))], status.log_lines_suppressed)],
            ),
            ("verdicts", Counter, "Sentinel verdicts", verdicts.into()),
            ("packets", Counter, "Packets by path and reason", packets.collect()),
            (
                "cache_bytes",
                Gauge,
                "Memory in the caches",
                vec![(vec![("role", word(status.role))], status.cache_bytes as u64)],
            ),
        ]
    }
}
