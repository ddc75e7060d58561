//! The package under a real systemd, and the manual's recipes as they are printed.

mod deployments;
mod dnsdist;
pub mod published_port;

use std::fs;
use std::process::Command;

use rootsentry_lab::{
    Ask, Client, Container, Debian, Internet, Key, Lab, Peer, Run, SERVER_V4, Wiring, binary,
    wait_for,
};

use crate::demo::classes;
use crate::truthfulness::verdicts::await_account;

const RECIPES: &str = include_str!("../../docs/recipes.md");

struct Host {
    container: Container,
    internet: Internet,
    lab: Lab,
}

impl Host {
    /// A Debian host whose dns-root-data describes the lab's root, with the package installed.
    fn new() -> Self {
        let lab = Lab::new(Wiring::default());
        Self::on(Internet::standard(&lab), lab)
    }

    fn on(internet: Internet, lab: Lab) -> Self {
        let packages = fs::read_dir(binary().with_file_name("../debian"));
        let package =
            packages.expect("CANNOT RUN: there is no .deb; use `cargo xtask test`").next();
        Command::new("cp").arg(package.unwrap().unwrap().path()).arg(lab.path("")).run();
        lab.write("root.key", &internet.root_key.dnskey);
        let container = Container::boot(&lab, Debian::Bookworm);
        container.shell(
            "cp /lab/root.hints /lab/root.key /lab/root.ds /usr/share/dns/; cp /lab/*.deb .",
        );
        let host = Self { container, internet, lab };
        host.follow("Install");
        host
    }

    /// Runs every block of commands under a heading.
    fn follow(&self, heading: &str) -> String {
        let section =
            RECIPES.split_once(&format!("# {heading}\n")).unwrap().1.split("\n##").next().unwrap();
        let blocks: String = section
            .split("```sh\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap())
            .collect();
        assert!(!blocks.is_empty(), "{heading}");
        self.container.shell(&blocks)
    }

    fn class(&self, key: &Key) -> String {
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
    fn await_account(&self, key: &Key) {
        let status = || self.container.shell("rootsentry ctl status --json");
        await_account(|| serde_json::from_str(&status()).unwrap(), &[key]);
    }

    fn assert_recipes_work(&mut self, validator: &str, anchor_file: &str) {
        let old = self.internet.root_key.clone();
        assert_eq!(self.class(&old), "Vind");
        let advice = self.container.shell("rootsentry check");
        assert!(
            advice.contains(&format!("interface = \"eth0\"\nanchors = [\"{anchor_file}\"]")),
            "{advice}"
        );
        let output = self.follow(&format!("The sentinel for {validator}"));
        assert!(
            output.contains("xdp-native") && !output.to_lowercase().contains("warning"),
            "{output}"
        );
        assert_eq!(self.class(&old), "Vnew");
        self.await_account(&old);

        self.follow("Let the daemon restart the validator");
        self.follow(&format!("Rollovers for {validator}"));
        let new = Key::generate(&self.lab, ".", Internet::ALGORITHM);
        assert_eq!([self.class(&old), self.class(&new)], ["Vnew", "Vold"]);
        // Only a validator that has loaded the new key can validate under this root.
        self.internet.roll(&self.lab, &[&new], &[]);
        self.lab.write("new.ds", &new.ds);
        self.container.shell("rootsentry ctl anchors add /lab/new.ds");
        wait_for("the new key", || (self.class(&new) == "Vnew").then_some(()));
    }
}

#[test]
fn power_dns_gets_the_sentinel_and_follows_a_rollover() {
    let mut host = Host::new();
    host.container.shell(
        "printf 'local-address=192.0.2.53\nallow-from=192.0.2.0/24\ndont-query=\ndnssec=validate\n' \
             > /etc/powerdns/recursor.d/site.conf
         systemctl start pdns-recursor",
    );
    host.assert_recipes_work("PowerDNS Recursor", "/usr/share/dns/root.key");
}

#[test]
fn dnsmasq_gets_the_sentinel_and_follows_a_rollover() {
    let mut host = Host::new();
    let upstream =
        Peer::Unbound.setup(&host.lab, &host.internet).at("198.51.100.53".parse().unwrap());
    let _upstream = upstream.trusting(&[]).with("cache-max-ttl: 0").start();
    host.container.shell(
        "printf 'listen-address=192.0.2.53\nbind-interfaces\nno-resolv\nserver=198.51.100.53\ndnssec\n' \
             > /etc/dnsmasq.d/site.conf
         systemctl start dnsmasq",
    );
    host.assert_recipes_work("dnsmasq", "/usr/share/dns/root.ds");
}

#[test]
fn the_packaged_resolver_is_confined_reloads_and_is_revived_by_its_watchdog() {
    let host = Host::new();
    let shell = |script| host.container.shell(script);
    let demo = shell("rootsentry demo");
    assert!(
        classes(&demo) == ["nonV", "Vind", "Vold", "Vnew"] && demo.contains("xdp-native"),
        "{demo}"
    );
    assert_eq!(
        shell("systemd-analyze verify rootsentry.service 2>&1 | grep rootsentry || true"),
        ""
    );
    shell(
        "systemd-analyze verify rootsentry.service; systemd-analyze security --threshold=30 rootsentry.service",
    );
    assert!(shell("dpkg-deb --contents *.deb").contains("man1/rootsentry-ctl-anchors-add.1.gz"));
    assert!(shell("cat /usr/share/bash-completion/completions/rootsentry").contains("--interface"));

    shell("cd /etc/systemd/system; mkdir rootsentry.service.d
           printf '[Service]\nWatchdogSec=3\n' > rootsentry.service.d/quick.conf; systemctl daemon-reload");
    assert!(host.follow("A resolver of its own").contains("xdp-native"));
    assert_eq!(host.class(&host.internet.root_key), "Vnew");
    let pid = || shell("systemctl show --value -p MainPID rootsentry");
    let first = pid();
    assert_eq!(shell("ps -o user:20= -C rootsentry").trim(), "rootsentry");
    host.container
        .command(
            "echo 'workers = many' >> /etc/rootsentry/rootsentry.toml; systemctl reload rootsentry",
        )
        .fail();
    shell("sed -i '$d' /etc/rootsentry/rootsentry.toml; systemctl reload rootsentry; sleep 4");
    assert_eq!(pid(), first, "the watchdog was not fed");

    shell("systemctl kill --signal=STOP rootsentry");
    let client = Client::new(&host.lab.client, (SERVER_V4, 53));
    wait_for("a restart", || {
        (pid() != first && client.is_answered(&Ask::new("www.signed."))).then_some(())
    });
    shell("apt-get purge -y rootsentry; test -s /var/lib/rootsentry/anchors.json");
    assert!(!host.lab.server.shell("ip link").contains("xdp"));
}
