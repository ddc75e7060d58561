//! How a run begins: the zones that are there already, and the resolver's settings.

use std::net::SocketAddr;
use std::sync::Arc;

use rootsentry_anchors::{Anchor, Dnskey, Material};
use rootsentry_resolver::{Config, Trust};
use rootsentry_sentinel::Dialects;
use tokio::runtime::{Builder, Runtime};

use crate::dns::Name;
use crate::failure::Failure;
use crate::internet::{FORWARDER, Internet};
use crate::scenario::{Change, Mode, Step, ZoneSpec};
use crate::zones::Registry;

/// Nothing is ever evicted from caches of this size, so what is wrongly kept stays to be found.
const CACHE_SIZE: usize = 16 << 20;

/// One thread, whose time passes only while every task waits.
pub(crate) fn runtime() -> Runtime {
    // The resolver draws on this thread's generator.
    fastrand::seed(0);
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime without I/O needs nothing")
}

/// The zones and records that `steps` begin with, which have always existed, and the other steps.
pub(crate) fn first_zones(steps: &[Step]) -> Result<(Registry, &[Step]), Failure> {
    let mut registry = Registry::default();
    if !matches!(steps, [Step::Change(Change::Delegate(zone)), ..] if zone.apex.is_root()) {
        let root = Change::Delegate(ZoneSpec::new(Name::ROOT));
        registry.apply(&root, 0).expect("nothing is in the root's way");
    }
    let mut rest = steps;
    while let [step @ Step::Change(change @ (Change::Delegate(_) | Change::Set(_))), later @ ..] =
        rest
    {
        registry.apply(change, 0).map_err(|why| Failure::invalid(step, why))?;
        rest = later;
    }
    Ok((registry, rest))
}

pub(crate) fn config(mode: Mode, internet: &Internet) -> Config {
    let root_servers = internet.history.registry.zones().take(1).flat_map(|root| &root.servers);
    let forwarder = (mode == Mode::Forwarding).then(|| SocketAddr::from((FORWARDER, 53)));
    Config {
        allow: vec!["127.0.0.0/8".parse().expect("a network")],
        dialects: Dialects::NONE,
        root_hints: root_servers.map(|&address| address.into()).collect(),
        forwarders: forwarder.into_iter().collect(),
        validate: true,
        minimise_qname: mode == Mode::Minimising,
        query_loopback: false,
        ipv6_upstream: false,
        signalling: None,
        cache_size: CACHE_SIZE,
    }
}

pub(crate) fn trust(internet: &mut Internet) -> Trust {
    let key = internet.signer.trust_anchor();
    let key = Dnskey { flags: key.flags, algorithm: key.algorithm, public_key: key.public_key };
    let anchor = Anchor::new(".".parse().expect("the root"), Material::Key(key));
    Trust { anchors: Arc::new([anchor].into_iter().collect()), insecure: Vec::new() }
}
