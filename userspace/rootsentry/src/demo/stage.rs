//! The demo's private world: a signed root and zone, and if it may, two network namespaces.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use hickory_proto::rr::Name;
use jiff::Timestamp;
use rootsentry_datapath::Programs;
use rootsentry_datapath::sandbox::Namespace;
use rootsentry_survey::authority::{Authority, Key, Zone};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use crate::daemon::background::Background;
use crate::settings::{Endpoint, Network, Role, Settings};

const INTERFACE: &str = "demo0";
const CLIENT: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 53);

struct Namespaces {
    client: Namespace,
    server: Namespace,
}

pub(super) struct Stage {
    pub(super) zone: Name,
    pub(super) old_key: Key,
    pub(super) new_key: Key,
    pub(super) resolver: SocketAddr,
    pub(super) why_no_xdp: Option<String>,
    zone_key: Key,
    authority: Arc<Authority>,
    authority_address: SocketAddr,
    _authority_runtime: Runtime,
    namespaces: Option<Namespaces>,
    directory: TempDir,
}

pub(super) struct Tracking {
    pub(super) daemon: Background,
    pub(super) address: SocketAddr,
    pub(super) control: PathBuf,
}

impl Namespaces {
    fn create() -> Result<Self> {
        let client =
            Namespace::create().context("network namespaces need root, so try it with sudo")?;
        let server = Namespace::create()?;
        Namespace::connect(INTERFACE, [(&client, CLIENT), (&server, SERVER)])
            .context("cannot make a veth")?;
        Programs::load(53, None, false)?;
        Ok(Self { client, server })
    }
}

impl Stage {
    pub(super) fn set() -> Result<Self> {
        let (old_key, zone_key) = (Key::generate()?, Key::generate()?);
        let mut new_key = Key::generate()?;
        while [old_key.tag(), old_key.revoked()?.tag()].contains(&new_key.tag()) {
            new_key = Key::generate()?;
        }
        let zone = Name::from_ascii("example.")?;
        let authority = Authority::new(Vec::new(), Box::new(|_, _| ()));

        let directory = tempfile::Builder::new()
            .prefix("rootsentry-demo")
            .tempdir()
            .context("cannot make a temporary directory")?;
        std::fs::write(directory.path().join("root.ds"), old_key.ds_line(&Name::root()))?;
        let (namespaces, why_no_xdp) = match Namespaces::create() {
            Ok(namespaces) => (Some(namespaces), None),
            Err(error) => (None, Some(error.to_string())),
        };
        let (runtime, authority_address) =
            inside(namespaces.as_ref().map(|both| &both.server), || {
                let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
                let address =
                    runtime.block_on(authority.listen((Ipv4Addr::LOCALHOST, 0).into()))?;
                Ok((runtime, address))
            })?;
        let resolver = match namespaces {
            Some(_) => (SERVER, 53).into(),
            None => UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?,
        };
        let stage = Self {
            zone,
            old_key,
            new_key,
            resolver,
            why_no_xdp,
            zone_key,
            authority,
            authority_address,
            _authority_runtime: runtime,
            namespaces,
            directory,
        };
        stage.publish_new_key()?;
        Ok(stage)
    }

    pub(super) fn publish_new_key(&self) -> Result<()> {
        self.sign_root(&[&self.old_key], &[&self.new_key])
    }

    /// Serves a root whose key set has all these keys. The first signer signs the rest of the zone too.
    pub(super) fn sign_root(&self, signers: &[&Key], others: &[&Key]) -> Result<()> {
        let (address, now) = ([IpAddr::from([203, 0, 113, 1])], Timestamp::now());
        let (first, rest) = signers.split_first().context("the root needs a signer")?;
        let mut root = Zone::new(&Name::root(), &address)?;
        root.delegate(&self.zone, &self.zone_key)?;
        rest.iter().chain(others).for_each(|key| root.publish(key));
        let mut root = root.sign(first, now)?;
        rest.iter().try_for_each(|key| root.countersign(key, now))?;
        let zone = Zone::for_sentinel(&self.zone, &address)?.sign(&self.zone_key, now)?;
        self.authority.replace(vec![root, zone]);
        Ok(())
    }

    pub(super) fn control(&self) -> PathBuf {
        self.directory.path().join("control")
    }

    /// A resolver that asks nobody but the private authority.
    pub(super) fn settings(&self) -> Settings {
        Settings {
            listen: vec![Endpoint(self.resolver)],
            allow: vec![Network(IpAddr::from(CLIENT).into())],
            forward: vec![self.authority_address.into()],
            anchors: vec![self.directory.path().join("root.ds")],
            state_dir: Some(self.directory.path().join("state")),
            control: Some(self.control()),
            workers: Some(std::num::NonZeroUsize::MIN),
            no_tracking: true,
            ..Settings::default()
        }
    }

    /// A second resolver, on another port, that starts from the old key and follows RFC 5011.
    pub(super) fn start_tracking(&self) -> Result<Tracking> {
        let address = inside(self.namespaces.as_ref().map(|both| &both.server), || {
            Ok(UdpSocket::bind((self.resolver.ip(), 0))?.local_addr()?)
        })?;
        let control = self.directory.path().join("tracking-control");
        let settings = Settings {
            listen: vec![Endpoint(address)],
            state_dir: Some(self.directory.path().join("tracking-state")),
            control: Some(control.clone()),
            no_tracking: false,
            ..self.settings()
        };
        Ok(Tracking { daemon: self.start(Role::Serve, settings)?, address, control })
    }

    pub(super) fn start(&self, role: Role, settings: Settings) -> Result<Background> {
        inside(self.namespaces.as_ref().map(|both| &both.server), || {
            Background::start(role, settings)
        })
    }

    pub(super) fn start_with_sentinel(&self) -> Result<Background> {
        match self.namespaces {
            Some(_) => self.start(
                Role::Filter,
                Settings { interface: vec![INTERFACE.into()], ..self.settings() },
            ),
            None => self.start(Role::Serve, self.settings()),
        }
    }

    pub(super) fn as_client<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        inside(self.namespaces.as_ref().map(|both| &both.client), work)
    }

    /// What a shell command needs before it in order to run as the client.
    pub(super) fn client_prefix(&self) -> String {
        self.namespaces
            .iter()
            .map(|both| format!("nsenter --net={} ", both.client.path()))
            .collect()
    }
}

fn inside<T: Send>(
    namespace: Option<&Namespace>,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    match namespace {
        Some(namespace) => namespace.enter(work)?,
        None => work(),
    }
}
