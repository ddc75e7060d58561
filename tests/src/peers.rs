//! Other people's resolvers, each with one thread and its fastest sensible configuration.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::Command;

use crate::{Ask, Client, Debian, Internet, Key, Lab, Process, SERVERS, power_dns};

/// Debian 13's, but for Recursor 4.8, and for Knot Resolver, which is the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// PowerDNS Recursor 5, with its settings in YAML.
    PowerDns,
    /// PowerDNS Recursor 4.8, as Debian 12 has it.
    PowerDns4,
    Dnsmasq,
    Unbound,
    Bind,
    Knot,
}

/// How to start a peer.
pub struct Setup<'a> {
    peer: Peer,
    lab: &'a Lab,
    internet: &'a Internet,
    addresses: Vec<IpAddr>,
    /// Empty for a resolver that does not validate.
    keys: Vec<&'a Key>,
    extra: String,
    is_encrypted: bool,
    server_id: Option<String>,
    /// BIND's `dnssec-validation`.
    validation: &'static str,
    /// For the resolver behind dnsmasq.
    upstream_extra: &'static str,
}

pub struct RunningPeer {
    pub process: Process,
    /// Holds its configuration, and whatever it writes.
    pub directory: PathBuf,
    upstream: Option<Box<RunningPeer>>,
}

impl RunningPeer {
    /// The resolver behind dnsmasq.
    pub fn take_upstream(&mut self) -> Option<Process> {
        self.upstream.take().map(|upstream| upstream.process)
    }
}

impl Peer {
    /// Those that serve DNS over TLS and over HTTPS.
    pub const ENCRYPTING: [Self; 3] = [Self::Unbound, Self::Bind, Self::Knot];

    /// The path of its server or of one of its tools, such as `rec_control`.
    pub fn program(self, name: &str) -> PathBuf {
        match self {
            Self::Knot => name.into(),
            Self::PowerDns4 => Debian::Bookworm.program(name),
            _ => Debian::Trixie.program(name),
        }
    }

    /// The program and the arguments that start it, in [`RunningPeer::directory`].
    pub fn command_line(self) -> (PathBuf, &'static str) {
        let (name, arguments) = match self {
            Self::PowerDns | Self::PowerDns4 => ("pdns_recursor", "--config-dir=."),
            Self::Dnsmasq => ("dnsmasq", "--no-daemon --conf-file=recursor.conf"),
            Self::Unbound => ("unbound", "-d -c recursor.conf"),
            Self::Bind => ("named", "-g -n 1 -c recursor.conf"),
            Self::Knot => ("kresd", "-n -c recursor.conf ."),
        };
        (self.program(name), arguments)
    }

    /// As its program reports it, such as `9.20.15-1~deb13u1-Debian`.
    pub fn version(self) -> String {
        let flag = if matches!(self, Self::Unbound | Self::Bind) { "-V" } else { "--version" };
        let mut command = Command::new(self.command_line().0);
        let output = command.arg(flag).env("PATH", Debian::Trixie.search_path()).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let is_version = |word: &&str| word.starts_with(char::is_numeric) && word.contains('.');
        text.split_whitespace().find(is_version).unwrap_or_else(|| panic!("{text}")).into()
    }

    /// The text of a Recursor's `recursor.conf` that means the same as these `name=value` lines.
    pub fn recursor_conf(self, old_style: &str) -> String {
        match self {
            Self::PowerDns => power_dns::to_yaml(old_style),
            Self::PowerDns4 => old_style.into(),
            _ => panic!("{self:?} is no Recursor"),
        }
    }

    /// Validating with the root's key, on the server's own addresses.
    pub fn setup<'a>(self, lab: &'a Lab, internet: &'a Internet) -> Setup<'a> {
        let (addresses, keys) = (SERVERS.into(), vec![&internet.root_key]);
        Setup {
            peer: self,
            lab,
            internet,
            addresses,
            keys,
            extra: String::new(),
            is_encrypted: false,
            server_id: None,
            validation: "yes",
            upstream_extra: "cache-max-ttl: 1",
        }
    }
}

impl<'a> Setup<'a> {
    pub fn at(self, address: IpAddr) -> Self {
        self.lab.add_address(address);
        Self { addresses: vec![address], ..self }
    }

