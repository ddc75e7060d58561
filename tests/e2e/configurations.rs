//! Whole configurations of validators, given where an anchor file is expected.

use std::fs;

use rootsentry_lab::{Daemon, Lab, Run, Wiring, states, wait_for};

use crate::serve::standard;

/// In the text, `@N` is the digest of a made-up key, and `$` is the lab's directory.
fn expanded(lab: &Lab, text: &str) -> String {
    text.replace('@', &"0".repeat(63)).replace('$', lab.path("").to_str().unwrap())
}

fn write(lab: &Lab, name: &str, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(lab.path(name).parent().unwrap()).unwrap();
    lab.write(name, bytes);
}

/// The tags and the warnings.
pub fn show(lab: &Lab, file: &str) -> (Vec<u16>, String) {
    let output = Daemon::command(lab, &format!("anchors show --json {file}")).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    let listed = serde_json::from_slice(&output.stdout).expect(&errors);
    (states(&listed).into_iter().map(|(tag, _)| tag).collect(), errors)
}

/// Shows the first file, with all of them saved plainly, as Windows would, and untidily.
fn assert_shows(files: &[(&str, &str)], expected: &[u16]) {
    let lab = Lab::new(Wiring::default());
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    type Save<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let savings: [Save<'_>; 4] = [
        &|text| text.into(),
        &|text| windows(text).into(),
        &|text| windows(text).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        &|text| format!("\n{} \n", text.replace('\n', " \t\n\n")).into(),
    ];
    for save in savings {
        files.iter().for_each(|(name, text)| write(&lab, name, save(&expanded(&lab, text))));
        assert_eq!(show(&lab, files[0].0), (expected.into(), String::new()));
    }
}

#[test]
fn dnsmasq_includes_are_followed_by_its_suffix_rules() {
    let files = [
        ("etc/dnsmasq.conf", "dnssec\ncache-size=1000\nconf-file=keys\nconf-dir=$/d,*.conf"),
        ("etc/keys", "trust-anchor=.,1,8,2,@1"),
        ("d/new.conf", "trust-anchor=.,2,8,2,@2"),
        ("d/new.conf.disabled", "trust-anchor=.,3,8,2,@3"),
    ];
    assert_shows(&files, &[1, 2]);
}

#[test]
fn power_dns_is_followed_from_either_main_file_to_its_key_file() {
    let mut files = [
        ("recursor.conf", "# Debian\ninclude-dir=$/d\nlocal-address=127.0.0.1"),
        ("recursor.yml", "incoming:\n  listen: [127.0.0.1]\nrecursor:\n  include_dir: $/d"),
        ("recursor.lua", "-- Debian\ndofile(\"$/rootkeys.lua\")"),
        ("d/lua.conf", "lua-config-file=$/recursor.lua"),
        ("d/keys.yml", "dnssec:\n  trustanchorfile: $/root.key"),
        ("rootkeys.lua", "readTrustAnchorsFromFile(\"$/root.key\")"),
        ("root.key", ". IN DS 1 8 2 @1"),
    ];
    for main in 0..3 {
        files.swap(0, main);
        assert_shows(&files, &[1]);
    }
}

#[test]
fn unbound_gives_anchors_in_four_ways() {
    let server = "server:\n  trust-anchor: \". DS 1 8 2 @1\" # inline\n  trust-anchor-file: two\n  \
                  auto-trust-anchor-file: \"three\"\n  trusted-keys-file: \"*.keys\"\n  \
                  interface: ::1\n  directory: \"$/var\"";
    let files = [
        ("unbound.conf", "include-toplevel: \"$/d/*.conf\"\ninclude: \"$/none/*.conf\""),
        ("d/server.conf", server),
        ("d/server.conf.old", "server: trust-anchor: \". DS 9 8 2 @9\""),
        ("var/two", ". DS 2 8 2 @2"),
        ("var/three", ". DS 3 8 2 @3"),
        ("var/four.keys", "trust-anchors { . static-ds 4 8 2 \"@4\"; };"),
    ];
    assert_shows(&files, &[1, 2, 3, 4]);
}

