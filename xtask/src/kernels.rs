//! Tests the data path on Debian's kernels, in QEMU.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::archive::{Archive, fill_once};
use crate::shell::{Run, as_root, command, target_dir};
use crate::{aarch64, build_release, packages};

/// What the guest's scripts run. A guest of the host's architecture uses the host's own.
const USERLAND: &[&str] = &[
    "busybox-static",
    "coreutils",
    "dash",
    "ethtool",
    "grep",
    "iproute2",
    "kmod",
    "libc-bin",
    "pdns-recursor",
    "util-linux",
    "wireguard-tools",
];

pub(crate) fn test_x86_64(args: &[&str]) -> Result<()> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guests run this host's programs, so it must be x86-64"
    );
    packages::install(packages::EMULATION)?;
    tests(&Archive::of("amd64"), [("6.1", "amd64"), ("6.12", "amd64")])?.args(args).run()
}

pub(crate) fn test_aarch64(args: &[&str]) -> Result<()> {
    packages::install(&["busybox-static", "kmod", "qemu-system-arm"])?;
    let archive = Archive::of("arm64");
    let builds = aarch64::build_for_tests(&archive)?;
    let userland = target_dir().join("aarch64/userland");
    fill_once(&userland, |directory| archive.unpack_to_run(USERLAND, directory))?;
    // A Raspberry Pi 5 has pages of 16 KiB, and earlier ones of 4 KiB.
    let mut tests = tests(&archive, [("6.1", "arm64"), ("6.12", "arm64-16k")])?;
    tests.arg("--userland").arg(userland).arg("--builds").arg(builds).args(args).run()
}

/// Each kernel is a series and a flavour.
fn tests(archive: &Archive, kernels: [(&str, &str); 2]) -> Result<Command> {
    build_release()?;
    let mut tests = as_root(target_dir().join("release/rootsentry-kernels"))?;
    for (series, flavour) in kernels {
        tests.arg("--kernel").arg(fetch(archive, series, flavour)?);
    }
    Ok(tests)
}

fn fetch(archive: &Archive, series: &str, flavour: &str) -> Result<PathBuf> {
    let kernel = target_dir().join(format!("kernels/{series}-{flavour}"));
    fill_once(&kernel, |directory| {
        archive.unpack(&[&newest_package(archive, series, flavour)?], directory)?;
        let depmod = r#"/sbin/depmod --basedir . "$(ls lib/modules)""#;
        command("sh", "-ec").arg(depmod).current_dir(directory).run()
    })?;
    Ok(kernel)
}

fn newest_package(archive: &Archive, series: &str, flavour: &str) -> Result<String> {
    // This leaves out the `cloud` and `rt` flavours.
    let pattern = format!(
        r"^linux-image-{}\.[0-9]+(-[0-9]+|\+deb[0-9]+)-{flavour}-unsigned$",
        series.replace('.', r"\.")
    );
    let numbers = |name: &String| -> Vec<u32> {
        name.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
    };
    archive.search(&pattern)?.into_iter().max_by_key(numbers).with_context(|| {
        format!(
            "apt knows no Linux {series} for {flavour}; add Debian 12's main and security archives"
        )
    })
}
