//! `rootsentry check`.

use std::fs;
use std::net::TcpListener;

use rootsentry_lab::{
    Ask, CertificateAuthority, Client, Clock, Daemon, Internet, Lab, Peer, Run, SERVER_V4, Wiring,
};

use crate::mock::{self, ds};

#[test]
fn the_validator_and_its_anchors_are_found_and_the_advice_works() {
    for (peer, file) in [(Peer::PowerDns, "anchors.lua"), (Peer::Dnsmasq, "trust-anchors.conf")] {
        let lab = Lab::new(Wiring::default());
        let internet = Internet::standard(&lab);
        let validator = peer.setup(&lab, &internet).start();
        let report = Daemon::command(&lab, "check --control c").run();
        let next = report.split_once("Next: rootsentry ").unwrap().1.trim();
        assert_eq!(
            next,
            format!(
                "filter --interface eth0 --anchors {}",
                validator.directory.join(file).display()
            )
        );

        let mismatch = Daemon::command(&lab, "check --control c --interface eth0").fail();
        assert!(mismatch.contains("would not tell its truth"), "{mismatch}");
        let _filter = Daemon::start(&lab, &format!("{next} --root-hints root.hints"));
        let ask = Ask::sentinel("not", internet.root_key.tag, "signed.");
        assert_eq!(Client::new(&lab.client, (SERVER_V4, 53)).rcode(&ask), 2);
    }
}

#[test]
fn each_fault_is_named_with_its_remedy() {
    let lab = Lab::new(Wiring::default());
    lab.write("typo.toml", "# mine\n\nancors = 'x'\n");
    lab.write("twice.toml", "hosts = 'a'\nhosts = 'b'\n");
    lab.write("garbage", "this is no anchor\n");
    lab.write("good", ds(1));
    fs::create_dir(lab.path("state")).unwrap();
    lab.write("state/anchors.json", "{");
    let check = |flags: &str| Daemon::command(&lab, &format!("check --control c {flags}"));
    let report = check("--interface eth0 --anchors good").run();
    assert!(
        report.contains("accepts the eBPF programs") && report.contains("root keys 1 (good)"),
        "{report}"
    );
    assert!(
        report.ends_with("Next: rootsentry filter --control c --interface eth0 --anchors good\n"),
        "{report}"
    );

    let clock = Clock::new(&lab);
    clock.set_date("1980-01-01");
    assert!(clock.govern(&mut check("--interface eth0")).fail().contains("the clock shows 1980"));
    let mut powerless = lab.server.command("setpriv");
    powerless.args(["--bounding-set", "-net_admin"]).arg(rootsentry_lab::binary());
    assert!(powerless.args(["check", "--interface", "eth0"]).fail().contains("CAP_NET_ADMIN"));

    let daemon = mock::filter(&lab, "");
    for (flags, expected) in [
        ("--config typo.toml", "line 3: unknown key `ancors`; did you mean `anchors`?"),
        ("--anchors garbage", "garbage: line 1"),
        ("--interface eth9", "no interface eth9"),
        ("--interface eth0", "is already attached"),
        ("--role filter", "no interface to filter"),
        ("--state-dir state", "there is no good copy"),
        ("--rate-limit 0", "leave it out for no limit"),
        ("--config twice.toml", "line 2: duplicate key; give it once"),
        ("--cookie-secret 000102030405060708090a0b0c0d0e0f", "takes the name of a file"),
        ("--listen 192.0.2.53 --metrics 192.0.2.53:53", "share a port"),
        ("--user ghost", "no user ghost"),
    ] {
        let refusal = check(flags).fail();
        assert!(refusal.contains(expected), "{flags}: {refusal}");
    }
    let mut beside = Daemon::command(&lab, "check --json --interface eth0 --control");
    assert!(beside.arg(&daemon.control).run().contains("the daemon is running"));
}

#[test]
fn the_packaged_configuration_and_the_manual_have_every_key() {
    const CONFIGURATION: &str = include_str!("../../packaging/rootsentry.toml");
    const MANUAL: &str = include_str!("../../docs/configuration.md");
    let lab = Lab::new(Wiring::default());
    let help = Daemon::command(&lab, "run -h").run();
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let keys: Vec<&str> = flags.filter(|flag| *flag != "config").collect();
    assert!(keys.len() > 30, "{help}");
    for key in keys {
        assert!(
            CONFIGURATION.contains(&format!("\n#{key} = ")) && MANUAL.contains(&format!("`{key}`")),
            "{key}"
        );
    }
    let examples = CONFIGURATION.lines().filter(|line| line.contains(" = ")).map(|line| &line[1..]);
    lab.write("all.toml", examples.collect::<Vec<_>>().join("\n"));
    let report = Daemon::command(&lab, "check --json --config all.toml --control c --state-dir s")
        .output()
        .unwrap();
    let report: serde_json::Value = serde_json::from_slice(&report.stdout).unwrap();
    assert_eq!(report["findings"][0]["grade"], "ok", "{report}");
}

#[test]
fn an_open_resolver_with_no_rate_limit_is_warned_of() {
    let lab = Lab::new(Wiring::default());
    let warns = |flags: &str| {
        let report =
            Daemon::command(&lab, &format!("check --control c --state-dir s {flags}")).run();
        report.lines().any(|line| line.starts_with("warning") && line.contains("--rate-limit"))
    };
    let flags = ["--allow ::/0", "--allow ::/0 --rate-limit 300", "--allow 192.0.2.0/24"];
    assert_eq!(flags.map(warns), [true, false, false]);
}

