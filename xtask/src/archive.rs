//! Unpacks Debian's packages, of any architecture, under the target directory. None is installed,
//! and the host's apt learns of no new architecture.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::peers;
use crate::shell::{Run, command, target_dir};

/// Debian 12's archives, whatever the host's release, as a machine with nothing installed would see them.
pub(crate) struct Archive {
    architecture: &'static str,
    is_updated: Cell<bool>,
}

impl Archive {
    pub(crate) fn of(architecture: &'static str) -> Self {
        Self { architecture, is_updated: false.into() }
    }

    /// The names of the packages that match a regular expression.
    pub(crate) fn search(&self, pattern: &str) -> Result<Vec<String>> {
        let found = self.apt("apt-cache", "search --names-only")?.arg(pattern).read()?;
        Ok(found.lines().filter_map(|line| line.split(' ').next()).map(String::from).collect())
    }

    /// Puts the files of packages in an empty directory.
    pub(crate) fn unpack(&self, packages: &[&str], directory: &Path) -> Result<()> {
        self.apt("apt-get", "download -qq")?.args(packages).current_dir(directory).run()?;
        extract(directory)
    }

    /// The same, with all that they depend on.
    pub(crate) fn unpack_to_run(&self, packages: &[&str], directory: &Path) -> Result<()> {
        let mut download =
            self.apt("apt-get", "install -qq --download-only --no-install-recommends")?;
        download.arg(format!("-oDir::Cache::Archives={}", directory.display()));
        download.args(packages).run()?;
        extract(directory)
    }

    fn apt(&self, program: &str, arguments: &str) -> Result<Command> {
        let state = self.state();
        // The archive drops old versions, so an old list may name one that is gone.
        if !self.is_updated.replace(true) {
            fs::create_dir_all(state.join("lists/partial"))?;
            fs::write(state.join("status"), "")?;
            self.apt("apt-get", "update -qq")?.run()?;
        }
        let mut apt = command(program, arguments);
        for (option, value) in [
            ("APT::Architecture", self.architecture.into()),
            ("APT::Architectures", self.architecture.into()),
            ("Dir::State::Lists", state.join("lists").display().to_string()),
            ("Dir::State::status", state.join("status").display().to_string()),
            ("Dir::Etc::SourceList", peers::bookworm_sources()?.display().to_string()),
            ("Dir::Etc::SourceParts", "-".into()),
            ("Dir::Cache", state.display().to_string()),
            ("Debug::NoLocking", "true".into()),
        ] {
            apt.arg("-o").arg(format!("{option}={value}"));
        }
        Ok(apt)
    }

    fn state(&self) -> PathBuf {
        target_dir().join("apt").join(self.architecture)
    }
}

/// Has `fill` make the contents of `directory`, unless that is there already.
pub(crate) fn fill_once(directory: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    if directory.exists() {
        return Ok(());
    }
    eprintln!("xtask: unpacking {}", directory.display());
    // An interrupted run must not leave what looks whole.
    let partial = directory.with_added_extension("partial");
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    fs::create_dir_all(&partial)?;
    fill(&partial)?;
    Ok(fs::rename(partial, directory)?)
}

/// Replaces the packages in `directory` with their files, under a merged /usr.
fn extract(directory: &Path) -> Result<()> {
    const EXTRACT: &str = r#"
        for name in bin sbin lib; do mkdir -p usr/$name; ln -s usr/$name $name; done
        for package in ./*.deb; do
            dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink --no-same-permissions
            rm "$package"
        done
    "#;
    command("bash", "-o pipefail -ec").arg(EXTRACT).current_dir(directory).run()
}