#[test]
fn bind_includes_start_from_its_directory() {
    let files = [
        ("named.conf", "// main\ninclude \"$/options\";\ninclude \"keys\";"),
        ("options", "options {\n directory \"$/var\";\n dnssec-validation yes;\n};"),
        ("var/keys", "trust-anchors { . static-ds 1 8 2 \"@1\"; };"),
    ];
    assert_shows(&files, &[1]);
}

#[test]
fn a_configuration_that_gives_no_key_is_told_what_to_give_instead() {
    let lab = Lab::new(Wiring::default());
    for (text, format, instead) in [
        (
            "options { directory \"/var/x\"; dnssec-validation auto; };",
            "BIND",
            "/var/x/managed-keys",
        ),
        ("local-address=127.0.0.1\nquiet=yes", "built-in root keys", "rec_control get-tas"),
        ("dnssec:\n  # validation: process\nincoming:\n  port: 53", "built-in", "trustanchorfile"),
        ("# Options\n#port=5353\n#dnssec", "dnsmasq has none built in", "trust-anchor"),
        ("server:\n  verbosity: 1", "Unbound has none", "auto-trust-anchor-file"),
        ("net.listen('::1', 53)\nmodules = { 'stats' }", "Knot Resolver's Lua", "root.keys"),
        ("network:\n  listen:\n    - interface: lo", "Knot Resolver's YAML", "root.keys"),
        ("[dns]\n  dnssec = true\n  port = 53", "pihole.toml", "/etc/pihole/dnsmasq.conf"),
        ("[Resolve]\n#DNS=\nDNSSEC=yes", "resolved.conf", ".positive"),
        ("newServer({address='192.0.2.1'})", "dnsdist", "resolver behind it"),
        ("resolution_type: GETDNS_RESOLUTION_STUB", "Stubby", "dnssec_trust_anchors"),
    ] {
        lab.write("file", text);
        let error = Daemon::command(&lab, "anchors show file").fail();
        assert!(error.contains(format) && error.contains(instead), "{text}: {error}");
    }
}

#[test]
fn lua_that_leaves_the_built_in_keys_in_place_is_warned_of() {
    let lab = Lab::new(Wiring::default());
    for (script, warning) in [
        ("addTA('.', '1 8 2 @1')", "without clearTA"),
        ("addTA('corp.example', '1 8 2 @1')", "no root key"),
    ] {
        lab.write("keys.lua", expanded(&lab, script));
        let (tags, warnings) = show(&lab, "keys.lua");
        assert_eq!(tags, [1]);
        assert!(warnings.contains(warning) && warnings.contains("built-in"), "{warnings}");
    }
}

#[test]
fn the_daemon_watches_what_is_included_and_ctl_adds_it() {
    let (lab, internet) = standard();
    let put = |name: &str, text: &str| write(&lab, name, expanded(&lab, text));
    put("d/root", &internet.root_key.dnsmasq_line());
    put("main", "dnssec\nconf-dir=d");
    let flags = "--no-tracking --root-hints root.hints --anchors main --state-dir state";
    let daemon = Daemon::start(&lab, &format!("serve {flags}"));
    let trusts = |tag| daemon.trusted_tags().contains(&tag);
    assert_eq!(daemon.trusted_tags(), [internet.root_key.tag]);

    put("d/more", "conf-file=late");
    wait_for("the warning", || daemon.warnings().contains("late").then_some(()));
    put("late", "trust-anchor=.,1,8,2,@1");
    wait_for("the late file", || trusts(1).then_some(()));
    fs::remove_file(lab.path("d/more")).unwrap();
    wait_for("the removal", || (!trusts(1)).then_some(()));
    assert_eq!(daemon.warnings(), "");

    put("unbound.conf", "server:\n trust-anchor-file: two");
    put("two", ". DS 2 8 2 @2\ncorp. DS 3 8 2 @3");
    daemon.ctl("anchors add unbound.conf").run();
    assert!(trusts(2) && daemon.states().contains(&(3, "valid".into())));
}