#[test]
fn anchors_with_no_root_key_are_warned_of() {
    let lab = Lab::new(Wiring::default());
    lab.write("zone.lua", format!("addTA('example.', '7 13 2 {:064x}')\n", 7));
    let report = Daemon::command(&lab, "check --control c --anchors zone.lua --state-dir s").run();
    let is_warning = |line: &str| line.starts_with("warning") && line.contains("no root key in");
    assert!(report.lines().any(is_warning), "{report}");
}

#[test]
fn a_file_that_dnsmasq_skips_is_not_advised() {
    let lab = Lab::new(Wiring::default());
    let internet = Internet::standard(&lab);
    let directory = lab.directory("d");
    let disabled = format!("trust-anchor=.,7,13,2,{:064x}\n", 7);
    fs::write(directory.join("new.conf.disabled"), disabled).unwrap();
    let include = format!("conf-dir={},*.conf", directory.display());
    let _validator = Peer::Dnsmasq.setup(&lab, &internet).with(&include).start();
    let report = Daemon::command(&lab, "check --control c --state-dir s").run();
    assert!(report.contains("trust-anchors.conf") && !report.contains(".disabled"), "{report}");
}

#[test]
fn lua_that_would_have_to_be_run_gives_its_own_keys_with_a_warning() {
    let lab = Lab::new(Wiring::default());
    lab.write("if.lua", format!("clearTA()\nif true then\naddTA('.', '7 13 2 {:064x}')\nend\n", 7));
    let report = Daemon::command(&lab, "check --control c --anchors if.lua --state-dir s").run();
    assert!(report.contains("root keys 7 ") && report.contains("may differ"), "{report}");
}

#[test]
fn a_setting_that_does_nothing_is_warned_of_by_check_and_by_the_daemon() {
    let lab = Lab::new(Wiring::default());
    CertificateAuthority::standard(&lab);
    let flags = "--no-validation --private-domain *.vpn --insecure *.corp --tls-cert server.pem \
                 --tls-ca ca.pem --forward 127.0.0.9:853";
    let report = Daemon::command(&lab, &format!("check --control c {flags}")).run();
    let daemon = Daemon::start(&lab, &format!("serve {flags}"));
    let warnings = daemon.warnings();
    for remedy in [
        "add --no-private-answers",
        "write --private-domain vpn.",
        "write --insecure corp.",
        "add --listen-tls",
        "--tls-ca does nothing",
        "write tls://127.0.0.9:853#NAME",
    ] {
        assert!(report.contains(remedy) && warnings.contains(remedy), "{report}{warnings}");
    }
    assert_eq!(daemon.json("flush *.corp")["flushed"], "corp.");
    assert!(daemon.ctl("insecure add *.corp").fail().contains("leave out the `*.`"));
}

#[test]
fn a_tcp_port_that_another_server_has_is_warned_of() {
    let lab = Lab::new(Wiring::default());
    CertificateAuthority::standard(&lab);
    let _web_server = lab.server.enter(|| TcpListener::bind("0.0.0.0:443")).unwrap();
    let common = "--no-validation --tls-cert server.pem --tls-key server.key \
                  --listen-tls 192.0.2.53 --metrics 192.0.2.53:9153";
    let daemon = Daemon::start(&lab, &format!("serve {common}"));
    let mut check = Daemon::command(&lab, &format!("check {common} --listen-https 192.0.2.53"));
    let report = check.arg("--control").arg(&daemon.control).run();
    let warnings: Vec<_> = report.lines().filter(|line| line.starts_with("warning")).collect();
    assert!(matches!(warnings[..], [one] if one.contains("listen on 192.0.2.53:443")), "{report}");
}

#[test]
fn with_the_port_taken_the_next_step_is_to_free_it_or_to_filter() {
    let lab = Lab::new(Wiring::default());
    let next = |flags: &str, code| {
        let mut check = Daemon::command(&lab, &format!("check --control c --state-dir s {flags}"));
        let output = check.output().unwrap();
        let report = String::from_utf8(output.stdout).unwrap();
        assert_eq!(output.status.code(), Some(code), "{report}");
        report.split_once("Next: ").unwrap().1.to_owned()
    };
    let _server = mock::bind(&lab, 53);
    let _tcp_only = lab.server.enter(|| TcpListener::bind("0.0.0.0:5300")).unwrap();
    for (flags, code, address, other_way) in [
        ("", 0, "127.0.0.1:53", "`rootsentry filter --interface eth0`"),
        ("--listen 192.0.2.53", 1, "192.0.2.53:53", "`rootsentry filter --interface eth0`"),
        ("--listen 192.0.2.53:5300", 1, "192.0.2.53:5300", "--interface eth0 --port 5300`"),
        (
            "--interface eth0 --metrics 127.0.0.1:5300",
            1,
            "127.0.0.1:5300",
            "another with --metrics",
        ),
    ] {
        let next = next(flags, code);
        assert!(
            next.starts_with(&format!("free {address} ")) && next.contains(other_way),
            "{next}"
        );
    }
    assert!(next("--listen 192.0.2.53:5301", 0).starts_with("rootsentry serve"));
}
