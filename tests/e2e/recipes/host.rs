//! A Debian host under systemd, whose operator follows the manual.

use std::fs;
use std::process::Command;

use rootsentry_lab::{Container, Debian, Internet, Key, Lab, Peer, Run, Wiring, binary};

use crate::truthfulness::verdicts::await_account;

const RECIPES: &str = include_str!("../../../docs/recipes.md");

/// Leaves apt one package to offer: a dns-root-data that describes the lab's root.
const ARCHIVE: &str = r"
    mkdir -p /srv/archive; cd /srv/archive; mkdir -p data/DEBIAN data/usr/share/dns
    cp /lab/root.hints /lab/root.key /lab/root.ds data/usr/share/dns/
    printf '%s\n' 'Package: dns-root-data' 'Version: 9:1' 'Architecture: all' \
        'Maintainer: The lab' 'Description: The root of the lab' | tee Packages > data/DEBIAN/control
    dpkg-deb --build data data.deb
    printf '%s\n' 'Filename: data.deb' Size:\ $(wc -c < data.deb) \
        SHA256:\ $(sha256sum data.deb | cut -c -64) >> Packages
    echo 'deb [trusted=yes] file:/srv/archive ./' > /etc/apt/sources.list
    apt-get update
";

/// A package needs the C library of the host that built it. Where the container's is older, the
/// package is made to bring its own.
const FIT_PACKAGE: &str = r#"
    if dpkg --compare-versions "$(getconf GNU_LIBC_VERSION | cut -d ' ' -f 2)" gt \
        "$(dpkg-query --root "$0" -W -f '${Version}' libc6)"
    then
        dpkg-deb --raw-extract rootsentry_*.deb package
        program=package/usr/bin/rootsentry libraries=/usr/lib/rootsentry
        install -D -t package$libraries $(ldd $program | grep -o '/[^ ]*')
        patchelf --set-interpreter $libraries/$(basename $(patchelf --print-interpreter $program)) \
            --force-rpath --set-rpath $libraries $program
        sed -i 's/libc6 ([^)]*)/libc6/' package/DEBIAN/control
        dpkg-deb -Znone --build package rootsentry_*.deb
    fi
"#;

pub struct Host {
    pub container: Container,
    pub internet: Internet,
    pub lab: Lab,
    release: Debian,
}

impl Host {
    /// With the package installed.
    pub fn new(release: Debian) -> Self {
        let lab = Lab::new(Wiring::default());
        Self::on(release, Internet::standard(&lab), lab)
    }

    pub fn on(release: Debian, internet: Internet, lab: Lab) -> Self {
        let packages = fs::read_dir(binary().with_file_name("../debian"));
        let package =
            packages.expect("CANNOT RUN: there is no .deb; use `cargo xtask test`").next();
        Command::new("cp").arg(package.unwrap().unwrap().path()).arg(lab.path("")).run();
        let mut fit = Command::new("sh");
        fit.args(["-ec", FIT_PACKAGE]).arg(release.root()).current_dir(lab.path("")).run();
        lab.write("root.key", &internet.root_key.dnskey);
        let container = Container::boot(&lab, release);
        container.shell(&format!("cp /lab/*.deb .; {ARCHIVE}"));
        let host = Self { container, internet, lab, release };
        host.follow("Install");
        host
    }

    /// Runs every block of commands under a heading, but for those of the other release.
    pub fn follow(&self, heading: &str) -> String {
        let other = if self.release == Debian::Trixie { "# Debian 12" } else { "# Debian 13" };
        let section =
            RECIPES.split_once(&format!("# {heading}\n")).unwrap().1.split("\n##").next().unwrap();
        let blocks: String = section
            .split("```sh\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap())
            .filter(|block| !block.starts_with(other))
            .collect();
        assert!(!blocks.is_empty(), "{heading}");
        self.container.shell(&blocks)
    }

    /// Gives its Recursor the site's own `name=value` settings, in the form that it reads.
    pub fn configure_recursor(&self, old_style: &str) {
        let (peer, file) = match self.release {
            Debian::Trixie => (Peer::PowerDns, "site.yml"),
            Debian::Bookworm => (Peer::PowerDns4, "site.conf"),
        };
        self.lab.write(file, peer.recursor_conf(old_style));
        self.container.shell(&format!("cp /lab/{file} /etc/powerdns/recursor.d/"));
    }

    pub fn class(&self, key: &Key) -> String {
        let mut probe = self.lab.client.command(binary());
        probe.args([
            "probe",
            "--json",
            "--zone",
            "signed",
            "--key-tag",
            &key.tag.to_string(),
            "192.0.2.53",
        ]);
        let report: serde_json::Value =
            serde_json::from_slice(&probe.output().unwrap().stdout).unwrap();
        let resolver = &report["resolvers"][0];
        resolver["class"].as_str().map_or(resolver["error"].to_string(), String::from)
    }

    /// The unit's confinement may hide the validator, but `status` must then say so.
    pub fn await_account(&self, key: &Key) {
        let status = || self.container.shell("rootsentry ctl status --json");
        await_account(|| serde_json::from_str(&status()).unwrap(), &[key]);
    }
}
