//! Tells whose configuration a text is, by words that only that product uses.

use super::reader::{setting, uncommented};
use super::{lua, power_dns};
use crate::format;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// Records, or whatever is not recognised.
    Anchors,
    Dnsmasq,
    PowerDns,
    PowerDnsLua,
    Unbound,
    Bind,
    Other {
        format: &'static str,
        instead: &'static str,
    },
}

const KNOT_FILE: &str = "give the key file that it names, or else /var/lib/knot-resolver/root.keys or, on Debian, \
     /usr/share/dns/root.key";
const BEHIND: &str = "it does not validate, so give the configuration of the resolver behind it";

/// Each format, the file to give instead, and how its lines begin, without spaces.
const OTHERS: [(&str, &str, &str); 10] = [
    (
        "Knot Resolver's Lua configuration",
        KNOT_FILE,
        "trust_anchors. net.listen( modules= modules.load( cache.size= policy.add(",
    ),
    (
        "Knot Resolver's YAML configuration",
        KNOT_FILE,
        "workers: rundir: network: trust-anchors-files: trust-anchors:",
    ),
    (
        "Pi-hole's pihole.toml",
        "give /etc/pihole/dnsmasq.conf, which Pi-hole writes from it",
        "[dns] [dns. [webserver]",
    ),
    (
        "Pi-hole's setupVars.conf or pihole-FTL.conf",
        "give /etc/dnsmasq.conf",
        "pihole_interface= pihole_dns_1= privacylevel=",
    ),
    (
        "systemd's resolved.conf",
        "give a .positive file from /etc/dnssec-trust-anchors.d, without which systemd-resolved \
         trusts its built-in keys",
        "[resolve]",
    ),
    (
        "dnsdist's configuration",
        BEHIND,
        "newserver( setlocal( addlocal( setacl( setsecuritypollsuffix( backends: binds:",
    ),
    (
        "Stubby's configuration",
        "give the file in dnssec_trust_anchors, or else root-anchors.xml in its appdata_dir",
        "resolution_type: upstream_recursive_servers: dnssec_trust_anchors:",
    ),
    ("dnscrypt-proxy's configuration", BEHIND, "listen_addresses= server_names="),
    ("CoreDNS's Corefile", BEHIND, ".:53{ .{"),
    (
        "a resolv.conf",
        "give the configuration of the validator that it names",
        "nameserver1 nameserver2 nameserver8 nameserver9 nameserver::",
    ),
];

const UNBOUND: &str = "server remote-control forward-zone stub-zone auth-zone include \
    include-toplevel trust-anchor trust-anchor-file auto-trust-anchor-file trusted-keys-file";
const POWER_DNS: &str = "config-dir include-dir lua-config-file local-address local-port \
    hint-file allow-from forward-zones forward-zones-recurse socket-dir setuid threads \
    security-poll-suffix";
const DNSMASQ: &str = "conf-file conf-dir conf-script dnssec server listen-address interface \
    port cache-size no-resolv domain-needed bogus-priv bind-interfaces dhcp-range";

pub(super) fn kind(text: &str) -> Kind {
    if format::iana::detect(text) {
        return Kind::Anchors;
    }
    let lines: Vec<&str> = text.lines().map(uncommented).filter(|line| !line.is_empty()).collect();
    if lines.iter().any(|line| !line.starts_with("--") || line.contains('=')) {
        return of_lines(&lines, text);
    }
    // As shipped, some files have every setting commented out.
    let lines: Vec<&str> = text.lines().map(|line| line.trim_matches(['#', '-', ' '])).collect();
    let settings: Vec<&str> = lines.into_iter().filter(|line| !line.contains(' ')).collect();
    match of_lines(&settings, "") {
        Kind::Anchors if text.contains("PowerDNS") => Kind::PowerDnsLua,
        kind => kind,
    }
}

fn of_lines(lines: &[&str], text: &str) -> Kind {
    let squeezed: Vec<String> =
        lines.iter().map(|line| line.replace([' ', '\t'], "").to_ascii_lowercase()).collect();
    let other = OTHERS.iter().find(|(.., starts)| {
        starts.split(' ').any(|start| squeezed.iter().any(|line| line.starts_with(start)))
    });
    let is_among = |names: &str, name: &str| names.split(' ').any(|known| known == name);
    let sets = |names| lines.iter().any(|line| is_among(names, &setting(line).0));
    let is_unbound =
        |line: &String| line.split_once(':').is_some_and(|(n, _)| is_among(UNBOUND, n));
    let sets_mode = |line: &String| line.starts_with("dnssec=");
    match other {
        _ if format::dnsmasq::detect(text) => Kind::Dnsmasq,
        _ if format::bind::detect(text) => Kind::Bind,
        _ if format::lua::detect(text) => Kind::PowerDnsLua,
        _ if format::yaml::detect(text) => Kind::PowerDns,
        Some(&(format, instead, _)) => Kind::Other { format, instead },
        _ if power_dns::is_yaml(&lines.join("\n")) => Kind::PowerDns,
        _ if squeezed.iter().any(is_unbound) => Kind::Unbound,
        _ if is_named_conf(&squeezed) => Kind::Bind,
        _ if is_power_dns_lua(&squeezed) => Kind::PowerDnsLua,
        _ if sets(POWER_DNS) || squeezed.iter().any(sets_mode) => Kind::PowerDns,
        _ if sets(DNSMASQ) => Kind::Dnsmasq,
        _ => Kind::Anchors,
    }
}

fn is_named_conf(lines: &[String]) -> bool {
    let starts = ["options{", "include\"", "zone\"", "view\""];
    lines.iter().any(|line| starts.iter().any(|start| line.starts_with(start)))
        || lines.array_windows().any(|[word, next]| word == "options" && next.starts_with('{'))
}

fn is_power_dns_lua(lines: &[String]) -> bool {
    let others = ["addNTA", "rpzFile", "rpzPrimary", "protobufServer", "zoneToCache"];
    lua::CALLS.iter().chain(&others).map(|call| call.to_ascii_lowercase()).any(|call| {
        let mut rests = lines.iter().filter_map(|line| line.strip_prefix(&call));
        rests.any(|rest| rest.starts_with(['(', '"', '\'']))
    })
}
