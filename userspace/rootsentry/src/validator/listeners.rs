//! Lists the UDP sockets that listen on a port.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Once;

pub(super) use rootsentry_datapath::internal::UdpListener as Listener;
use rootsentry_datapath::internal::udp_listeners;

use super::process::{OURSELVES, Process};

/// Those of our own network namespace.
pub(super) fn here(port: u16) -> Vec<Listener> {
    static WARNING: Once = Once::new();
    udp_listeners(port).unwrap_or_else(|error| {
        WARNING.call_once(|| {
            tracing::warn!(
                "cannot ask the kernel for the sockets on port {port} ({error}), so the filter \
                 reads all of /proc/net/udp, which is slow on a busy host; run `modprobe udp_diag`"
            );
        });
        in_proc(Path::new(OURSELVES), port)
    })
}

/// Those of the process's network namespace.
pub(super) fn beside(process: &Process, port: u16) -> Vec<Listener> {
    if process.is_contained { in_proc(&process.entry(), port) } else { here(port) }
}

fn in_proc(entry: &Path, port: u16) -> Vec<Listener> {
    let tables = ["net/udp", "net/udp6"]
        .map(|name| fs::read_to_string(entry.join(name)).unwrap_or_default());
    let all = tables.iter().flat_map(|table| table.lines()).filter_map(listener);
    all.filter(|listener| listener.address.port() == port).collect()
}

fn listener(line: &str) -> Option<Listener> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    let [_, local, remote, _, _, _, _, _, _, inode, ..] = fields[..] else { return None };
    let (address, port) = local.split_once(':').filter(|_| remote.ends_with(":0000"))?;
    // The address is printed as words in the host's byte order.
    let word =
        |at: usize| Some(u32::from_str_radix(address.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..address.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let address = match <[u8; 16]>::try_from(&bytes[..]) {
        Ok(ipv6) => IpAddr::from(ipv6).to_canonical(),
        Err(_) => Ipv4Addr::from(<[u8; 4]>::try_from(bytes).ok()?).into(),
    };
    let address = SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?);
    Some(Listener { address, inode: inode.parse().ok()?, control_group: 0 })
}
