//! Unpacks Debian's kernel packages under the target directory. None is installed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, as_root, command, target_dir};

const SERIES: [&str; 2] = ["6.1", "6.12"];

/// Returns each kernel's directory. One that is there already is kept.
pub(crate) fn fetch() -> Result<Vec<PathBuf>> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guests run this host's programs, so it must be x86-64"
    );
    let directories = SERIES.map(|series| target_dir().join("kernels").join(series));
    if !directories.iter().all(|directory| directory.exists()) {
        // The archive drops old kernels, so an old list may name one that is gone.
        as_root("apt-get")?.args(["update", "-qq"]).run()?;
    }
    for (series, directory) in SERIES.iter().zip(&directories) {
        if !directory.exists() {
            unpack(&newest_package(series)?, directory)?;
        }
    }
    Ok(directories.into())
}

fn newest_package(series: &str) -> Result<String> {
    // This leaves out the `cloud` and `rt` flavours.
    let pattern = format!(
        r"^linux-image-{}\.[0-9]+(-[0-9]+|\+deb[0-9]+)-amd64-unsigned$",
        series.replace('.', r"\.")
    );
    let found = command("apt-cache", "search --names-only").arg(pattern).read()?;
    let numbers = |name: &&str| -> Vec<u32> {
        name.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
    };
    let newest = found.lines().filter_map(|line| line.split(' ').next()).max_by_key(numbers);
    newest.map(String::from).with_context(|| {
        format!("apt knows no Linux {series}; add Debian 12's main and security archives")
    })
}

fn unpack(package: &str, directory: &Path) -> Result<()> {
    const UNPACK: &str = r#"
        apt-get download -qq "$1"
        dpkg-deb --extract ./*.deb .
        rm ./*.deb
        [ -e lib ] || ln -s usr/lib lib
        /sbin/depmod --basedir . "$(ls lib/modules)"
    "#;
    eprintln!("xtask: unpacking {package} in {}", directory.display());
    // An interrupted run must not leave what looks like a whole kernel.
    let partial = directory.with_added_extension("partial");
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    fs::create_dir_all(&partial)?;
    command("sh", "-ec").args([UNPACK, "sh", package]).current_dir(&partial).run()?;
    Ok(fs::rename(partial, directory)?)
}
