//! The hosted resolver, with the threads and sockets that it runs on.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use rootsentry_datapath::Filtered;
use rootsentry_datapath::requirements::keep_capabilities;
use rootsentry_resolver::{
    Bypass, Config, EncryptedListener, Encryption, ListenOptions, Listeners, Options, Protocol,
    Resolver, Trust,
};
use rootsentry_tls::Certificate;
use tokio::runtime::{Builder, Runtime};

use crate::process::half_of_the_descriptors;
use crate::settings::Settings;

pub(super) struct Hosted {
    pub(super) resolver: Arc<Resolver>,
    pub(super) bypass: Arc<Bypass>,
    pub(super) filtered: Filtered,
    workers: usize,
    listeners: Open,
    runtime: Option<Runtime>,
}

#[derive(Default)]
pub(super) struct Open {
    plain: Vec<Listeners>,
    encrypted: Vec<EncryptedListener>,
}

impl Open {
    fn overlaps(&self, address: SocketAddr) -> bool {
        let encrypted = self.encrypted.iter().map(EncryptedListener::address);
        self.plain
            .iter()
            .map(Listeners::address)
            .chain(encrypted)
            .any(|ours| overlap(ours, address))
    }

    fn has(&self, endpoint: (Protocol, SocketAddr)) -> bool {
        self.encrypted.iter().any(|each| (each.protocol(), each.address()) == endpoint)
    }

    fn encryption(&self) -> Option<&Arc<Encryption>> {
        self.encrypted.first().map(EncryptedListener::encryption)
    }
}

impl Hosted {
    pub(super) fn start(
        settings: &Settings,
        config: Config,
        options: Options,
        trust: Trust,
        certificate: Option<&Arc<Certificate>>,
    ) -> Result<Self> {
        let workers = settings.workers().get();
        let runtime = Builder::new_multi_thread()
            .worker_threads(workers)
            .thread_name("resolver")
            .on_thread_start(|| drop(keep_capabilities(&[])))
            .enable_all()
            .build()
            .context("cannot start the resolver's threads; lower --workers")?;
        let resolver = Resolver::new(config, trust, runtime.handle().clone());
        // Before the first query can come.
        resolver.set_options(options);
        let mut hosted = Self {
            bypass: Bypass::new(&resolver),
            resolver,
            filtered: Filtered::default(),
            workers,
            listeners: Open::default(),
            runtime: Some(runtime),
        };
        let opened = hosted.open(settings, certificate)?;
        hosted.switch(settings, opened);
        Ok(hosted)
    }

    /// Opens the addresses of `settings` that are not open yet.
    pub(super) fn open(
        &self,
        settings: &Settings,
        certificate: Option<&Arc<Certificate>>,
    ) -> Result<Open> {
        let mut opened = Open::default();
        for address in settings.listen.iter().map(|listen| listen.0) {
            let mut ours = self.listeners.plain.iter().chain(&opened.plain);
            if ours.all(|each| each.address() != address) {
                let options = ListenOptions {
                    sockets: self.workers,
                    descriptors: Shares::of(settings).each_plain,
                    filtered: self.filtered.clone(),
                    shares_port: self.listeners.overlaps(address) || opened.overlaps(address),
                };
                opened.plain.push(Listeners::open(&self.resolver, address, &options)?);
            }
        }
        for endpoint @ (protocol, address) in encrypted_endpoints(settings) {
            if self.listeners.has(endpoint) || opened.has(endpoint) {
                continue;
            }
            let encryption = match self.listeners.encryption().or(opened.encryption()) {
                Some(shared) => Arc::clone(shared),
                None => {
                    let certificate = certificate.context("give --tls-cert and --tls-key")?;
                    Encryption::new(&self.resolver, certificate)?
                }
            };
            let shares_port = self.listeners.overlaps(address) || opened.overlaps(address);
            let listener = EncryptedListener::open(&encryption, protocol, address, shares_port)?;
            opened.encrypted.push(listener);
        }
        Ok(opened)
    }

    /// Takes in what [`Self::open`] gave, and closes what `settings` no longer has.
    pub(super) fn switch(&mut self, settings: &Settings, opened: Open) {
        let Open { plain, encrypted } = &mut self.listeners;
        let is_unwanted =
            |each: &mut Listeners| settings.listen.iter().all(|listen| listen.0 != each.address());
        plain.extract_if(.., is_unwanted).for_each(|old| old.retire(&self.resolver));
        plain.extend(opened.plain);
        self.bypass
            .reply_through(plain.iter().filter(|each| each.address().port() == settings.port()));

        let is_unwanted = |each: &mut EncryptedListener| {
            encrypted_endpoints(settings).all(|wanted| wanted != (each.protocol(), each.address()))
        };
        encrypted.extract_if(.., is_unwanted).for_each(EncryptedListener::retire);
        encrypted.extend(opened.encrypted);

        let shares = Shares::of(settings);
        plain.iter().for_each(|each| each.set_descriptors(shares.each_plain));
        if let Some(encryption) = self.listeners.encryption() {
            encryption.set_descriptors(shares.encrypted);
        }
    }
}

/// How the clients' half of the descriptors is divided, so that no transport can starve another.
struct Shares {
    each_plain: usize,
    /// Most of them, since these clients stay connected.
    encrypted: usize,
}

impl Shares {
    fn of(settings: &Settings) -> Self {
        let all = half_of_the_descriptors();
        let encrypted = encrypted_endpoints(settings).next().map_or(0, |_| all / 4 * 3);
        Self { each_plain: (all - encrypted) / settings.listen.len().max(1), encrypted }
    }
}

fn encrypted_endpoints(settings: &Settings) -> impl Iterator<Item = (Protocol, SocketAddr)> {
    let tls = settings.listen_tls.iter().map(|listen| (Protocol::Tls, listen.0));
    tls.chain(settings.listen_https.iter().map(|listen| (Protocol::Https, listen.0)))
}

/// Whether one of the two is the wildcard of the other's family and port.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let covers = rootsentry_datapath::covers;
    one.port() == other.port() && (covers(one.ip(), other.ip()) || covers(other.ip(), one.ip()))
}

impl Drop for Hosted {
    fn drop(&mut self) {
        // On a thread of its own, since tokio forbids waiting for one runtime inside another.
        let runtime = self.runtime.take();
        let _ = std::thread::spawn(|| drop(runtime)).join();
    }
}
