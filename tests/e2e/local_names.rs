//! Names from hosts files and zone files, from the client's side.

use std::fmt::Write;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};

use rootsentry_lab::{Ask, Daemon, Dig, Internet, Lab, Run, SERVER_V4, Wiring, Zone, wait_for};

use crate::fixtures::{RELAY, delegation_to, expect, serve, zone_at};
use crate::serve::{client, standard};

const OFFICE: &str = r#"$TTL 1h
@          IN SOA ns admin ( 1 1h 10m 1w 5m )
           IN NS  ns
           IN MX  10 mail
           IN TXT "v=spf1 mx; \"all\"" two\032words
           IN CAA 0 issue "ca.example"
ns         IN A     10.0.0.1
mail    60 IN AAAA  fd00::25
www        IN CNAME ns
public     IN CNAME target.signed.
broken     IN CNAME bogus.signed.
*.apps     IN A     10.0.0.3
a.b.apps   IN SSHFP 4 2 123456789abcdef67890123456789abcdef67890123456789abcdef123456789
_sip._udp  IN SRV   1 2 5060 ns
_sip._udp  IN NAPTR 1 2 "u" "E2U+sip" "!^.*$!sip:a@b!" .
web        IN HTTPS 1 ns port=8443 alpn="h2,h3" ipv4hint=10.0.0.1
web        IN TYPE65280 \# 2 abcd
web        IN SVCB  1 ns alpn=h2 dohpath="/dns-query{?dns}" key65400=abc mandatory=alpn
web        IN LOC   52 22 23.5 N 4 53 W -2.5m 30m
ns         IN LOC   33 S 151 12 40 E 10 1 500m 2
old        IN DNAME apps
"#;

#[test]
fn local_names_resolve_and_are_never_secure() {
    let (lab, internet) = standard();
    lab.write("hosts", "192.168.1.10 nas.home.arpa nas\n0.0.0.0 ads.signed target.unsigned\n");
    lab.write("db.office.signed", OFFICE);
    let daemon = serve(&lab, "--hosts hosts --local-zone db.office.signed");
    let sentinel = format!("root-key-sentinel-not-ta-{:05}", internet.root_key.tag);
    expect(
        &lab,
        &[
            ("NAS.home.arpa. A", "NoError 192.168.1.10"),
            ("nas. AAAA", "NoError"),
            ("10.1.168.192.in-addr.arpa. PTR", "NoError PTR"),
            ("11.1.168.192.in-addr.arpa. PTR", "NXDomain"),
            ("ads.signed. A", "NoError 0.0.0.0"),
            ("ads.signed. A +cd", "NoError 0.0.0.0"),
            ("below.ads.signed. A", "NoError AD 203.0.113.1"),
            ("x.leaves.signed. A", "NoError CNAME 0.0.0.0"),
            ("www.office.signed. A", "NoError CNAME 10.0.0.1"),
            ("none.office.signed. A", "NXDomain"),
            ("public.office.signed. A", "NoError CNAME 203.0.113.2"),
            ("broken.office.signed. A", "ServFail"),
            (&format!("{sentinel}.apps.office.signed. A"), "NoError 10.0.0.3"),
        ],
    );
    assert_eq!(daemon.warnings(), "");
}

#[test]
fn a_public_alias_leads_to_the_local_name_whatever_came_with_it() {
    let (lab, _internet) = standard();
    lab.write("hosts", "0.0.0.0 target.signed signed\n");
    let _daemon = serve(&lab, "--hosts hosts");
    expect(
        &lab,
        &[
            ("x.alias.signed. A", "NoError CNAME 0.0.0.0"),
            ("x.alias.signed. AAAA", "NoError CNAME"),
            ("y.alias.signed. A +cd", "NoError CNAME 0.0.0.0"),
            ("signed. A", "NoError 0.0.0.0"),
            ("signed. DNSKEY", "NoError AD DNSKEY"),
        ],
    );
}

#[test]
fn a_delegation_in_a_zone_file_is_followed() {
    let (lab, _internet) = standard();
    let child = zone_at(RELAY, "lab.home.arpa.", "pc A 10.0.0.7");
    lab.write("home.arpa.zone", format!("{OFFICE}{}", delegation_to(RELAY, &child)));
    let _nsd = Zone::serve(&lab, RELAY, &[child]);
    let _daemon = serve(&lab, "--local-zone home.arpa.zone");
    expect(
        &lab,
        &[("pc.lab.home.arpa. A", "NoError 10.0.0.7"), ("none.lab.home.arpa. A", "NXDomain")],
    );
}

