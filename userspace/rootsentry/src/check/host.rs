//! Checks of the host: its clock, kernel, addresses and state directory.

use std::fs;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use jiff::Timestamp;
use nix::net::if_::InterfaceFlags;
use rootsentry_anchors::store::Store;

use super::{Grade, Report};

/// 2026-10-11, the last rollover before this release. No right clock shows less.
const EARLIEST: i64 = 1_791_676_800;
/// Twenty years on. A clock that shows more has far more likely lost its battery.
const LATEST: i64 = EARLIEST + 20 * 365 * 86_400;
const OLDEST_KERNEL: (u32, u32) = (5, 15);

pub(super) fn clock(now: Timestamp) -> Result<String> {
    ensure!(
        (EARLIEST..LATEST).contains(&now.as_second()),
        "the clock shows {now:.0}, which cannot be right, so no signature would validate; \
         set it, from a time server that is named by its address"
    );
    Ok(format!("{now:.0}, which is plausible"))
}

pub(super) fn kernel_release() -> String {
    fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}

/// All that can be said of the kernel without the capabilities to try it.
pub(super) fn kernel_version() -> Result<String> {
    let release = kernel_release();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    ensure!(
        version >= OLDEST_KERNEL,
        "Linux {release} is too old for the XDP data path; upgrade to 5.15 or later"
    );
    Ok(format!("Linux {release}; check as root to try the eBPF programs on it"))
}

pub(super) fn address(address: SocketAddr) -> Result<String> {
    // A moment on the real port could swallow a client's query, but only if nothing serves it.
    UdpSocket::bind(address).map(|_| format!("{address} is free")).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::AddrInUse => {
                "stop the server that has it, or put the filter in front of that"
            }
            ErrorKind::PermissionDenied => "start as root, or as the packaged service",
            _ => "check that this host has the address",
        };
        anyhow!("cannot listen on {address}: {error}; {remedy}")
    })
}

pub(super) fn examine_state(directory: &Path, report: &mut Report) {
    let shown = directory.display();
    if fs::read_dir(directory).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
        return report.add(
            "state",
            Grade::Warning,
            format!("cannot look into {shown}; check as root"),
        );
    }
    match Store::read(directory) {
        Ok((_, Some(recovery))) => report.add("state", Grade::Warning, recovery),
        Ok((saved, None)) => {
            report.add("state", Grade::Ok, &shown);
            if let Some(last) =
                saved.tracker.history().back().filter(|last| last.at > Timestamp::now())
            {
                report.add(
                    "clock",
                    Grade::Warning,
                    format!(
                        "the state was changed at {:.0}, which is still to come; set the clock",
                        last.at
                    ),
                );
            }
        }
        Err(error) => report.add("state", Grade::Error, error),
    }
    if fs::metadata(directory).is_ok_and(|directory| directory.permissions().mode() & 0o002 != 0) {
        report.add(
            "state",
            Grade::Warning,
            format!("any user could put a trust anchor into {shown}; run `chmod o-w {shown}`"),
        );
    }
}

/// The interface of the default route, or else the first that is up and has an address.
pub(super) fn likely_interface() -> Option<String> {
    let routes = fs::read_to_string("/proc/net/route").unwrap_or_default();
    let default =
        routes.lines().find_map(|route| match route.split_whitespace().collect::<Vec<_>>()[..] {
            [interface, "00000000", ..] => Some(interface.to_owned()),
            _ => None,
        });
    default.or_else(|| {
        let mut addresses = nix::ifaddrs::getifaddrs().ok()?;
        let found = addresses.find(|entry| {
            let is_ip = entry.address.is_some_and(|address| address.as_link_addr().is_none());
            is_ip && entry.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_BROADCAST)
        });
        Some(found?.interface_name)
    })
}
