//! The package under a real systemd, and the manual's recipes as they are printed.

mod deployments;
mod dnsdist;
mod host;
pub mod published_port;
mod validators;

use host::Host;
use rootsentry_lab::{Ask, Client, Debian, Run, SERVER_V4, wait_for};

use crate::demo::classes;

#[test]
fn the_packaged_resolver_is_confined_reloads_and_is_revived_by_its_watchdog() {
    let host = Host::new(Debian::Trixie);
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
