//! What a process trusts, from its flags and the files under its own root.

use std::fs;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rootsentry_anchors::configuration::Product::{self, Bind, Dnsmasq, PiHole, PowerDns, Unbound};
use rootsentry_anchors::configuration::{Configuration, MAX_DEPTH, Validation, View, of_process};
use rootsentry_anchors::internal;
use tempfile::TempDir;

struct Root(TempDir);

impl Root {
    /// In the texts, `@N` is the digest of a made-up key.
    fn with(files: &[(&str, &str)]) -> Self {
        let root = Self(TempDir::new().expect("a directory"));
        files.iter().for_each(|(name, text)| root.write(name, text));
        root
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().expect("a parent")).expect("directories");
        fs::write(path, text.replace('@', &"0".repeat(63))).expect("a file");
    }

    fn read(&self, product: Product, flags: &str) -> Result<Configuration, String> {
        let flags = flags.replace('@', &"0".repeat(63));
        let flags: Vec<String> = flags.split_whitespace().map(Into::into).collect();
        of_process(product, &flags, &View::new(self.0.path(), "/work"), Timestamp::UNIX_EPOCH)
            .map_err(|error| error.to_string())
    }

    /// The tags, and then whether built-in keys are kept and whether it validates.
    fn trust(&self, product: Product, flags: &str) -> String {
        let found = self.read(product, flags).expect(flags);
        let mut words: Vec<_> = found.anchors.iter().map(|key| key.key_tag().to_string()).collect();
        words.sort();
        words.extend(found.keeps_built_in_keys.then(|| "built-in".into()));
        words.extend((found.validation == Validation::Always).then(|| "validates".into()));
        words.join(" ")
    }
}

#[test]
fn dnsmasq_flags_are_read_as_getopt_reads_them() {
    let root = Root::with(&[
        ("etc/dnsmasq.conf", "dnssec # on\ntrust-anchor=.,1,8,2,@1"),
        ("work/own", "trust-anchor=.,2,8,2,@2\nconf-file=own"),
        ("d/a.conf", "trust-anchor=.,3,8,2,@3"),
        ("d/b.conf.disabled", "trust-anchor=.,4,8,2,@4"),
        ("d/c~", "trust-anchor=.,5,8,2,@5"),
        ("d/.e.conf", "trust-anchor=.,6,8,2,@6"),
        ("d/below/f.conf", "trust-anchor=.,7,8,2,@7"),
    ]);
    for (flags, expected) in [
        ("", "1 validates"),
        ("--conf-file=", "1 validates"),
        ("-kC own", "2"),
        ("-Cown --dnssec --conf-f=/etc/dnsmasq.conf", "1 2 validates"),
        ("-C /dev/null --dnssec-debug --trust-anchor .,8,8,2,@8 --trust-anchor=.,9,8,2,@9", "8 9"),
        ("-u Cown -7 /d", "1 3 4 validates"),
        ("--conf-dir /d,*.conf", "1 3 validates"),
        ("--conf-dir=/d,.conf,.bak", "1 4 validates"),
    ] {
        assert_eq!(root.trust(Dnsmasq, flags), expected, "{flags}");
    }
    let found = root.read(Dnsmasq, "-C own -7 /d,*.conf").unwrap();
    assert_eq!(found.anchor_files, ["/work/own", "/d/a.conf"].map(PathBuf::from));
    assert_eq!(found.sources, ["/work/own", "/d", "/d/a.conf"].map(PathBuf::from));
    for flags in ["-C absent", "-7 absent", "-C -", "--conf-script=x", "--trust-anchor=.,1"] {
        assert!(root.read(Dnsmasq, flags).is_err(), "{flags}");
    }
}

#[test]
fn pi_hole_has_a_default_file_for_each_version() {
    let root = Root::with(&[("etc/dnsmasq.conf", "trust-anchor=.,5,8,2,@5")]);
    assert_eq!(root.trust(PiHole, "-f"), "5");
    root.write("etc/pihole/dnsmasq.conf", "trust-anchor=.,6,8,2,@6");
    assert_eq!(root.trust(PiHole, "no-daemon -- --dnssec"), "6 validates");
}

#[test]
fn power_dns_takes_the_file_then_its_includes_then_the_flags() {
    let root = Root::with(&[
        ("etc/powerdns/recursor.conf", "dnssec=off\ninclude-dir=/d\nlua-config-\\\nfile=/add.lua"),
        ("d/a.conf", "dnssec=log-fail"),
        ("d/B.conf", "dnssec = validate # last"),
        ("d/c.conf.old", "dnssec=off"),
        ("other/recursor-two.conf", "lua-config-file=/stock.lua"),
        ("add.lua", "addTA('.', '1 8 2 @1')"),
        ("clear.lua", "dofile '/add.lua' clearDS('.') addDS(newDN('.'), '2 8 2 @2')--addTA()"),
        ("stock.lua", "addTA('x', '1 8 2 @1') readTrustAnchorsFromFile('/root.key', 24)"),
        ("root.key", ". DS 3 8 2 @3 ;;state=1 [ ADDPEND ]"),
    ]);
    for (flags, expected) in [
        ("", "1 built-in validates"),
        ("--include-dir=/other", "1 built-in validates"),
        ("--dnssec=process --lua-config-file=", "built-in"),
        ("--lua-config-file=/clear.lua", "2 validates"),
        ("--config-dir=/other --config-name=two", "3"),
        ("--config-dir=/other", "built-in"),
    ] {
        assert_eq!(root.trust(PowerDns, flags), expected, "{flags}");
    }
    let stock = root.read(PowerDns, "--lua-config-file=/stock.lua").unwrap();
    assert!(stock.anchors[0].is_trusted(), "PowerDNS Recursor reads no comment");
    assert!(root.read(PowerDns, "--config-dir=/absent").is_err());
}

