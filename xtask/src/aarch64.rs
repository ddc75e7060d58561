//! Cross-compiles for aarch64 with Debian's compilers, so that rustup need fetch nothing.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::archive::{Archive, fill_once};
use crate::ebpf::DEBIAN_RUSTC;
use crate::packages;
use crate::shell::{Run, cargo, command, target_dir};

const TARGET: &str = "aarch64-unknown-linux-gnu";

/// Builds the daemon as it is shipped, and prints where it is.
pub(crate) fn build() -> Result<()> {
    cross_compile(&Archive::of("arm64"))?.arg("--release").run()?;
    println!("{}", output("release").join("rootsentry").display());
    Ok(())
}

/// Builds what a guest runs, as cheaply as can be, and returns its directory.
pub(crate) fn build_for_tests(archive: &Archive) -> Result<PathBuf> {
    cross_compile(archive)?
        .args(["--package", "rootsentry", "--package", "rootsentry-lab", "--bins"])
        .envs([("CARGO_PROFILE_DEV_DEBUG", "false"), ("CARGO_INCREMENTAL", "0")])
        .run()?;
    Ok(output("debug"))
}

fn cross_compile(archive: &Archive) -> Result<Command> {
    packages::install(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "rustc-web"])?;
    // A compiler reads only the standard library of its own version.
    let version = command("dpkg-query", "-W -f ${Version} rustc-web").read()?;
    let library = target_dir().join(format!("aarch64/std-{version}"));
    let package = format!("libstd-rust-web-dev={version}");
    fill_once(&library, |directory| archive.unpack(&[&package], directory))?;

    let mut build = cargo("build --locked --target");
    build.arg(TARGET).arg("--target-dir").arg(target_dir().join("aarch64/build"));
    build.env("RUSTC", DEBIAN_RUSTC);
    build.env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}/usr", library.display()));
    build.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc");
    Ok(build)
}

fn output(profile: &str) -> PathBuf {
    target_dir().join("aarch64/build").join(TARGET).join(profile)
}
