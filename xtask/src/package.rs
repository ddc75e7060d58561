//! Builds the Debian package.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::shell::{Run, command, target_dir};

/// Each file or directory of the tree, with its place in the package.
const CONTENTS: [(&str, &str); 10] = [
    ("packaging/debian", "DEBIAN"),
    ("packaging/rootsentry.toml", "etc/rootsentry/rootsentry.toml"),
    ("packaging/rootsentry.service", "lib/systemd/system/rootsentry.service"),
    ("packaging/alerts.yml", "usr/share/rootsentry/alerts.yml"),
    ("packaging/dashboard.json", "usr/share/rootsentry/dashboard.json"),
    ("docs", "usr/share/doc/rootsentry/docs"),
    ("README.md", "usr/share/doc/rootsentry/README.md"),
    ("LICENSE-MIT", "usr/share/doc/rootsentry/copyright"),
    ("LICENSE-APACHE", "usr/share/doc/rootsentry/LICENSE-APACHE"),
    ("userspace/survey/src/measure/schema.sql", "usr/share/rootsentry/schema.sql"),
];

/// Packs the release binary as it stands, and returns the package's path.
pub(crate) fn assemble() -> Result<PathBuf> {
    let (binary, root) =
        (target_dir().join("release/rootsentry"), target_dir().join("debian/root"));
    let _ = fs::remove_dir_all(target_dir().join("debian"));
    copy(&binary, &root.join("usr/bin/rootsentry"))?;
    CONTENTS.iter().try_for_each(|(from, to)| copy(Path::new(from), &root.join(to)))?;
    command(&binary, "manual").arg(root.join("usr/share")).run()?;
    command("gzip", "-9nr").arg(root.join("usr/share/man")).run()?;
    command("chmod", "-R u=rwX,go=rX").arg(&root).run()?;
    for script in ["postinst", "prerm", "postrm"] {
        fs::set_permissions(root.join("DEBIAN").join(script), Permissions::from_mode(0o755))?;
    }

    let word = |text: String, at| text.split_whitespace().nth(at).unwrap_or_default().to_owned();
    let version = word(command(&binary, "--version").read()?, 1);
    let architecture = command("dpkg", "--print-architecture").read();
    let architecture = architecture.context("a .deb needs dpkg; elsewhere, use `cargo install`")?;
    let control = fs::read_to_string(root.join("DEBIAN/control"))?
        .replace("@VERSION@", &version)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@SIZE@", &word(command("du", "-sk").arg(&root).read()?, 0))
        .replace("@LIBC@", &word(command("getconf", "GNU_LIBC_VERSION").read()?, 1));
    fs::write(root.join("DEBIAN/control"), control)?;

    let package = root.with_file_name(format!("rootsentry_{version}_{architecture}.deb"));
    command("dpkg-deb", "--root-owner-group -Zgzip --build").arg(&root).arg(&package).read()?;
    fs::remove_dir_all(root)?;
    Ok(package)
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    to.parent().map_or(Ok(()), fs::create_dir_all)?;
    command("cp", "-R").arg(from).arg(to).run()
}
