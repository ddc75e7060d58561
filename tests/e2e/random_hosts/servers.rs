//! A host's validators, and our own daemon, as shell commands.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rootsentry_lab::{Ask, Client, Daemon, Internet, Peer, Process, binary};

use super::addresses::{Address, Family, MACVLAN_CONTAINER};
use super::host::{Home, Host, Role, Server};
use super::network::{CONTAINER_NAMES, container_address};
use super::script::{Shell, write};
use super::traffic::Cpus;
use super::upstream::Upstream;

pub struct Servers<'a> {
    pub host: &'a Host,
    pub upstream: &'a Upstream,
    pub cpus: Cpus,
}

impl Servers<'_> {
    /// Starts the validators, and leaves a gap for our own resolver.
    pub fn start_peers(&self, shell: &mut Shell) -> Vec<Option<Process>> {
        let hints = format!(". 3600 NS ns.\nns. 3600 A {}", Internet::ROOT);
        shell.run(
            "host",
            &(write("root.hints", &hints)
                + &write("root.ds", &self.ds_records(self.host.trusts_spare_key))),
        );
        let start = |number: usize| {
            let (server, name) = (&self.host.servers[number], CONTAINER_NAMES[number]);
            let (files, command) = match server.peer? {
                Peer::Dnsmasq => self.dnsmasq(number),
                Peer::Unbound => self.unbound(number),
                Peer::Bind => self.bind(number),
                recursor => self.power_dns(number, recursor),
            };
            let (cpu, home) =
                (self.cpus.servers, if server.home == Home::Host { "host" } else { name });
            let script = format!("mkdir {name}; cd {name}\n{files}exec taskset -c {cpu} {command}");
            let mut process = shell.start(home, name, &script);
            // The last address is the last to be bound.
            let family = *self.host.families().last().unwrap();
            let address = self.addresses(number).last().unwrap().ip(family);
            let client = Client::new(shell.namespace(home), (address, server.port));
            process.wait_until(name, || client.is_answered(&Ask::new("www.signed.")));
            Some(process)
        };
        (0..self.host.servers.len()).map(start).collect()
    }

    /// Starts `serve` or `filter`. Only `serve` can do without the data path.
    pub fn start_daemon(&self, shell: &mut Shell, has_datapath: bool) -> Daemon {
        let host = self.host;
        let mut arguments = match host.role {
            Role::Filter => format!("filter --port {}", host.port),
            Role::CachingFilter => format!("filter --port {} --cache", host.port),
            Role::Serve => {
                let listen =
                    |&address| format!(" --listen {}", SocketAddr::new(address, host.port));
                let listen: String = self.bound(0).iter().map(listen).collect();
                format!("serve{listen} --allow 10.0.0.0/22 --allow 2001:db8::/32")
            }
        };
        arguments += " --anchors root.ds --root-hints root.hints --no-tracking";
        if has_datapath {
            arguments += &format!(" --interface {} {}", host.interface(), host.flags.join(" "));
            for (client, &family) in host.vouched.iter().cycle().zip(host.families()) {
                arguments += &format!(" --vouch {}", client.ip(family));
            }
        }
        let script = format!("exec {} {arguments} ${{@:---control control}}", binary().display());
        Daemon::spawn_at(&mut shell.background("host", &script), shell.directory().join("control"))
    }

    /// Where a server is meant to answer.
    pub fn addresses(&self, number: usize) -> Vec<Address> {
        let (host, server) = (self.host, &self.host.servers[number]);
        let mut own = host.own_addresses();
        own.retain(|&address| server.port != host.port || host.owner(address) == number);
        match server.home {
            Home::Host => own,
            Home::Container => vec![container_address(number)],
            Home::MacvlanContainer => vec![MACVLAN_CONTAINER],
        }
    }

    fn bound(&self, number: usize) -> Vec<IpAddr> {
        let of_family = |&family| match (self.host.servers[number].is_wildcard, family) {
            (true, Family::V4) => vec![Ipv4Addr::UNSPECIFIED.into()],
            (true, Family::V6) => vec![Ipv6Addr::UNSPECIFIED.into()],
            _ => self.addresses(number).iter().map(|address| address.ip(family)).collect(),
        };
        self.host.families().iter().flat_map(of_family).collect()
    }

    fn each_bound(&self, number: usize, line: impl Fn(IpAddr) -> String) -> String {
        self.bound(number).into_iter().map(line).collect()
    }

    fn each_anchor(&self, number: usize, line: impl Fn(String) -> String) -> String {
        self.upstream
            .anchors(self.host.servers[number].trusts_spare_key)
            .into_iter()
            .map(line)
            .collect()
    }

    fn ds_records(&self, trusts_spare_key: bool) -> String {
        self.upstream.anchors(trusts_spare_key).iter().map(|ds| format!(". IN DS {ds}\n")).collect()
    }

    fn forwarder(&self, number: usize) -> IpAddr {
        Upstream::resolver(self.host.servers[number].has_other_answers)
    }

    fn power_dns(&self, number: usize, peer: Peer) -> (String, String) {
        let settings = format!(
            "local-address={}\nlocal-port={}\nreuseport=yes\nallow-from=0.0.0.0/0,::/0\n\
             hint-file=../root.hints\nforward-zones-recurse=.={}\ndont-query=\ndnssec=validate\n\
             lua-config-file=anchors.lua\nsecurity-poll-suffix=\nsocket-dir=.\ndaemon=no\n\
             disable-syslog=yes\nthreads=1\npdns-distributes-queries=no\nudp-truncation-threshold={}",
            self.each_bound(number, |address| format!("{address} ")),
            self.host.servers[number].port,
            self.forwarder(number),
            self.host.servers[number].udp_size,
        );
        let anchors = self.each_anchor(number, |ds| format!("addTA('.', '{ds}')\n"));
        let files = write("recursor.conf", &settings)
            + &write("anchors.lua", &format!("clearTA()\n{anchors}"));
        let old_style = if peer == Peer::PowerDns4 { "" } else { " --enable-old-settings" };
        (files, format!("{} --config-dir=.{old_style}", program(peer)))
    }

    fn dnsmasq(&self, number: usize) -> (String, String) {
        let server @ Server { udp_size, .. } = &self.host.servers[number];
        let listen = match server.is_wildcard {
            true => String::new(),
            false => {
                self.each_bound(number, |it| format!("listen-address={it}\n")) + "bind-interfaces\n"
            }
        };
        let settings = format!(
            "{listen}edns-packet-max={udp_size}\nport={}\nno-resolv\nno-hosts\nserver={}\ncache-size=10000\ndnssec\n\
             user=root\npid-file=\nlog-facility=-\n{}",
            server.port,
            self.forwarder(number),
            self.each_anchor(number, |ds| format!("trust-anchor=.,{}\n", ds.replace(' ', ","))),
        );
        // In the foreground it still forks for each TCP connection, as a service does.
        let command =
            format!("{} --keep-in-foreground --conf-file=dnsmasq.conf", program(Peer::Dnsmasq));
        (write("dnsmasq.conf", &settings), command)
    }

    fn unbound(&self, number: usize) -> (String, String) {
        let server @ Server { udp_size, .. } = &self.host.servers[number];
        let listen = match server.is_wildcard {
            true => "interface-automatic: yes\n".into(),
            false => self.each_bound(number, |address| format!("interface: {address}\n")),
        };
        let settings = format!(
            "server:\n{listen}port: {}\nchroot: \"\"\nusername: \"\"\npidfile: \"\"\ndirectory: \"\"\n\
             use-syslog: no\naccess-control: 0.0.0.0/0 allow\naccess-control: ::/0 allow\n\
             module-config: \"validator iterator\"\ntrust-anchor-file: root.ds\naggressive-nsec: no\n\
             max-udp-size: {udp_size}\nroot-hints: ../root.hints\nroot-key-sentinel: {}\nrrset-roundrobin: {}\n\
             forward-zone:\nname: .\nforward-addr: {}",
            server.port,
            yes_or_no(server.has_own_sentinel),
            yes_or_no(server.rotates),
            self.forwarder(number),
        );
        let files = write("unbound.conf", &settings)
            + &write("root.ds", &self.ds_records(server.trusts_spare_key));
        (files, format!("{} -d -c unbound.conf", program(Peer::Unbound)))
    }

    fn bind(&self, number: usize) -> (String, String) {
        let server @ Server { udp_size, .. } = &self.host.servers[number];
        let listen = |is_ipv6| {
            let of_family = |it: IpAddr| {
                if it.is_ipv6() == is_ipv6 { format!("{it}; ") } else { String::new() }
            };
            format!("port {} {{ {}}}", server.port, self.each_bound(number, of_family))
        };
        let anchors = self.each_anchor(number, |ds| {
            let (numbers, digest) = ds.rsplit_once(' ').unwrap();
            format!(". static-ds {numbers} \"{digest}\"; ")
        });
        let settings = format!(
            "options {{\nlisten-on {};\nlisten-on-v6 {};\nallow-recursion {{ any; }};\n\
             pid-file none; session-keyfile none;\ndnssec-validation yes; synth-from-dnssec no;\n\
             max-udp-size {udp_size}; root-key-sentinel {};\nforward only; forwarders {{ {}; }};\n}};\ncontrols {{ }};\n\
             trust-anchors {{ {anchors}}};\nzone \".\" {{ type hint; file \"../root.hints\"; }};",
            listen(false),
            listen(true),
            yes_or_no(server.has_own_sentinel),
            self.forwarder(number),
        );
        (write("named.conf", &settings), format!("{} -g -n 1 -c named.conf", program(Peer::Bind)))
    }
}

fn yes_or_no(is_on: bool) -> &'static str {
    if is_on { "yes" } else { "no" }
}

fn program(peer: Peer) -> String {
    peer.command_line().0.display().to_string()
}
