//! A validator on the network that Docker builds for a container with a published port.

use std::fs;
use std::process::Command;

use rootsentry_lab::{Ask, Client, Debian, Lab, Namespace, Peer, Process, SERVERS};

use super::Host;
use crate::truth_table;

/// The host's port 53 is published, and leads to port 5353 in the container.
const RULES: &str = "
    table inet containers {
        chain prerouting {
            type nat hook prerouting priority dstnat
            iifname != docker0 fib daddr type local meta l4proto { tcp, udp } th dport 53 jump publish
        }
        chain publish {
            meta l4proto { tcp, udp } dnat ip to 172.17.0.2:5353
            meta l4proto { tcp, udp } dnat ip6 to [fd00::2]:5353
        }
        chain postrouting {
            type nat hook postrouting priority srcnat
            ip saddr 172.17.0.0/16 oifname != docker0 masquerade
            ip6 saddr fd00::/64 oifname != docker0 masquerade
        }
        chain forward {
            type filter hook forward priority filter; policy drop
            iifname docker0 accept
            ct state established,related accept
            ct status dnat accept
        }
    }
";

pub fn bridged_namespace(lab: &Lab) -> Namespace {
    let guest = Namespace::create();
    lab.server.shell(&format!(
        "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
         ip link add docker0 up type bridge
         ip address add 172.17.0.1/16 dev docker0
         ip address add fd00::1/64 dev docker0
         ip link add veth0 up master docker0 type veth peer name eth0 netns {}
         nft --file {}",
        guest.path(),
        lab.write("rules", RULES).display()
    ));
    guest.shell(
        "ip link set eth0 up
         ip address add 172.17.0.2/16 dev eth0
         ip address add fd00::2/64 dev eth0 nodad
         ip route add default via 172.17.0.1
         ip route add default via fd00::1",
    );
    guest
}

/// Starts PowerDNS Recursor, with the anchors that the host has in its own `root.key`.
/// It is among the booted host's processes, as a container's are.
fn validator(host: &Host, guest: &Namespace) -> Process {
    let lab = &host.lab;
    let directory = lab.directory("recursor");
    let config = "local-address=172.17.0.2 fd00::2\nlocal-port=5353\nallow-from=0.0.0.0/0,::/0\n\
                  hint-file=../root.hints\ndont-query=\ndnssec=validate\nlua-config-file=anchors.lua\n\
                  security-poll-suffix=\nsocket-dir=.\ndisable-syslog=yes\nthreads=1\n";
    fs::write(directory.join("recursor.conf"), Peer::PowerDns.recursor_conf(config)).unwrap();
    fs::write(directory.join("anchors.lua"), "readTrustAnchorsFromFile('../root.key')").unwrap();
    let name = directory.file_name().unwrap().display();
    let script = format!(
        "cp -r /lab/{name} /lab/root.hints /lab/root.key .; cd {name}
         exec nsenter --net=/proc/self/fd/3 pdns_recursor --config-dir=."
    );
    let inside = host.container.command(&script);
    let mut command = Command::new("sh");
    command.args(["-c", r#"exec "$@" 3<"$0""#, &guest.path()]).env("PATH", "/usr/sbin:/usr/bin");
    let mut process =
        lab.spawn(command.arg(inside.get_program()).args(inside.get_args()), &directory);
    for server in SERVERS {
        let client = Client::new(&lab.client, (server, 53));
        process.wait_until("the published port", || client.is_answered(&Ask::new("localhost.")));
    }
    process
}

#[test]
fn a_validator_in_a_container_gets_the_sentinel() {
    let host = Host::new(Debian::Trixie);
    let guest = bridged_namespace(&host.lab);
    let _validator = validator(&host, &guest);
    let key = &host.internet.root_key;
    assert_eq!(host.class(key), "Vind");

    let output = host.follow("A validator in a container");
    let (check, status) = output
        .split_once(
            "
Next: ",
        )
        .unwrap();
    assert!(!check.lines().any(|line| line.starts_with("warning")), "{check}");
    assert!(check.contains("PowerDNS Recursor in a container, process "), "{check}");
    assert!(
        status.contains("xdp-native") && !status.to_lowercase().contains("warning"),
        "{status}"
    );
    assert_eq!(host.class(key), "Vnew");
    host.await_account(key);
    for transport in ["+notcp", "+tcp"] {
        truth_table::holds(&host.lab, key.tag, transport);
    }
}
