//! `rootsentry probe` over TLS and HTTPS, and the nodes of farms.

use std::net::TcpListener;

use rootsentry_lab::{CertificateAuthority, Clock, Daemon, Key, Peer, Run, RunningPeer};
use serde_json::Value;

use crate::probe::{World, host};

const NAME: &str = CertificateAuthority::HOST;

fn world() -> World {
    let world = World::plain();
    CertificateAuthority::standard(&world.lab);
    world
}

/// Unbound on every transport, trusting the old key or both.
fn unbound(world: &World, number: u8, keys: usize, lines: &str) -> RunningPeer {
    let keys = &[&world.internet.root_key, &world.new_key][..keys];
    let setup = Peer::Unbound.setup(&world.lab, &world.internet).at(host(number));
    setup.trusting(keys).encrypted().with(lines).start()
}

fn ours(world: &World, number: u8, flags: &str) -> Daemon {
    let at = host(number);
    let listeners = format!("--listen-tls {at}:853 --listen-https {at}:443");
    world.serve(number, &format!("{listeners} --tls-cert server.pem --tls-key server.key {flags}"))
}

fn urls(number: u8) -> [String; 2] {
    ["tls", "https"].map(|scheme| format!("{scheme}://{}#{NAME}", host(number)))
}

/// Gives each new flow or connection to the next of `members`, as a load balancer does.
fn balance(world: &World, number: u8, members: &[u8]) {
    world.lab.add_address(host(number));
    let turns = members.iter().enumerate().map(|(turn, &each)| format!("{turn} : {}", host(each)));
    world.lab.server.shell(&format!(
        "nft 'add table ip farm; add chain ip farm in {{ type nat hook prerouting priority -100; }}
         add rule ip farm in ip daddr {} dnat to numgen inc mod {} map {{ {} }}'",
        host(number),
        members.len(),
        Vec::from_iter(turns).join(", ")
    ));
}