    pub fn trusting(self, keys: &[&'a Key]) -> Self {
        Self { keys: keys.into(), ..self }
    }

    /// Appends lines to its configuration. Both Recursors take them as `name=value`.
    pub fn with(self, lines: &str) -> Self {
        if self.peer == Peer::PowerDns {
            power_dns::assert_are_known(lines);
        }
        Self { extra: format!("{}{lines}\n", self.extra), ..self }
    }

    /// Also serves TLS on port 853 and HTTPS on 443, with the files that
    /// [`crate::CertificateAuthority::standard`] writes. Replies to padded queries are padded.
    pub fn encrypted(self) -> Self {
        assert!(Peer::ENCRYPTING.contains(&self.peer), "{:?} has no such listeners", self.peer);
        Self { is_encrypted: true, ..self }
    }

    /// Gives `id` as its NSID. Unbound and BIND also give it as `id.server`.
    pub fn named(self, id: &str) -> Self {
        let lines = match self.peer {
            Peer::Unbound => format!("nsid: ascii_{id}\nidentity: {id}"),
            Peer::Knot => format!("modules.load('nsid')\nnsid.name('{id}')"),
            Peer::PowerDns | Peer::PowerDns4 => format!("server-id={id}"),
            Peer::Bind => return Self { server_id: Some(id.into()), ..self },
            Peer::Dnsmasq => panic!("dnsmasq has no NSID"),
        };
        self.with(&lines)
    }

    /// Has BIND track its initial keys (RFC 5011), which 9.20 does only with `dnssec-validation auto`.
    pub fn tracking_keys(self) -> Self {
        Self { validation: "auto", ..self }
    }

    /// Lets dnsmasq see the zones' own TTLs, where it would get a second at most.
    pub fn with_ordinary_ttls(self) -> Self {
        Self { upstream_extra: "", ..self }
    }

    pub fn start(self) -> RunningPeer {
        let directory = self.lab.directory(&format!("{:?}", self.peer));
        let write = |name: &str, text: &str| fs::write(directory.join(name), text).unwrap();
        write("root.ds", &self.each_key(|key| key.ds.clone()));
        let mut upstream = None;
        let config = match self.peer {
            Peer::PowerDns | Peer::PowerDns4 => {
                let add = |key: &Key| format!("addTA('.', '{}')\n", key.ds_fields().join(" "));
                write("anchors.lua", &format!("clearTA()\n{}", self.each_key(add)));
                self.peer.recursor_conf(&self.power_dns())
            }
            Peer::Dnsmasq => {
                // dnsmasq only forwards, so it needs a resolver behind it.
                let address = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 53));
                let plain = Peer::Unbound.setup(self.lab, self.internet).at(address).trusting(&[]);
                upstream = Some(Box::new(plain.with(self.upstream_extra).start()));
                write("trust-anchors.conf", &self.each_key(Key::dnsmasq_line));
                self.dnsmasq(address)
            }
            Peer::Unbound => self.unbound(),
            Peer::Bind => self.bind(),
            Peer::Knot => self.knot(),
        };
        write("recursor.conf", &config);
        let (program, arguments) = self.peer.command_line();
        let mut process =
            self.lab.spawn(self.lab.pinned(program).args(arguments.split(' ')), &directory);
        for &address in &self.addresses {
            let client = Client::new(&self.lab.server, (address, 53));
            process.wait_until("the peer", || client.is_answered(&Ask::new("localhost.")));
        }
        RunningPeer { process, directory, upstream }
    }

    fn each_key(&self, line: impl Fn(&Key) -> String) -> String {
        self.keys.iter().map(|key| line(key)).collect()
    }

    fn each_address(&self, line: impl Fn(&IpAddr) -> String) -> String {
        self.addresses.iter().map(line).collect()
    }

    /// The lines that `lines` makes of the certificate's path and the key's, if it is to encrypt.
    fn with_certificate(&self, lines: impl Fn(&str, &str) -> String) -> String {
        let [chain, key] =
            ["server.pem", "server.key"].map(|name| self.lab.path(name).display().to_string());
        if self.is_encrypted { lines(&chain, &key) } else { String::new() }
    }

    fn power_dns(&self) -> String {
        format!(
            "local-address={}\nallow-from=0.0.0.0/0,::/0\nhint-file={}\ndont-query=\n\
             dnssec={}\nlua-config-file=anchors.lua\nsecurity-poll-suffix=\nsocket-dir=.\n\
             daemon=no\ndisable-syslog=yes\nthreads=1\npdns-distributes-queries=no\nquiet=yes\n\
             max-cache-entries=4000000\nmax-packetcache-entries=2000000\n{}",
            self.each_address(|address| format!("{address} ")),
            self.internet.hints.display(),
            if self.keys.is_empty() { "off" } else { "validate" },
            self.extra
        )
    }

    fn dnsmasq(&self, upstream: IpAddr) -> String {
        format!(
            "{}bind-interfaces\nno-resolv\nno-hosts\naddress=/localhost/127.0.0.1\n\
             server={upstream}\ncache-size=10000\nconf-file=trust-anchors.conf\n{}{}",
            self.each_address(|address| format!("listen-address={address}\n")),
            if self.keys.is_empty() { "" } else { "dnssec\n" },
            self.extra
        )
    }

    fn unbound(&self) -> String {
        // With its default of ten connections, it hurries clients off once five are open.
        let encrypted = self.with_certificate(|chain, key| {
            format!(
                "{}tls-service-pem: {chain}\ntls-service-key: {key}\nincoming-num-tcp: 100\n",
                self.each_address(|a| format!("interface: {a}@853\ninterface: {a}@443\n"))
            )
        });
        format!(
            "server:\n{}{encrypted}chroot: \"\"\nusername: \"\"\npidfile: \"\"\ndirectory: \"\"\nuse-syslog: no\n\
             root-hints: {}\naccess-control: 0.0.0.0/0 allow\naccess-control: ::/0 allow\n\
             local-zone: test. nodefault\ntrust-anchor-file: root.ds\naggressive-nsec: no\n\
             msg-cache-size: 1g\nrrset-cache-size: 2g\nso-rcvbuf: 4m\nmodule-config: \"{}iterator\"\n{}",
            self.each_address(|address| format!("interface: {address}\n")),
            self.internet.hints.display(),
            if self.keys.is_empty() { "" } else { "validator " },
            self.extra
        )
    }

    fn bind(&self) -> String {
        let family = |ipv6| {
            self.each_address(
                |a| if a.is_ipv6() == ipv6 { format!("{a}; ") } else { String::new() },
            )
        };
        let anchors = self.each_key(|key| {
            let fields = key.ds_fields();
            format!(". static-ds {} \"{}\";", fields[..3].join(" "), fields[3])
        });
        let tls = self.with_certificate(|chain, key| {
            format!("tls lab {{ cert-file \"{chain}\"; key-file \"{key}\"; }};\n")
        });
        let mut options = self.with_certificate(|_, _| {
            let (ipv4, ipv6) = (family(false), family(true));
            let listeners = ["port 853 tls lab", "port 443 tls lab http default"].map(|how| {
                format!("listen-on {how} {{ {ipv4} }}; listen-on-v6 {how} {{ {ipv6} }};\n")
            });
            listeners.concat() + "response-padding { any; } block-size 468;\n"
        });
        options.extend(self.server_id.iter().map(|id| format!("server-id \"{id}\";\n")));
        format!(
            "{tls}options {{ {options}listen-on {{ {} }}; listen-on-v6 {{ {} }}; allow-recursion {{ any; }};\n\
             pid-file none; session-keyfile none; flush-zones-on-shutdown yes;\n\
             dnssec-validation {}; }};\ncontrols {{ }};\n\
             trust-anchors {{ {anchors} }};\nzone \".\" {{ type hint; file \"{}\"; }};\n{}",
            family(false),
            family(true),
            self.validation,
            self.internet.hints.display(),
            self.extra
        )
    }

    fn knot(&self) -> String {
        let encrypted = self.with_certificate(|chain, key| {
            let listeners = self.each_address(|address| {
                format!(
                    "net.listen('{address}', 853, {{ kind = 'tls' }})\n\
                     net.listen('{address}', 443, {{ kind = 'doh2' }})\n"
                )
            });
            format!("net.tls('{chain}', '{key}')\n{listeners}")
        });
        format!(
            "{encrypted}{}modules.load('hints > iterate')\nhints.root({{['ns.'] = '{}'}})\nmodules.unload('priming')\n\
             modules.unload('detect_time_skew')\ncache.size = 1000 * MB\ntrust_anchors.remove('.')\n{}{}",
            self.each_address(|address| format!("net.listen('{address}', 53)\n")),
            Internet::ROOT,
            self.each_key(|key| format!("trust_anchors.add('{}')\n", key.ds.trim())),
            self.extra
        )
    }
}