#[test]
fn power_dns_yaml_lists_add_up_unless_overridden() {
    let list = |tag, key| {
        format!(
            "dnssec:\n  trustanchors: {tag}\n  - name: .\n    dsrecords: ['{key} 8 2 @{key}']\n"
        )
    };
    let root = Root::with(&[
        ("etc/powerdns/recursor.conf", "dnssec=off"),
        ("etc/powerdns/recursor.yml", &(list("", 1) + "recursor:\n  include_dir: /d")),
        ("d/a.yml", &(list("", 2) + "  validation: validate")),
        ("root.key", ". DS 4 8 2 @4"),
    ]);
    assert_eq!(root.trust(PowerDns, ""), "1 2 validates");
    root.write("d/b.yml", &list("!override", 3));
    assert_eq!(root.trust(PowerDns, "--dnssec=process"), "3");
    root.write("d/c.yml", "dnssec:\n  trustanchorfile: /root.key");
    assert_eq!(root.trust(PowerDns, ""), "4 validates");
}

#[test]
fn lua_that_would_have_to_be_run_is_refused_with_its_line() {
    let root = Root::with(&[("etc/powerdns/recursor.conf", "lua-config-file=/x.lua")]);
    for script in [
        "if new then\nclearTA() end",
        "function f()\nclearTA() end",
        "if old then return end\nclearTA()",
        "\nx = new and clearTA()",
        "\npcall(clearTA)",
        "\ndofile(directory .. '/y.lua')",
        "\naddTA('.', '1 8 2 ' .. digest)",
        "\nrequire 'keys'",
    ] {
        root.write("x.lua", script);
        let error = root.read(PowerDns, "").unwrap_err();
        assert!(error.contains("/x.lua: line 2"), "{script}: {error}");
    }
    root.write("x.lua", "function f() if x then return 1 end end\nclearTA()");
    assert_eq!(root.trust(PowerDns, ""), "");
}

#[test]
fn includes_end_at_a_loop_and_at_the_stated_depth() {
    let root = Root::with(&[("loop", "include: /loop"), ("0", "trust-anchor: '. DS 1 8 2 @1'")]);
    assert!(root.read(Unbound, "-c /loop").unwrap_err().contains("includes itself"));
    for level in 1..=MAX_DEPTH {
        root.write(&level.to_string(), &format!("include: /{}", level - 1));
    }
    assert_eq!(root.trust(Unbound, &format!("-dc /{}", MAX_DEPTH - 1)), "1 validates");
    assert!(root.read(Unbound, &format!("-c /{MAX_DEPTH}")).unwrap_err().contains("deep"));
}

#[test]
fn bind_and_unbound_say_when_they_do_not_validate() {
    let root = Root::with(&[
        ("etc/named.conf", "options { };"),
        ("off", "options { dnssec-validation no; };"),
        ("etc/unbound/unbound.conf", "server: module-config: \"iterator\""),
    ]);
    assert_eq!(root.trust(Bind, "-f"), "built-in validates");
    assert_eq!(root.trust(Bind, "-c /off"), "");
    assert_eq!(root.trust(Unbound, ""), "");
}

#[test]
fn binds_views_inherit_from_its_options_and_may_leave_its_keys_uncertain() {
    const KEYS: &str = "trust-anchors { . static-ds 1 8 2 \"@1\"; };";
    let (off, fixed) = ("root-key-sentinel no;", "dnssec-validation yes;");
    let root = Root::with(&[("part", off)]);
    for (options, rest, has_sentinel, is_certain) in [
        (fixed, KEYS.into(), true, true),
        (off, format!("view a {{ {fixed} {KEYS} }};"), false, true),
        (
            fixed,
            format!("view a {{ include \"/part\"; }}; view b IN {{ {off} }}; {KEYS}"),
            false,
            true,
        ),
        (fixed, format!("view a {{ zone z {{ }}; {off} }}; view b {{ }}; {KEYS}"), true, true),
        (
            fixed,
            format!("view a {{ {off} }}; view b {{ recursion no; }}; view c chaos {{ }};"),
            false,
            true,
        ),
        (fixed, format!("view a {{ {KEYS} }}; view b {{ }};"), true, false),
        // It has yet to save what its built-in keys have led to.
        (off, String::new(), false, false),
    ] {
        root.write("etc/named.conf", &format!("options {{ {options} }};\n{rest}"));
        let view = View::new(root.0.path(), "/");
        let (_, details) =
            internal::of_process(Bind, None, &[], &view, Timestamp::UNIX_EPOCH).unwrap();
        let found = (details.has_sentinel, details.uncertainty.is_none());
        assert_eq!(found, (has_sentinel, is_certain), "{options} {rest}");
    }
}

#[test]
fn links_stay_inside_the_root_and_a_fifo_does_not_block() {
    let root = Root::with(&[("real", "trust-anchor=.,1,8,2,@1")]);
    std::os::unix::fs::symlink("/../real", root.0.path().join("link")).unwrap();
    assert_eq!(root.trust(Dnsmasq, "-C /link"), "1");
    nix::unistd::mkfifo(&root.0.path().join("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert!(View::new(root.0.path(), "/").open(Path::new("fifo")).is_ok());
    assert!(root.read(Dnsmasq, "-C /fifo").unwrap_err().contains("not a regular file"));
}