/// Counts the client's packets that match an nftables expression.
fn counter<'a>(world: &'a World, packets: &str) -> impl Fn() -> u32 + 'a {
    world.lab.client.shell(&format!(
        "nft 'add table ip seen; add chain ip seen out {{ type filter hook output priority 0; }}
         add rule ip seen out {packets} counter'"
    ));
    || {
        let rules = world.lab.client.shell("nft list table ip seen");
        rules.split_once("packets ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    }
}

/// The JSON for one resolver, about the new key.
fn finding(world: &World, flags: &str) -> Value {
    world.probe(&format!("--key-tag {} {flags}", world.new_key.tag), &[]).0["resolvers"][0].take()
}

/// Each node's name, and its class if it has one.
fn nodes(finding: &Value) -> String {
    let node = |node: &Value| {
        let [id, class] = [&node["id"], &node["keys"][0]["class"]].map(Value::as_str);
        format!("{}={}", id.unwrap_or_default(), class.unwrap_or_default())
    };
    Vec::from_iter(finding["nodes"].as_array().unwrap().iter().map(node)).join(" ")
}

fn output(world: &World, flags: &str) -> String {
    let mut probe =
        world.command(&format!("--zone signed --key-tag {} {flags}", world.new_key.tag));
    String::from_utf8(probe.output().unwrap().stdout).unwrap()
}

#[test]
fn encrypted_resolvers_get_their_classes_with_nothing_in_clear_text() {
    let world = world();
    let _peers = [unbound(&world, 11, 2, ""), unbound(&world, 12, 1, "")];
    let _ours = [ours(&world, 13, "--anchors both.ds"), ours(&world, 14, "--anchors root.ds")];
    let bind = Peer::Bind.setup(&world.lab, &world.internet).at(host(15));
    let _bind = bind.named("bind").encrypted().start();
    let clear_text = counter(&world, "meta l4proto { tcp, udp } th dport 53");
    let all = [11, 12, 13, 14, 15].map(urls).concat();
    let expected = "Vnew Vnew Vold Vold Vnew Vnew Vold Vold Vold Vold 2";
    assert_eq!(world.classes(&format!("--tls-ca ca.pem {}", all.join(" ")), &[]), expected);
    world.lab.write("list.csv", format!("Our fleet\r\nURL\r\n{}\r\n", all.join("\r\n")));
    assert_eq!(world.classes("--tls-ca ca.pem --from list.csv", &[]), expected);

    assert_eq!(nodes(&finding(&world, &format!("--tls-ca ca.pem {}", all[9]))), "bind=Vold");

    // The root's keys come over the same transport.
    let (report, code) = world.probe(&format!("--tls-ca ca.pem --rollover {}", all[1]), &[]);
    assert_eq!((report["root"]["source"].as_str(), code), (Some("live"), 0), "{report}");
    assert_eq!(report["triplet"], "SSA");
    assert_eq!(report["resolvers"][0]["address"], "192.0.2.11:443");
    assert_eq!(report["resolvers"][0]["url"], "https://192.0.2.11/dns-query#resolver.test");
    assert_eq!(clear_text(), 0);
}

#[test]
fn a_host_name_is_looked_up_and_connections_are_kept() {
    let world = world();
    let _peer = unbound(&world, 11, 2, &format!("local-data: \"{NAME} A 192.0.2.11\""));
    let connections = counter(&world, "tcp flags syn");
    let probe = |url: &str| {
        let mut probe = world.lab.through_resolver(host(11), rootsentry_lab::binary());
        probe.args(["probe", "--json", "--zone", "signed", "--tls-ca", "ca.pem", url]);
        let output = probe.current_dir(world.lab.path("")).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["resolvers"][0].take()
    };
    for url in [format!("tls://{NAME}"), format!("https://{NAME}/dns-query{{?dns}}")] {
        let before = connections();
        assert_eq!(probe(&url)["class"], "Vnew", "{url}");
        // One for the root's keys, and one for each repeat.
        assert_eq!(connections() - before, 6, "{url}");
    }
    let absent = probe("tls://absent.invalid");
    assert!(absent["address"].is_null() && absent["error"]["kind"] == "unreachable", "{absent}");
}

#[test]
fn what_stops_an_encrypted_probe_is_named_and_never_leads_to_clear_text() {
    let world = world();
    CertificateAuthority::new(&world.lab, "stranger");
    let _ours = ours(&world, 13, "--anchors both.ds");
    let _silent = world.lab.server.enter(|| TcpListener::bind((host(13), 8853))).unwrap();
    let clear_text = counter(&world, "meta l4proto { tcp, udp } th dport 53");
    for (authority, url, kind, cause) in [
        ("stranger", "tls://192.0.2.13#resolver.test", "unreachable", "trusted authority"),
        ("stranger", "https://192.0.2.13#resolver.test", "unreachable", "trusted authority"),
        ("ca", "tls://192.0.2.13#other.test", "unreachable", "is for resolver.test, 192.0.2.53"),
        ("ca", "https://192.0.2.13", "unreachable", "not for 192.0.2.13"),
        ("ca", "https://192.0.2.13/absent#resolver.test", "refused", "HTTP 404"),
        ("ca", "https://192.0.2.13:853#resolver.test", "unreachable", "the scheme and port"),
        ("ca", "tls://192.0.2.13:443#resolver.test", "unreachable", "scheme and port"),
        ("ca", "tls://192.0.2.13:854#resolver.test", "unreachable", "refused"),
        ("ca", "tls://192.0.2.13:8853#resolver.test", "timeout", "in the TLS handshake"),
    ] {
        let (report, code) =
            world.probe(&format!("--timeout 1 --tls-ca {authority}.pem {url}"), &[]);
        let error = &report["resolvers"][0]["error"];
        assert_eq!((error["kind"].as_str(), code), (Some(kind), 3), "{url}: {error}");
        assert!(error["message"].as_str().unwrap().contains(cause), "{url}: {error}");
    }
    let clock = Clock::new(&world.lab);
    for (days, cause) in [(31, "certificate expired at"), (-1, "is not valid until")] {
        clock.set_days(days);
        let mut probe = world.command(&format!("--tls-ca ca.pem {}", urls(13)[0]));
        let text = String::from_utf8(clock.govern(&mut probe).output().unwrap().stdout).unwrap();
        assert!(text.contains(cause), "{text}");
    }
    assert_eq!(clear_text(), 0);
    assert!(world.command("--tls-ca absent.pem tls://192.0.2.13").fail().contains("absent.pem"));
    assert!(world.command("http://192.0.2.13").fail().contains("tls:// or https://"));
}

#[test]
fn the_node_that_disagrees_is_named_on_every_transport() {
    let world = world();
    let _ams = unbound(&world, 11, 2, "nsid: ascii_ams");
    let _fra = ours(&world, 12, "--anchors root.ds --server-id fra");
    let _lhr = ours(&world, 13, "--anchors both.ds --server-id lhr");
    balance(&world, 21, &[11, 12, 13]);
    let mut turns = [11, 12, 13].into_iter().cycle();
    world.proxy(22, move |_| turns.next().unwrap());

    let [tls, https] = urls(21).map(|url| format!("--tls-ca ca.pem {url}"));
    for farm in ["192.0.2.21", "--tcp 192.0.2.21", "192.0.2.22", &tls, &https] {
        let finding = finding(&world, farm);
        assert_eq!(finding["class"], "other", "{farm}");
        assert_eq!(nodes(&finding), "ams=Vnew fra=Vold lhr=Vnew", "{farm}");
    }
    let text = output(&world, &tls);
    assert!(text.contains("not trusted (Vold) at `fra`; trusted (Vnew) at `ams`, `lhr`"), "{text}");
    let csv = output(&world, "--csv 192.0.2.21 192.0.2.13");
    let tag = world.new_key.tag;
    assert_eq!(
        csv,
        format!(
            "address,key_tag,class,error,triplet,outcome,nodes\n\
             192.0.2.21:53,{tag},other,,,,ams=Vnew fra=Vold lhr=Vnew\n\
             192.0.2.13:53,{tag},Vnew,,,,lhr=Vnew\n"
        )
    );
}

#[test]
fn id_server_names_the_nodes_where_there_is_no_nsid() {
    let world = world();
    let _peers = [unbound(&world, 11, 2, "identity: ams"), unbound(&world, 12, 1, "identity: fra")];
    balance(&world, 21, &[11, 12]);
    let mut turns = [11, 12].into_iter().cycle();
    world.proxy(22, move |_| turns.next().unwrap());

    let tls = format!("--tls-ca ca.pem {}", urls(21)[0]);
    for farm in ["192.0.2.21", "--tcp 192.0.2.21", &tls] {
        assert_eq!(nodes(&finding(&world, farm)), "ams=Vnew fra=Vold", "{farm}");
    }
    // Where each query may go elsewhere, a name says nothing of who gave the next answer.
    assert_eq!(nodes(&finding(&world, "192.0.2.22")), "ams= fra=");
    assert!(output(&world, "192.0.2.11").contains("Node: `ams`."));
}

#[test]
fn a_node_that_validates_nothing_is_named_whichever_node_gets_the_controls() {
    let world = world();
    let stranger = Key::generate(&world.lab, ".", rootsentry_lab::Internet::ALGORITHM);
    let stale = Peer::Unbound.setup(&world.lab, &world.internet).at(host(12)).named("stale");
    let _peers =
        [unbound(&world, 11, 2, "nsid: ascii_sound"), stale.trusting(&[&stranger]).start()];
    for (number, members) in [(21, [11, 12]), (22, [12, 11])] {
        balance(&world, number, &members);
        let advice = finding(&world, &host(number).to_string())["advice"].to_string();
        assert!(
            advice.contains("every name fails at `stale`; trusted (Vnew) at `sound`"),
            "{advice}"
        );
    }
}

#[test]
fn a_name_cannot_control_a_terminal_or_a_spreadsheet() {
    let world = world();
    let name = data_encoding::HEXLOWER.encode(b"=1+1,\"; \x1b[2J\n\xff");
    let _peer = unbound(&world, 11, 2, &format!("nsid: {name}"));
    let escaped = r#"=1+1,"; \x1b[2J\x0a\xff"#;
    assert_eq!(finding(&world, "192.0.2.11")["nodes"][0]["id"], escaped);
    assert!(output(&world, "192.0.2.11").contains(escaped));
    let csv = output(&world, "--csv 192.0.2.11");
    assert!(csv.ends_with(",\\x3d1+1\\x2c\\x22\\x3b\\x20\\x1b[2J\\x0a\\xff=Vnew\n"), "{csv}");
}

#[test]
fn a_resolver_that_drops_edns_keeps_its_class() {
    let world = world();
    let _peer = world.peer(Peer::Unbound, 11, 2);
    // ARCOUNT is 80 bits into the message, which is 64 into the datagram.
    world.lab.server.shell(
        "nft 'add table ip old; add chain ip old in { type filter hook input priority 0; }
         add rule ip old in iifname eth0 udp dport 53 @th,144,16 != 0 drop'",
    );
    assert_eq!(world.classes("--timeout 1", &[11]), "Vnew 0");
}

#[test]
fn a_rate_limit_sends_the_probe_to_tcp_and_changes_nothing_else() {
    let world = world();
    let _ours = world.serve(11, "--anchors both.ds --server-id ams --rate-limit 2");
    let connections = counter(&world, "tcp flags syn");
    let finding = finding(&world, "192.0.2.11");
    assert_eq!((finding["class"].as_str(), nodes(&finding).as_str()), (Some("Vnew"), "ams=Vnew"));
    assert!(connections() > 0);
}
