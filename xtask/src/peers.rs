//! Unpacks the Debian systems whose DNS servers the tests and the benchmarks run, so that their
//! versions do not depend on the host's release.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::packages;
use crate::shell::{Run, as_root};

/// Every checkout shares it, and tests that give up root can read it. The lab looks here too.
const CACHE: &str = "/var/cache/rootsentry-peers";

/// What the recipes need of a system that they boot.
const SYSTEM: &str = "ca-certificates,curl,dbus,dnsdist,dnsmasq,iproute2,openssl,pdns-recursor,procps,systemd,systemd-sysv";

struct Release {
    suite: &'static str,
    more_packages: &'static [&'static str],
    /// Those that run on the host, by their paths under /usr.
    programs: &'static str,
}

const RELEASES: [Release; 2] = [
    Release {
        suite: "trixie",
        more_packages: &["bind9", "man-db", "unbound"],
        programs: "sbin/pdns_recursor bin/rec_control sbin/dnsmasq bin/dnsdist \
                   sbin/named sbin/rndc sbin/unbound sbin/unbound-control",
    },
    Release {
        suite: "bookworm",
        more_packages: &[],
        programs: "sbin/pdns_recursor bin/rec_control",
    },
];

/// Debian 12's archives, at the mirrors that the host uses.
pub(crate) fn bookworm_sources() -> Result<PathBuf> {
    install()?;
    Ok(Path::new(CACHE).join("bookworm/root/etc/apt/sources.list"))
}

/// A system that is there already, with the same packages and programs, is kept.
pub(crate) fn install() -> Result<()> {
    packages::install(packages::TOOLS)?;
    for Release { suite, more_packages, programs } in RELEASES {
        let directory = Path::new(CACHE).join(suite);
        let wanted = [&[SYSTEM], more_packages].concat().join(",");
        let contents = fs::read_to_string(directory.join("contents")).unwrap_or_default();
        if contents.trim() == format!("{wanted} {programs}") {
            continue;
        }
        packages::install(packages::UNPACKING)?;
        eprintln!("xtask: unpacking Debian {suite} in {}", directory.display());
        let mut unpack = as_root("sh")?;
        unpack
            .arg("xtask/unpack-debian.sh")
            .arg(directory)
            .args([suite, &wanted, programs])
            .run()?;
    }
    Ok(())
}
