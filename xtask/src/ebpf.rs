//! Builds the eBPF objects. They are committed, so that users need only stable Rust.

use std::fs;
use std::hash::Hasher;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use fnv::FnvHasher;

use crate::packages;
use crate::shell::{Run, cargo, command, target_dir, workspace_root};

const OBJECTS: [&str; 2] = ["datapath", "bench"];
const COMMITTED: &str = "xdp-prog/objects";
/// Records what the objects were built from: the sources' digest, then the compiler's version.
const STAMP: &str = "xdp-prog/objects/built-from.txt";
const SOURCES: [&str; 4] =
    ["xdp-prog/Cargo.lock", "xdp-prog/Cargo.toml", "xdp-prog/common/src", "xdp-prog/src"];
const BPF_LINKER: &str = "0.13.0";
const DEBIAN_LLVM: &str = "/usr/lib/llvm-22/bin";
pub(crate) const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

pub(crate) fn build() -> Result<()> {
    let toolchain = Toolchain::find()?;
    for (name, object) in OBJECTS.iter().zip(toolchain.compile()?) {
        fs::write(committed(name), object)?;
    }
    fs::write(STAMP, format!("{}\n{}\n", source_digest()?, toolchain.version()?))?;
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    const REMEDY: &str = "run `cargo xtask build-ebpf` and commit the result";
    let toolchain = Toolchain::find()?;
    let objects = toolchain.compile()?;
    let stamp = fs::read_to_string(STAMP)?;
    let (digest, compiler) = stamp.trim().split_once('\n').context(REMEDY)?;
    ensure!(digest == source_digest()?, "the eBPF objects are older than their sources; {REMEDY}");
    if compiler != toolchain.version()? {
        eprintln!("xtask: the objects came from {compiler}, so only their sources were compared");
        return Ok(());
    }
    for (name, object) in OBJECTS.iter().zip(objects) {
        ensure!(fs::read(committed(name))? == object, "{name}.o differs from a rebuild; {REMEDY}");
    }
    Ok(())
}

pub(crate) fn lint() -> Result<()> {
    cargo("fmt --check").current_dir("xdp-prog").run()?;
    Toolchain::find()?.cargo("clippy")?.args(["--", "-D", "warnings"]).run()
}

fn committed(name: &str) -> PathBuf {
    Path::new(COMMITTED).join(name).with_extension("o")
}

fn source_digest() -> Result<String> {
    fn add(path: &Path, digest: &mut FnvHasher) -> Result<()> {
        if path.is_file() {
            digest.write(&fs::read(path)?);
            return Ok(());
        }
        let mut entries: Vec<PathBuf> = fs::read_dir(path)?.flatten().map(|e| e.path()).collect();
        entries.sort();
        entries.iter().try_for_each(|entry| add(entry, digest))
    }
    let mut digest = FnvHasher::default();
    SOURCES.iter().try_for_each(|source| add(Path::new(source), &mut digest))?;
    Ok(format!("{:016x}", digest.finish()))
}

enum Toolchain {
    /// rustup's nightly with `rust-src`, which builds `core` itself.
    Nightly,
    /// Debian's `rustc-web`, which comes with `core` for BPF.
    Debian,
}

impl Toolchain {
    fn find() -> Result<Self> {
        let components = command("rustup", "component list --installed --toolchain nightly").read();
        if components.is_ok_and(|list| list.contains("rust-src")) {
            let linker = command("bpf-linker", "--version").read();
            linker.context("bpf-linker is missing; run `cargo install bpf-linker`")?;
            return Ok(Self::Nightly);
        }
        packages::install(&[
            "libstd-rust-web-dev-bpf",
            "llvm-22-dev",
            "rust-web-clippy",
            "rustc-web",
        ])?;
        if !command("bpf-linker", "--version").read().is_ok_and(|v| v.contains(BPF_LINKER)) {
            cargo("install bpf-linker --locked --no-default-features --features llvm-22 --version")
                .arg(BPF_LINKER)
                .env("PATH", path_with(DEBIAN_LLVM))
                .run()?;
        }
        Ok(Self::Debian)
    }

    fn version(&self) -> Result<String> {
        match self {
            Self::Nightly => command("rustc", "+nightly --version").read(),
            Self::Debian => command(DEBIAN_RUSTC, "--version").read(),
        }
    }

    fn cargo(&self, subcommand: &str) -> Result<Command> {
        let mut cargo = match (self, subcommand) {
            (Self::Nightly, _) => cargo("+nightly -Z build-std=core"),
            // Cargo would find rustup's clippy first, which cannot read Debian's `core`.
            (Self::Debian, "clippy") => command("/usr/bin/cargo-clippy", ""),
            (Self::Debian, _) => cargo(""),
        };
        if let Self::Debian = self {
            cargo.env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1");
        }
        let cargo_home = std::env::var("CARGO_HOME").context("run this through cargo")?;
        let mut flags = vec![
            "-Ctarget-cpu=v3".to_owned(),
            "-Clink-arg=--btf".to_owned(),
            // Without these the object would hold paths of the machine that built it.
            format!("--remap-path-prefix={}=", workspace_root().display()),
        ];
        for registry in fs::read_dir(Path::new(&cargo_home).join("registry/src"))?.flatten() {
            flags.push(format!("--remap-path-prefix={}=crates", registry.path().display()));
        }
        cargo.args([subcommand, "--release", "--target", "bpfel-unknown-none"]);
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        // An incremental build inlines less, and the verifier refuses what it makes.
        cargo.env("CARGO_INCREMENTAL", "0");
        cargo.env("CARGO_TARGET_DIR", target_dir().join("ebpf")).current_dir("xdp-prog");
        Ok(cargo)
    }

    fn compile(&self) -> Result<Vec<Vec<u8>>> {
        self.cargo("build")?.run()?;
        let built = target_dir().join("ebpf/bpfel-unknown-none/release");
        let strip = |name: &&str| {
            let stripped = built.join(name).with_extension("o");
            command("llvm-objcopy", "--strip-debug")
                .args([&built.join(name), &stripped])
                .env("PATH", path_with(DEBIAN_LLVM))
                .run()?;
            Ok(fs::read(stripped)?)
        };
        OBJECTS.iter().map(strip).collect()
    }
}

fn path_with(directory: &str) -> String {
    format!("{directory}:{}", std::env::var("PATH").unwrap_or_default())
}
