//! The demo's private world: a signed root and zone, and if it may, two network namespaces.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;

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
    authority: SocketAddr,
    _authority_runtime: Runtime,
    namespaces: Option<Namespaces>,
    directory: TempDir,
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
        while new_key.tag() == old_key.tag() {
            new_key = Key::generate()?;
        }
        let (zone, address) = (Name::from_ascii("example.")?, [IpAddr::from([203, 0, 113, 1])]);
        let mut root = Zone::new(&Name::root(), &address)?;
        root.delegate(&zone, &zone_key)?;
        root.publish(&new_key);
        let now = Timestamp::now();
        let zones = vec![
            root.sign(&old_key, now)?,
            Zone::for_sentinel(&zone, &address)?.sign(&zone_key, now)?,
        ];

        let directory = tempfile::Builder::new()
            .prefix("rootsentry-demo")
            .tempdir()
            .context("cannot make a temporary directory")?;
        std::fs::write(directory.path().join("root.ds"), old_key.ds_line(&Name::root()))?;
        let (namespaces, why_no_xdp) = match Namespaces::create() {
            Ok(namespaces) => (Some(namespaces), None),
            Err(error) => (None, Some(error.to_string())),
        };
        let (runtime, authority) = inside(namespaces.as_ref().map(|both| &both.server), || {
            let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
            let authority = Authority::new(zones, Box::new(|_, _| ()));
            let address = runtime.block_on(authority.listen((Ipv4Addr::LOCALHOST, 0).into()))?;
            Ok((runtime, address))
        })?;
        let resolver = match namespaces {
            Some(_) => (SERVER, 53).into(),
            None => UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?,
        };
        Ok(Self {
            zone,
            old_key,
            new_key,
            resolver,
            why_no_xdp,
            authority,
            _authority_runtime: runtime,
            namespaces,
            directory,
        })
    }

    pub(super) fn control(&self) -> PathBuf {
        self.directory.path().join("control")
    }

    /// A resolver that asks nobody but the private authority.
    pub(super) fn settings(&self) -> Settings {
        Settings {
            listen: vec![Endpoint(self.resolver)],
            allow: vec![Network(IpAddr::from(CLIENT).into())],
            forward: vec![Endpoint(self.authority)],
            anchors: vec![self.directory.path().join("root.ds")],
            state_dir: Some(self.directory.path().join("state")),
            control: Some(self.control()),
            workers: Some(std::num::NonZeroUsize::MIN),
            no_tracking: true,
            ..Settings::default()
        }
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
