//! A client and a server, in two namespaces with a veth between them.

use std::ffi::OsStr;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

use crate::{Namespace, Process};

pub const CLIENT_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
pub const SERVER_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 53));
pub const CLIENT_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
pub const SERVER_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x53));
pub const SERVERS: [IpAddr; 2] = [SERVER_V4, SERVER_V6];

#[derive(Clone, Copy, Debug)]
pub struct Wiring {
    pub queues: u32,
    pub mtu: u32,
    /// Checksum and VLAN offloads.
    pub offloads: bool,
}

impl Default for Wiring {
    fn default() -> Self {
        Self { queues: 1, mtu: 1500, offloads: true }
    }
}

/// The interface is `eth0` on both sides.
pub struct Lab {
    pub client: Namespace,
    pub server: Namespace,
    /// The CPU that [`Self::pinned`] commands run on, if one.
    pub server_cpu: Option<usize>,
    /// A build of the daemon to run in place of today's.
    pub other_build: Option<PathBuf>,
    directory: TempDir,
    serial: AtomicUsize,
}

impl Lab {
    pub fn new(wiring: Wiring) -> Self {
        let directory = tempfile::Builder::new().prefix("lab").tempdir().unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
        let (client, server) = (Namespace::create(), Namespace::create());
        let lab = Self {
            client,
            server,
            server_cpu: None,
            other_build: None,
            directory,
            serial: 0.into(),
        };
        lab.connect(wiring);
        lab
    }

    /// Makes the veth. The MAC addresses are those of [`crate::frames`].
    pub fn connect(&self, Wiring { queues, mtu, offloads }: Wiring) {
        let shape = format!("mtu {mtu} numrxqueues {queues} numtxqueues {queues}");
        self.server.shell(&format!(
            "ip link add eth0 address 02:00:00:00:00:53 {shape} type veth \
             peer name eth0 address 02:00:00:00:00:01 {shape} netns {}",
            self.client.path()
        ));
        let offloads = if offloads { "on" } else { "off" };
        for (namespace, own, other) in [(&self.server, 53, 1), (&self.client, 1, 53)] {
            namespace.shell(&format!(
                "ethtool -L eth0 rx {queues} tx {queues}
                 ethtool -K eth0 tx {offloads} rx {offloads} txvlan {offloads} rxvlan {offloads}
                 ip address add 192.0.2.{own}/24 dev eth0
                 ip address add 2001:db8::{own}/64 dev eth0 nodad
                 ip link set eth0 up
                 ethtool -K eth0 gro on
                 ip neighbour replace 192.0.2.{other} lladdr 02:00:00:00:00:{other:02} dev eth0
                 ip neighbour replace 2001:db8::{other} lladdr 02:00:00:00:00:{other:02} dev eth0"
            ));
        }
    }

    /// Gives the server one more address, which the client can reach if it is in 192.0.2.0/24.
    pub fn add_address(&self, address: IpAddr) {
        let flags = if address.is_ipv6() { "nodad" } else { "" };
        self.server.shell(&format!("ip address replace {address} dev lo {flags}"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::write(&path, content).unwrap();
        path
    }

    /// A new, empty directory.
    pub fn directory(&self, purpose: &str) -> PathBuf {
        let path = self.path(&format!("{purpose}-{}", self.serial.fetch_add(1, Ordering::Relaxed)));
        fs::create_dir(&path).unwrap();
        path
    }

    /// A command in the server's namespace, on the server's CPU.
    pub fn pinned(&self, program: impl AsRef<OsStr>) -> Command {
        let Some(cpu) = self.server_cpu else { return self.server.command(program) };
        let mut command = self.server.command("taskset");
        command.args(["-c", &cpu.to_string()]).arg(program);
        command
    }

    /// A command on the client, whose resolv.conf names `resolver` and whose home is the lab.
    pub fn through_resolver(&self, resolver: IpAddr, program: impl AsRef<OsStr>) -> Command {
        let file = self.write(&format!("resolv-{resolver}"), format!("nameserver {resolver}\n"));
        let mut command = self.client.command("unshare");
        command.args(["--mount", "sh", "-ec", r#"mount --bind "$0" /etc/resolv.conf; exec "$@""#]);
        command.arg(file).arg(program).env("HOME", self.path(""));
        for proxy in ["http_proxy", "https_proxy", "all_proxy"] {
            command.env_remove(proxy).env_remove(proxy.to_uppercase());
        }
        command
    }

    /// Starts a server whose files, and log, are in `directory`.
    pub fn spawn(&self, command: &mut Command, directory: &Path) -> Process {
        Process::spawn(command.current_dir(directory), &directory.join("log"))
    }
}
