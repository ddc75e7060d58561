//! Serves Prometheus metrics and health checks. Every label value comes from the configuration or
//! from a fixed list, never from a client.

mod family;
mod resolver;
mod status;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use anyhow::{Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};
use prometheus_client::registry::Registry;
use rootsentry_survey::http::{self, Response, StatusCode, plain, respond};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::AbortHandle;

use crate::daemon::Daemon;

const MAX_CONNECTIONS: usize = 64;

/// Serves the routes until it is dropped.
pub(crate) struct Exporter(AbortHandle);

impl Exporter {
    pub(crate) fn start(address: SocketAddr, daemon: &Arc<Daemon>) -> Result<Self> {
        let listener = listen(address).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    "give --metrics a port above 1023, or grant CAP_NET_BIND_SERVICE"
                }
                _ => "choose another address with --metrics",
            };
            anyhow!("cannot serve metrics on {address}: {error}; {remedy}")
        })?;
        let serving = serve(listener, Arc::downgrade(daemon));
        Ok(Self(tokio::spawn(serving).abort_handle()))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.0.abort();
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // The host may get the address later. Linux takes this option for IPv6 as well.
    setsockopt(&socket, sockopt::IpFreebind, &true)?;
    socket.bind(address)?;
    socket.listen(128)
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
            let status = daemon.status();
            let mut families = status::families(&status, &daemon.summaries());
            families.extend(
                daemon.statistics().into_iter().flat_map(|it| resolver::families(it, &status)),
            );
            for family in families {
                registry.register_collector(Box::new(family));
            }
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
