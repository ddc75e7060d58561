//! Installs the Debian packages that a command needs.

use anyhow::{Result, ensure};

use crate::shell::{Run, as_root, command, is_root, may_sudo};

/// What the end-to-end tests and the benchmarks run, beside the servers in [`crate::peers`].
pub(crate) const TOOLS: &[&str] = &[
    "bind9-dnsutils",
    "bind9-utils",
    "ca-certificates",
    "chromium",
    "curl",
    "dns-root-data",
    "ethtool",
    "faketime",
    "iproute2",
    "knot-dnssecutils",
    "knot-dnsutils",
    "knot-resolver",
    "ldnsutils",
    "libnss3-tools",
    "nftables",
    "nsd",
    "openssl",
    "patchelf",
    "procps",
    "prometheus",
    "python3-dnspython",
    "systemd-container",
    "tcpdump",
    "tshark",
];

/// What it takes to unpack another release of Debian.
pub(crate) const UNPACKING: &[&str] = &["debian-archive-keyring", "mmdebstrap"];

/// What it takes, beside the peers, to test on other kernels.
pub(crate) const EMULATION: &[&str] =
    &["busybox-static", "kmod", "qemu-system-x86", "wireguard-tools"];

/// Keeps the packages from starting their servers, which would take port 53 and query the root.
const INSTALL_WITHOUT_STARTING: &str = r#"
    policy=/usr/sbin/policy-rc.d
    if [ ! -e $policy ]; then
        trap 'rm -f $policy' EXIT
        printf '#!/bin/sh\nexit 101\n' > $policy && chmod +x $policy
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
    for package; do
        case $package in
            nsd | prometheus) systemctl disable "$package" 2>/dev/null || true ;;
            knot-resolver) systemctl disable kresd.target 2>/dev/null || true ;;
        esac
    done
"#;

pub(crate) fn install(packages: &[&str]) -> Result<()> {
    if command("dpkg-query", "--version").read().is_err() {
        eprintln!("xtask: not a Debian system; install the equivalents of {}", packages.join(" "));
        return Ok(());
    }
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(
        is_root() || may_sudo(),
        "packages are missing; as root, run:\n  apt-get install --no-install-recommends {}",
        missing.join(" ")
    );
    eprintln!("xtask: installing {}", missing.join(" "));
    as_root("sh")?.args(["-ec", INSTALL_WITHOUT_STARTING, "sh"]).args(missing).run()
}

fn is_installed(package: &str) -> bool {
    let status = command("dpkg-query", "-W -f ${db:Status-Status}").arg(package).read();
    status.is_ok_and(|status| status == "installed")
}
