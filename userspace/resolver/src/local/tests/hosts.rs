use super::*;

pub(super) const HOME: &str = "\
# Réseau
192.168.1.10 nas.home.arpa nas # the first is its reverse name
192.168.1.10 files.home.arpa.
192.168.1.9 nas.home.arpa
fd00::10 nas.home.arpa
192.168.1.11 büro.office.home.arpa
";

#[test]
fn a_hosts_file_gives_the_same_answers_however_it_was_saved() {
    let reverse = format!("0.1{}.d.f.ip6.arpa PTR", ".0".repeat(28));
    for saved in savings(HOME) {
        expect(
            &read(&[("hosts", &saved)]).unwrap(),
            &[
                ("nas.home.arpa A", "60 192.168.1.10, 60 192.168.1.9"),
                ("nas.home.arpa AAAA", "60 fd00::10"),
                ("nas A", "60 192.168.1.10"),
                ("nas AAAA", "NoData nas."),
                ("files.home.arpa HTTPS", "NoData files.home.arpa."),
                ("xn--bro-hoa.office.home.arpa A", "60 192.168.1.11"),
                ("10.1.168.192.in-addr.arpa PTR", "60 nas.home.arpa."),
                (&reverse, "60 nas.home.arpa."),
                ("office.home.arpa A", "NoData home.arpa."),
                ("1.168.192.in-addr.arpa NS", "NoData 168.192.in-addr.arpa."),
                ("other.home.arpa A", "NxDomain home.arpa."),
                ("below.nas A", "upstream"),
                ("na A", "upstream"),
            ],
        );
    }
}

#[test]
fn the_files_of_systems_and_block_lists_load_without_a_doubt() {
    let debian = "127.0.0.1\tlocalhost\n127.0.1.1\tbox\n::1 localhost ip6-localhost ip6-loopback\n\
                  ff02::1 ip6-allnodes\nfe00::0 ip6-localnet\n";
    let macos = "##\n127.0.0.1 localhost\n255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\n";
    let windows = "# For example:\r\n#\r\n#\t127.0.0.1       localhost\r\n";
    let list = "0.0.0.0 0.0.0.0\n0.0.0.0 ad_server.example#why\n0.0.0.0 -x-.example\n\
                0.0.0.0 ad_server.example\n127.0.0.1 old.example\n:: six.example\n0.0.0.0\n";
    let files = [("hosts1", list), ("hosts2", macos), ("hosts3", windows), ("hosts4", debian)];
    let local = read(&files.map(|(name, text)| (name, text.as_bytes()))).unwrap();
    assert_eq!(doubts(&local), "");
    expect(
        &local,
        &[
            ("localhost AAAA", "10800 ::1"),
            ("1.0.0.127.in-addr.arpa PTR", "10800 localhost."),
            ("1.1.0.127.in-addr.arpa PTR", "60 box."),
            ("ad_server.example A", "60 0.0.0.0"),
            ("-x-.example A", "60 0.0.0.0"),
            ("six.example A", "NoData six.example."),
            ("0.0.0.0.in-addr.arpa PTR", "NxDomain 0.in-addr.arpa."),
            ("example A", "upstream"),
            ("old.example DS", "upstream"),
            ("old.example DNSKEY", "upstream"),
        ],
    );
}

#[test]
fn a_bad_line_is_named() {
    let many: String = (0..4000).map(|n| format!("10.0.{}.{} a\n", n / 256, n % 256)).collect();
    for (text, expected) in [
        ("nas 10.0.0.1", "line 2: `nas` is not an IP address"),
        ("10.0.0.010 nas", "line 2: `10.0.0.010` is not an IP address; write it without leading"),
        ("10.0.0.1", "line 2: 10.0.0.1 has no name"),
        ("10.0.0.1 a,b", "line 2: `a,b` is not a host name: it holds `,`"),
        ("10.0.0.1 *.lan", "only a zone file can have wildcards"),
        ("10.0.0.1 a..b", "it has an empty label"),
        ("10.0.0.1 a 10.0.0.2 b", "`10.0.0.2` is not a host name"),
        (&many, "line 3752: the records of a. do not fit"),
    ] {
        let error = one("hosts", &format!("# first\r\n{text}")).err().unwrap();
        assert!(error.starts_with("cannot use hosts: ") && error.contains(expected), "{error}");
    }
}

#[test]
fn what_is_left_out_is_told_but_not_without_end() {
    let slips = "0.0.0.0 http://ads.example/\n".repeat(20);
    let text = format!("fe80::1%eth0 router\n10.0.0.1 localhost\n{slips}0.0.0.0 ads.example");
    let local = one("hosts", &text).unwrap();
    expect(&local, &[("router AAAA", "upstream"), ("ads.example A", "60 0.0.0.0")]);
    let doubts = doubts(&local);
    let lines: Vec<&str> = doubts.lines().collect();
    assert!(lines[0].starts_with("hosts line 1: router. is left out"), "{doubts}");
    assert!(lines[1].starts_with("hosts line 2: localhost. is always"), "{doubts}");
    assert_eq!(lines[10..], ["and 12 more doubts about local names"]);
}

#[test]
fn hosts_give_the_addresses_and_zones_all_else() {
    let soa = "@ 300 SOA ns admin 1 1 1 1 300";
    let forward = format!("{soa}\n@ MX 1 nas\nnas A 10.0.0.1\nsame A 10.0.0.4\n");
    let reverse = format!("$ORIGIN 10.in-addr.arpa.\n{soa}\n2.0.0 PTR chosen.example.\n");
    let hosts = "10.0.0.2 nas.a.lan\n10.0.0.3 a.lan pc.floor.a.lan\n10.0.0.4 same.a.lan\n";
    let files = [("hosts", hosts), ("a.lan", &forward), ("reverse", &reverse)];
    let local = read(&files.map(|(name, text)| (name, text.as_bytes()))).unwrap();
    expect(
        &local,
        &[
            ("nas.a.lan A", "60 10.0.0.2"),
            ("a.lan MX", "300 1 nas.a.lan."),
            ("pc.floor.a.lan TXT", "NoData a.lan."),
            ("floor.a.lan A", "NoData a.lan."),
            ("2.0.0.10.in-addr.arpa PTR", "300 chosen.example."),
            ("3.0.0.10.in-addr.arpa PTR", "60 a.lan."),
        ],
    );
    let doubt =
        "a.lan line 3: the addresses of nas.a.lan. come from hosts line 1 instead; remove one";
    assert_eq!(doubts(&local), doubt);
}
