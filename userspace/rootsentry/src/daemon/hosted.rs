//! The hosted resolver, with the threads and sockets that it runs on.

use std::sync::Arc;

use anyhow::{Context, Result};
use rootsentry_resolver::{Bypass, Config, Listeners, Resolver, Trust};
use tokio::runtime::{Builder, Runtime};

use crate::settings::{Role, Settings};

pub(super) struct Hosted {
    pub(super) resolver: Arc<Resolver>,
    pub(super) bypass: Arc<Bypass>,
    listeners: Vec<Listeners>,
    runtime: Option<Runtime>,
}

impl Hosted {
    pub(super) fn start(
        role: Role,
        settings: &Settings,
        config: Config,
        trust: Trust,
    ) -> Result<Self> {
        // Each upstream query and each TCP client takes a descriptor.
        crate::process::raise_descriptor_limit();
        let workers = settings.workers().get();
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(workers).thread_name("resolver").enable_all().build();
        let runtime = runtime.context("cannot start the resolver's threads; lower --workers")?;
        let resolver = Resolver::new(config, trust, runtime.handle().clone());
        let mut hosted = Self {
            bypass: Bypass::new(&resolver),
            resolver,
            listeners: Vec::new(),
            runtime: Some(runtime),
        };
        for listen in &settings.listen {
            let is_filtered = role == Role::Filter && listen.0.port() == settings.port();
            let filtered = if is_filtered { &*settings.interface } else { &[] };
            hosted.listeners.push(Listeners::open(&hosted.resolver, listen.0, workers, filtered)?);
        }
        hosted.bypass.reply_through(
            hosted.listeners.iter().filter(|each| each.address().port() == settings.port()),
        );
        Ok(hosted)
    }
}

impl Drop for Hosted {
    fn drop(&mut self) {
        // On a thread of its own, since tokio forbids waiting for one runtime inside another.
        let runtime = self.runtime.take();
        let _ = std::thread::spawn(|| drop(runtime)).join();
    }
}
