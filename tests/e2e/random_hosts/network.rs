//! A host's links, addresses, routes and firewall, as shell commands.
//!
//! ```text
//! far ──── lan ───────────────── host ──── internet
//! clients  clients, gateway      wire0, under br0 or mv0
//! ```

use std::iter::once;

use rootsentry_lab::Process;

use super::addresses::*;
use super::host::{Device, End, Gateway, Home, Host};
use super::script::{INTERNET, Shell, write};
use super::traffic::Cpus;

/// The namespace of each server that has a container.
pub const CONTAINER_NAMES: [&str; 2] = ["first", "second"];

/// New links work at once, ARP answers only for an interface's own addresses, and all may route.
const SETTINGS: &str = "ip link set lo up
sysctl -qw net.ipv6.conf.default.accept_dad=0 net.ipv4.conf.all.arp_ignore=1 \
net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0 \
net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1\n";

/// Returns the tunnel's program, if there is one.
pub fn build(host: &Host, cpus: Cpus, shell: &mut Shell) -> Option<Process> {
    let contained = host.servers.iter().zip(CONTAINER_NAMES).filter(|it| it.0.home != Home::Host);
    let names = ["host", "lan"].into_iter().chain(host.gateway.map(|_| "far"));
    for name in names.chain(contained.map(|it| it.1)) {
        shell.add_namespace(name);
        shell.run(name, SETTINGS);
    }
    let tunnel = make_wire(host, shell);
    shell.run("host", &(stack_devices(host) + &steer(host, cpus)));
    shell.run("lan", &clients_side(host));
    if host.gateway.is_some() {
        let addresses = give(host, "eth0", &FAR_CLIENTS);
        shell.run("far", &(addresses + &route(host, |_| "default".into(), Address(FAR, 254))));
    }
    // The last host's links may not have gone yet.
    shell.run(INTERNET, "for link in down0 down1; do ip link del $link 2>/dev/null || true; done");
    uplink(shell, "host", 0);
    shell.run(INTERNET, "ip route add 10.0.0.0/16 via 10.100.0.2");
    make_containers(host, shell);
    shell.run("host", &(routes(host) + &firewall(host)));
    tunnel
}

fn each_family(host: &Host, line: impl Fn(Family) -> String) -> String {
    host.families().iter().map(|&family| line(family) + "\n").collect()
}

fn give(host: &Host, device: &str, addresses: &[Address]) -> String {
    let add = |address: &Address| {
        each_family(host, |family| {
            format!("ip address add {} dev {device}", address.on_link(family))
        })
    };
    addresses.iter().map(add).chain(once(format!("ip link set {device} up\n"))).collect()
}

fn route(host: &Host, to: impl Fn(Family) -> String, via: Address) -> String {
    each_family(host, |family| format!("ip route add {} via {}", to(family), via.ip(family)))
}

fn offloads(host: &Host, end: End, device: &str) -> String {
    let changes = host.offloads.iter().filter(|it| it.0 == end).map(|it| it.1);
    format!("ethtool -K {device} {} >/dev/null\n", changes.collect::<Vec<_>>().join(" "))
}

fn make_wire(host: &Host, shell: &mut Shell) -> Option<Process> {
    let Host { mtu, queues, .. } = *host;
    let kind = match host.device {
        Device::Tun => "tun",
        Device::Tap => "tap",
        _ => {
            let shape = format!("mtu {mtu} numrxqueues {queues} numtxqueues {queues}");
            let add =
                format!("ip link add wire0 {shape} type veth peer name peer0 {shape} netns $lan");
            shell.run("host", &add);
            return None;
        }
    };
    let program = write("tunnel.py", include_str!("tunnel.py"));
    let tunnel =
        shell.start("host", "tunnel", &format!("{program}exec /usr/bin/python3 tunnel.py {kind}"));
    let script = format!(
        "timeout 20 sh -c 'until [ -e tunnel.ready ]; do sleep 0.02; done'\n\
         ip link set wire0 mtu {mtu}\nip link set peer0 mtu {mtu} netns $lan"
    );
    shell.run("host", &script);
    Some(tunnel)
}

