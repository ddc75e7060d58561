//! The hosted resolver, with the threads and sockets that it runs on.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use rootsentry_datapath::Filtered;
use rootsentry_datapath::requirements::keep_capabilities;
use rootsentry_resolver::{Bypass, Config, ListenOptions, Listeners, Options, Resolver, Trust};
use rootsentry_tls::Certificate;
use tokio::runtime::{Builder, Runtime};

use crate::process::half_of_the_descriptors;
use crate::settings::Settings;

pub(super) struct Hosted {
    pub(super) resolver: Arc<Resolver>,
    pub(super) bypass: Arc<Bypass>,
    pub(super) filtered: Filtered,
    workers: usize,
    listeners: Vec<Listeners>,
    runtime: Option<Runtime>,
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
            listeners: Vec::new(),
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
        _certificate: Option<&Arc<Certificate>>,
    ) -> Result<Vec<Listeners>> {
        let descriptors = half_of_the_descriptors() / settings.listen.len();
        let mut opened: Vec<Listeners> = Vec::new();
        for address in settings.listen.iter().map(|listen| listen.0) {
            let ours = || self.listeners.iter().chain(&opened).map(Listeners::address);
            if ours().all(|other| other != address) {
                let shares_port = ours().any(|other| overlap(other, address));
                let options = ListenOptions {
                    sockets: self.workers,
                    descriptors,
                    filtered: self.filtered.clone(),
                    shares_port,
                };
                opened.push(Listeners::open(&self.resolver, address, &options)?);
            }
        }
        Ok(opened)
    }

    /// Takes in what [`Self::open`] gave, and closes what `settings` no longer has.
    pub(super) fn switch(&mut self, settings: &Settings, opened: Vec<Listeners>) {
        let is_unwanted =
            |each: &mut Listeners| settings.listen.iter().all(|listen| listen.0 != each.address());
        self.listeners.extract_if(.., is_unwanted).for_each(|old| old.retire(&self.resolver));
        self.listeners.extend(opened);
        self.bypass.reply_through(
            self.listeners.iter().filter(|each| each.address().port() == settings.port()),
        );
    }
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
