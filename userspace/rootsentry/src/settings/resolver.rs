//! The resolver's share of the settings, and the rules between them.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use rootsentry_resolver::{Config, LocalNames, Options, Signalling, hints};

use super::Settings;

impl Settings {
    /// Every address that the resolver listens on, with the flag that names it.
    pub(crate) fn listening(&self) -> impl Iterator<Item = (SocketAddr, &'static str)> + Clone {
        (self.listen.iter().map(|listen| (listen.0, "--listen")))
            .chain(self.listen_tls.iter().map(|listen| (listen.0, "--listen-tls")))
            .chain(self.listen_https.iter().map(|listen| (listen.0, "--listen-https")))
    }

    /// The same, and that of the metrics.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = (SocketAddr, &'static str)> + Clone {
        self.listening().chain(self.metrics.map(|address| (address, "--metrics")))
    }

    /// The certificate's chain and key, if a listener needs them.
    pub(crate) fn certificate_files(&self) -> Option<(&Path, &Path)> {
        self.tls_cert.as_deref().zip(self.tls_key.as_deref()).filter(|_| self.has_encryption())
    }

    fn has_encryption(&self) -> bool {
        !self.listen_tls.is_empty() || !self.listen_https.is_empty()
    }

    pub(super) fn check_resolver(&self) -> Result<()> {
        let for_clients = [
            ("--listen-tls", !self.listen_tls.is_empty()),
            ("--listen-https", !self.listen_https.is_empty()),
            ("--hosts", !self.hosts.is_empty()),
            ("--local-zone", !self.local_zone.is_empty()),
            ("--no-private-answers", self.no_private_answers),
            ("--rate-limit", self.rate_limit.is_some()),
            ("--cookie-secret", self.cookie_secret.is_some()),
            ("--server-id", self.server_id.is_some()),
        ];
        if let Some((flag, _)) = for_clients.iter().find(|each| each.1 && self.listen.is_empty()) {
            bail!(
                "{flag} is for rootsentry's own resolver; leave it out of a filter, or use `serve`"
            );
        }
        ensure!(
            !self.has_encryption() || self.certificate_files().is_some(),
            "--listen-tls and --listen-https need a certificate; give both --tls-cert and --tls-key"
        );
        for (address, flag) in self.addresses() {
            let clashes = |&(other, other_flag): &(SocketAddr, &str)| {
                other_flag != flag
                    && other.port() == address.port()
                    && rootsentry_datapath::covers(address.ip(), other.ip())
            };
            if let Some((other, other_flag)) = self.addresses().find(clashes) {
                bail!("{flag} {address} and {other_flag} {other} share a port; give each its own");
            }
        }
        self.check_routes()?;
        self.check_protection()
    }

    /// Reads the root hints, if there are any to read.
    pub(crate) fn resolver_config(&self) -> Result<Config> {
        let loopback = ["127.0.0.0/8", "::1/128"].into_iter().flat_map(str::parse);
        let hints = self.root_hints.as_deref().map(hints::read).transpose()?;
        Ok(Config {
            allow: self.allow.iter().map(|network| network.0).chain(loopback).collect(),
            dialects: self.dialects(),
            root_hints: hints.unwrap_or_else(hints::built_in),
            forwarders: self.plain_forwarders(),
            validate: !self.no_validation,
            minimise_qname: !self.no_qname_minimisation,
            query_loopback: self.query_loopback,
            ipv6_upstream: !self.no_ipv6_upstream,
            signalling: (!self.no_signalling).then(|| Signalling {
                zones: self.signal_zone.iter().map(|zone| zone.0.clone()).collect(),
                percent: self.signal_percent.unwrap_or(100),
            }),
            cache_size: self.cache_size.map_or(256 << 20, |size| size.0),
        })
    }

    /// Reads the files that the options come from.
    pub(crate) fn resolver_options(&self) -> Result<Options> {
        let mut options = Options::default();
        options.serve_stale = self.serve_stale;
        options.no_aggressive_nsec = self.no_aggressive_nsec;
        options.descriptors = Some(crate::process::half_of_the_descriptors());
        if !self.hosts.is_empty() || !self.local_zone.is_empty() {
            options.local_names = Some(LocalNames::read(&self.hosts, &self.local_zone)?.into());
        }
        self.add_routes(&mut options)?;
        let mut delegations: Vec<_> =
            options.local_names.iter().flat_map(|names| names.delegations()).collect();
        delegations.retain(|child| options.routes.iter().all(|given| given.zone != child.zone));
        options.routes.extend(delegations);
        self.add_protection(&mut options)?;
        Ok(options)
    }
}