#[test]
fn a_zone_is_answered_as_nsd_answers_it() {
    const NSD: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 54));
    let lab = Lab::new(Wiring::default());
    let _internet = Internet::standard(&lab);
    let zone = Zone { name: "office.lan.".into(), text: OFFICE.into(), ds: String::new() };
    let _nsd = Zone::serve(&lab, NSD, &[zone]);
    lab.write("office.lan.zone", OFFICE);
    let _daemon = Daemon::serve(&lab, "--local-zone office.lan.zone");

    let names = ["", "ns.", "mail.", "www.", "none.", "apps.", "x.y.apps.", "b.apps.", "a.b.apps."];
    let names = names.into_iter().chain(["x.b.apps.", "_udp.", "_sip._udp.", "web.", "x.old."]);
    let types = "A AAAA SOA NS MX TXT CAA SSHFP SRV NAPTR HTTPS SVCB LOC TYPE65280";
    let queries: Vec<String> = names
        .flat_map(|name| types.split(' ').map(move |qtype| format!("{name}office.lan. {qtype}")))
        .collect();
    // The status and the answer, or the SOA of a denial, without TTLs.
    let essence = |reply: Dig| {
        let section = if reply.count("ANSWER") > 0 { "ANSWER" } else { "AUTHORITY" };
        let records = reply.text.split_once(&format!("{section} SECTION:\n")).unwrap().1;
        let records = records.lines().take_while(|line| !line.is_empty()).map(|line| {
            let mut fields: Vec<&str> = line.split_whitespace().collect();
            fields.remove(1);
            fields.join(" ")
        });
        (reply.status, records.collect::<Vec<_>>())
    };
    let [ours, theirs] = [SERVER_V4, NSD].map(|server| Dig::all(&lab, server, &queries));
    for ((ours, theirs), query) in ours.into_iter().zip(theirs).zip(&queries) {
        assert_eq!(essence(ours), essence(theirs), "{query}");
    }
}

#[test]
fn a_reload_reaches_the_kernel_and_a_bad_file_changes_nothing() {
    let (lab, _internet) = standard();
    lab.write("hosts", "10.0.0.1 nas.lan\n");
    let daemon = serve(&lab, "--hosts hosts --interface eth0");
    let client = client(&lab);
    let address = |name| client.ask(&Ask::new(name)).answers[0].data.to_string();
    wait_for("an answer from the kernel", || {
        assert_eq!(address("nas.lan"), "10.0.0.1");
        (daemon.counter("ingress", "cache_hit") > 0).then_some(())
    });
    assert_eq!(address("www.signed"), "203.0.113.1");

    lab.write("hosts", "10.0.0.2 nas.lan\n10.0.0.300 pc.lan\n");
    let problem = "hosts: line 2: `10.0.0.300` is not an IP address";
    assert!(daemon.ctl("reload").fail().contains(problem));
    assert!(daemon.warnings().contains(problem));
    assert_eq!(address("nas.lan"), "10.0.0.1");
    let start = format!("serve {} --hosts hosts --control other", Daemon::resolver_flags(&lab));
    assert!(Daemon::command(&lab, &start).fail().contains(problem));
    let check = format!("check {} --hosts hosts --control other", Daemon::resolver_flags(&lab));
    assert!(Daemon::command(&lab, &check).fail().contains(problem));

    lab.write("hosts", "10.0.0.2 nas.lan www.signed\n0.0.0.0 *.ads.example\n");
    assert!(daemon.ctl("reload").run().contains("line 2: `*.ads.example` is not a host name"));
    assert!(daemon.warnings().contains("doubtful-local-names"));
    assert_eq!(["nas.lan", "www.signed"].map(address), ["10.0.0.2"; 2]);

    lab.write("hosts", "");
    daemon.ctl("reload").run();
    assert_eq!((address("www.signed"), daemon.warnings()), ("203.0.113.1".into(), String::new()));
    expect(&lab, &[("nas.lan. A", "NXDomain AD")]);
}

#[test]
fn queries_are_answered_while_a_long_list_loads() {
    let (lab, _internet) = standard();
    lab.write("hosts", "10.0.0.1 nas.lan\n");
    let daemon = serve(&lab, "--hosts hosts");
    let mut list = String::from("10.0.0.2 nas.lan\n");
    (0..300_000).for_each(|number| writeln!(list, "0.0.0.0 ads{number}.example").unwrap());
    lab.write("hosts", list);

    let client = client(&lab);
    let is_loading = || {
        let threads = fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
        let mut names = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("comm")));
        names.any(|name| name == "read-settings\n")
    };
    let mut addresses = Vec::new();
    // On a busy machine the list may be loaded before `ctl` has even started.
    let has_served_meanwhile = (0..10).any(|_| {
        let mut reload = daemon.ctl("reload");
        let reload = std::thread::spawn(move || reload.run());
        let mut has_served = false;
        while !reload.is_finished() {
            let was_loading = is_loading();
            addresses.push(client.ask(&Ask::new("nas.lan")).answers[0].data.to_string());
            if was_loading && !has_served {
                daemon.ctl("status").run();
                has_served = is_loading();
            }
        }
        reload.join().unwrap();
        has_served
    });
    assert!(has_served_meanwhile, "a query or a command waited for the list");
    assert!(addresses.is_sorted(), "an old answer came after a new one");
    expect(
        &lab,
        &[("nas.lan. A", "NoError 10.0.0.2"), ("ads299999.example. A", "NoError 0.0.0.0")],
    );
}
