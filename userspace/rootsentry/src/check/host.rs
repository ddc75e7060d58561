//! Checks of the host: its clock, kernel and interfaces.

use std::fs;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use nix::net::if_::InterfaceFlags;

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
