//! The Debian systems that `cargo xtask test` unpacks, whatever the host's own release is.

use std::path::{Path, PathBuf};

const CACHE: &str = "/var/cache/rootsentry-peers";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Debian {
    /// Debian 12. Of its programs, only PowerDNS Recursor's run outside a container.
    Bookworm,
    /// Debian 13.
    Trixie,
}

impl Debian {
    /// A PATH on which this release's DNS servers come before the host's.
    pub fn search_path(self) -> String {
        let programs = self.directory().join("bin");
        format!("{}:{}:/usr/sbin:/sbin", programs.display(), std::env::var("PATH").unwrap())
    }

    /// A copy of one of its programs that runs on the host, under the same name.
    pub fn program(self, name: &str) -> PathBuf {
        let path = self.directory().join("bin").join(name);
        assert!(path.exists(), "CANNOT RUN: xtask/src/peers.rs does not list {name} for {self:?}");
        path
    }

    /// The whole system.
    pub fn root(self) -> PathBuf {
        self.directory().join("root")
    }

    fn directory(self) -> PathBuf {
        let directory = Path::new(CACHE).join(format!("{self:?}").to_lowercase());
        assert!(
            directory.join("contents").exists(),
            "CANNOT RUN: Debian {self:?} is not unpacked in {CACHE}; use `cargo xtask test`"
        );
        directory
    }
}