fn stack_devices(host: &Host) -> String {
    let (mtu, upper) = (host.mtu, host.upper());
    let mut script = format!("ip link set wire0 up\n{}", offloads(host, End::Wire, "wire0"));
    script += &match host.device {
        Device::Bridge => format!(
            "ip link add br0 address 02:00:00:00:00:53 type bridge\n\
             ip link set br0 mtu {mtu}\nip link set wire0 master br0\n\
             sysctl -qw net.bridge.bridge-nf-call-iptables={0} net.bridge.bridge-nf-call-ip6tables={0}\n",
            u8::from(host.bridge_has_netfilter)
        ),
        Device::Macvlan => "ip link add mv0 link wire0 type macvlan mode bridge\n".into(),
        _ => String::new(),
    };
    if let Some(kind) = host.idle_port {
        script += match kind {
            Device::Tap => "ip tuntap add idle0 mode tap\n",
            _ => "ip link add idle0 type veth peer name idle1\n",
        };
        script += &format!("ip link set idle0 mtu {mtu} master br0 up\n");
    }
    if host.device == Device::Bridge {
        script += &offloads(host, End::Bridge, upper);
    }
    let (on_link, on_loopback): (Vec<_>, Vec<_>) =
        host.own_addresses().into_iter().partition(|address| address.0 == LINK);
    for address in on_loopback {
        script +=
            &each_family(host, |family| format!("ip address add {} dev lo", address.ip(family)));
    }
    script + &give(host, upper, &on_link)
}

fn steer(host: &Host, cpus: Cpus) -> String {
    let Some(chosen) = host.steering else { return String::new() };
    let mask = u64::from(chosen & 1) << cpus.clients | u64::from(chosen >> 1) << cpus.servers;
    format!(
        "unshare --mount sh -ec 'mount -t sysfs sysfs /sys\n\
         for queue in /sys/class/net/wire0/queues/rx-*; do echo {mask:x} > $queue/rps_cpus; done'\n"
    )
}

fn clients_side(host: &Host) -> String {
    let mut script = give(host, "peer0", &NEAR_CLIENTS) + &offloads(host, End::Clients, "peer0");
    if host.extra_address == Some(ANYCAST) {
        script += &route(host, |family| ANYCAST.ip(family).to_string(), PRIMARY);
    }
    let mut rules = String::new();
    if let Some(gateway) = host.gateway {
        let mtu = host.mtu;
        script +=
            &format!("ip link add far0 mtu {mtu} type veth peer name eth0 mtu {mtu} netns $far\n");
        script += &give(host, "far0", &[Address(FAR, 254)]);
        let device = if gateway == Gateway::Virtual { "vrrp0" } else { "peer0" };
        if gateway == Gateway::Virtual {
            script += "ip link add vrrp0 link peer0 address 00:00:5e:00:01:01 up type macvlan\n";
            rules += &each_family(host, |family| {
                format!(
                    "iifname peer0 {} daddr {} drop",
                    family.nft(),
                    FAR_CLIENTS[0].network(family)
                )
            });
        }
        script += &each_family(host, |family| {
            format!("ip address add {} dev {device}", GATEWAY.ip(family))
        });
    }
    if host.detoured.is_some() {
        let mtu = host.mtu;
        script += &format!(
            "ip link add detour0 mtu {mtu} type veth peer name detour0 mtu {mtu} netns $host\n"
        );
        script += &give(host, "detour0", &[Address(DETOUR, 1)]);
    }
    script + &table(&[("filter hook prerouting priority raw", rules)])
}

/// Joins a namespace to the private root's servers, and to nothing else.
fn uplink(shell: &mut Shell, namespace: &str, number: u8) {
    let script = format!(
        "ip link add up0 up type veth peer name down{number} netns $internet\n\
         ip address add 10.100.{number}.2/24 dev up0\n\
         ip route add 198.51.100.0/24 via 10.100.{number}.1"
    );
    shell.run(namespace, &script);
    let script = format!(
        "ip address add 10.100.{number}.1/24 dev down{number}\nip link set down{number} up"
    );
    shell.run(INTERNET, &script);
}

pub fn container_address(server: usize) -> Address {
    Address(CONTAINERS + server as u8, 2)
}

fn make_containers(host: &Host, shell: &mut Shell) {
    for (number, (server, name)) in host.servers.iter().zip(CONTAINER_NAMES).enumerate() {
        match server.home {
            Home::Host => {}
            Home::Container => {
                let inside = container_address(number);
                let outside = Address(inside.0, 1);
                let mtu = host.mtu;
                let add = format!(
                    "ip link add {name}0 mtu {mtu} type veth peer name eth0 mtu {mtu} netns ${name}\n"
                );
                shell.run("host", &(add + &give(host, &format!("{name}0"), &[outside])));
                let mut script =
                    give(host, "eth0", &[inside]) + &route(host, |_| "default".into(), outside);
                // It would otherwise lose a reply in learning the path's MTU.
                if let Some((client, _)) = host.narrow {
                    script += &each_family(host, |family| {
                        let mtu = route_mtu(host, client, family);
                        format!(
                            "ip route add {} via {}{mtu}",
                            client.ip(family),
                            outside.ip(family)
                        )
                    });
                }
                shell.run(name, &script);
            }
            Home::MacvlanContainer => {
                let parent = host.upper();
                let add = format!(
                    "ip link add eth0 link {parent} netns ${name} type macvlan mode bridge"
                );
                shell.run("host", &add);
                let far = route(host, |family| FAR_CLIENTS[0].network(family), GATEWAY);
                shell.run(name, &(give(host, "eth0", &[MACVLAN_CONTAINER]) + &far));
                uplink(shell, name, 1);
            }
        }
    }
}

fn route_mtu(host: &Host, client: Address, family: Family) -> String {
    // RFC 8200 §5: no path of IPv6 is narrower.
    let least = if family == Family::V6 { 1280 } else { 0 };
    let narrow = host.narrow.filter(|it| it.0 == client);
    narrow.map(|(_, mtu)| format!(" mtu {}", mtu.clamp(least, host.mtu))).unwrap_or_default()
}

fn routes(host: &Host) -> String {
    let mut script = String::new();
    if let Some(ttl) = host.default_ttl {
        script += &format!("sysctl -qw net.ipv4.ip_default_ttl={ttl}\n");
        if host.families().contains(&Family::V6) {
            script += &format!("sysctl -qw net.ipv6.conf.{}.hop_limit={ttl}\n", host.upper());
        }
    }
    if host.gateway.is_some() {
        script += &route(host, |family| FAR_CLIENTS[0].network(family), GATEWAY);
    }
    if host.detoured.is_some() {
        script += &give(host, "detour0", &[Address(DETOUR, 53)]);
    }
    for client in host.clients() {
        let is_detoured = host.detoured == Some(client);
        let is_narrow = host.narrow.is_some_and(|it| it.0 == client);
        let hop_limit = if host.short_lived == Some(client) { " hoplimit 9" } else { "" };
        if !is_detoured && !is_narrow && hop_limit.is_empty() {
            continue;
        }
        script += &each_family(host, |family| {
            let way = match client.0 {
                _ if is_detoured => format!("via {}", Address(DETOUR, 1).ip(family)),
                FAR => format!("via {}", GATEWAY.ip(family)),
                _ => format!("dev {}", host.upper()),
            };
            let mtu = route_mtu(host, client, family);
            format!("ip route add {} {way}{mtu}{hop_limit}", client.ip(family))
        });
    }
    script
}

fn firewall(host: &Host) -> String {
    let queries = format!("meta l4proto {{ tcp, udp }} th dport {}", host.port);
    let to = |address: Address, family: Family| {
        format!("{} daddr {} {queries}", family.nft(), address.ip(family))
    };
    let from =
        |client: Address, family: Family| format!("{} saddr {}", family.nft(), client.ip(family));
    let dnat = |address: Address, family: Family| {
        format!("dnat {} to {}", family.nft(), address.ip(family))
    };

    let mut nat: String = host.idle_nat.iter().map(|rule| format!("{rule}\n")).collect();
    if let Some(client) = host.translated {
        let (number, server) = (host.nat_target(), &host.servers[host.nat_target()]);
        nat += &each_family(host, |family| {
            let action = match server.home {
                Home::Container => dnat(container_address(number), family),
                _ if server.port != host.port => format!("redirect to {}", server.port),
                _ => dnat(SECONDARY, family),
            };
            format!("{} {} {action}", from(client, family), to(PRIMARY, family))
        });
    }
    if host.servers[0].home == Home::Container {
        for address in host.own_addresses().into_iter().filter(|&address| host.owner(address) == 0)
        {
            let publish =
                |family| format!("{} {}", to(address, family), dnat(container_address(0), family));
            nat += &each_family(host, publish);
        }
    }
    let drop = |&client| {
        each_family(host, |family| {
            format!("{} {queries} fib daddr type local drop", from(client, family))
        })
    };
    let mark = |client: &Address| {
        each_family(host, |family| {
            format!("{0} daddr {1} {0} dscp set af31", family.nft(), client.ip(family))
        })
    };
    table(&[
        ("filter hook prerouting priority raw", host.dropped.iter().map(drop).collect()),
        ("nat hook prerouting priority dstnat", nat),
        ("filter hook postrouting priority mangle", host.marked.iter().map(mark).collect()),
    ])
}

/// The command that loads each chain that has rules.
fn table(chains: &[(&str, String)]) -> String {
    let used = chains.iter().filter(|(_, rules)| !rules.is_empty()).enumerate();
    let chains: String = used
        .map(|(number, (kind, rules))| format!("chain c{number} {{\ntype {kind}\n{rules}}}\n"))
        .collect();
    match chains.is_empty() {
        true => chains,
        false => format!("nft -f - <<'RULES'\ntable inet site {{\n{chains}}}\nRULES\n"),
    }
}
