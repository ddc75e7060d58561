use super::*;

const SOA: &str = "@ SOA ns admin 1 1h 10m 1w 5m\n";

pub(super) const OFFICE: &str = "\
; Zone für alle
$ORIGIN office.example.
$TTL 1h30m
@ IN SOA ns admin ( 2026010101 ; serial
        1h 10m 1w
        5m )
  NS ns
  MX 10 mail.example.net.
ns 60 IN A 10.0.0.1
   IN 120 AAAA fd00::1
www CNAME ns
büro A 10.0.0.2
*.apps A 10.0.0.3
own.apps MX 0 .
a.b.apps A 10.0.0.4
_sip._udp SRV 1 2 5060 @
old DNAME example.net.
lab NS ns.lab
ns.lab A 10.0.0.5
$GENERATE 8-12/2 pc${1,3,d} A 10.0.1.$
$ORIGIN floor
one [AGE:3604523] A 10.0.0.6
";

#[test]
fn a_zone_gives_the_same_answers_however_it_was_saved() {
    for saved in savings(OFFICE) {
        expect(
            &read(&[("zone", &saved)]).unwrap(),
            &[
                ("office.example MX", "5400 10 mail.example.net."),
                ("ns.office.example ANY", "60 10.0.0.1, 120 fd00::1"),
                ("ns.office.example MX", "NoData office.example."),
                ("www.office.example A", "5400 ns.office.example."),
                ("xn--bro-hoa.office.example A", "5400 10.0.0.2"),
                ("x.y.apps.office.example A", "5400 10.0.0.3"),
                ("x.apps.office.example MX", "NoData office.example."),
                ("own.apps.office.example A", "NoData office.example."),
                ("b.apps.office.example A", "NoData office.example."),
                ("x.b.apps.office.example A", "NxDomain office.example."),
                ("_udp.office.example A", "NoData office.example."),
                ("_sip._udp.office.example SRV", "5400 1 2 5060 office.example."),
                ("x.old.office.example A", "5400 example.net., 5400 x.example.net."),
                ("old.office.example A", "NoData office.example."),
                ("ns.lab.office.example A", "upstream"),
                ("lab.office.example DS", "NoData office.example."),
                ("office.example DS", "upstream"),
                ("pc013.office.example A", "5400 10.0.1.12"),
                ("pc010.office.example A", "NxDomain office.example."),
                ("one.floor.office.example A", "5400 10.0.0.6"),
                ("other.example A", "upstream"),
            ],
        );
    }
}

#[test]
fn data_is_put_in_wire_form() {
    let long = [&[255][..], &[b'k'; 255], b"\x02kk"].concat();
    let rows: &[(&str, &[u8])] = &[
        (r#"TXT "a;b (\"c\") \\ \065" d#e "" ; f"#, b"\x0da;b (\"c\") \\ A\x03d#e\0"),
        ("TXT “a b”", b"\x03a b"),
        ("TXT \"“a”\"", "\x07“a”".as_bytes()),
        (&format!("TXT {}", "k".repeat(257)), &long),
        (r"PTR My\ Printer\.1", b"\x0cMy Printer.1\x01a\x03lan\0"),
        (r#"CAA 0 issue "ca;x""#, b"\0\x05issueca;x"),
        ("SSHFP 1 2 ( aB\n cd )", b"\x01\x02\xab\xcd"),
        (
            r#"HTTPS 1 . port=80 alpn="h2,h3""#,
            b"\0\x01\0\0\x01\0\x06\x02h2\x02h3\0\x03\0\x02\0\x50",
        ),
        (r#"NAPTR 1 2 "u" "" "!a!" ."#, b"\0\x01\0\x02\x01u\0\x03!a!\0"),
        (r"TYPE65280 \# 3 01 0203", b"\x01\x02\x03"),
        (r"A \# 4 0a000001", b"\x0a\0\0\x01"),
    ];
    for (record, expected) in rows {
        let local = one("a.lan", &format!("{SOA}x {record}")).unwrap();
        let step = step(&local, &format!("x.a.lan {}", record.split(' ').next().unwrap())).unwrap();
        assert_eq!(*step.answer()[0].data[0], **expected, "{record}");
    }
}

#[test]
fn the_origin_comes_from_the_file_or_else_from_its_name() {
    let named = "a.lan. 5m SOA ns admin 1 1 1 1 1\n";
    for (file, head, apex, is_doubted) in [
        ("db.other.lan", named, "a.lan", false),
        ("dump", "$ORIGIN .\na.lan SOA ns.a.lan. a. 1 1 1 1 300\n$ORIGIN a.lan.\n", "a.lan", false),
        ("transfer", &named.repeat(2), "a.lan", false),
        ("db.a.lan", SOA, "a.lan", false),
        ("A.lan.zone.txt", SOA, "a.lan", false),
        ("1.10.in-addr.arpa.dns", SOA, "1.10.in-addr.arpa", false),
        ("db.192.168.1", SOA, "1.168.192.in-addr.arpa", true),
        ("forward.zone", SOA, "forward", true),
    ] {
        let local = one(file, &format!("{head}x A 10.0.0.1")).unwrap();
        expect(&local, &[(&format!("x.{apex} A"), "300 10.0.0.1")]);
        assert_eq!(!doubts(&local).is_empty(), is_doubted, "{file}");
    }
    assert!(one("my copy.zone", SOA).err().unwrap().contains("$ORIGIN"));
}

#[test]
fn an_included_file_keeps_its_origin_and_its_errors_to_itself() {
    let main = format!("{SOA}$INCLUDE \"part 1\" sub\nafter A 10.0.0.2\n");
    let with = |part: &str| read(&[("a.lan", main.as_bytes()), ("part 1", part.as_bytes())]);
    expect(
        &with("x A 10.0.0.1\n$ORIGIN elsewhere.\n").unwrap(),
        &[("x.sub.a.lan A", "300 10.0.0.1"), ("after.a.lan A", "300 10.0.0.2")],
    );
    assert!(with("\nx A 1").err().unwrap().starts_with("cannot use part 1: line 2: "));
    assert!(with("$INCLUDE \"part 1\"").err().unwrap().contains("include itself"));
    assert!(with("$INCLUDE gone").err().unwrap().contains("line 1: cannot read gone"));
}

#[test]
fn a_bad_record_is_named() {
    for (text, expected) in [
        ("x A 10.0.0", "line 2: `10.0.0` is not an IPv4 address; the form is `A ADDRESS`"),
        ("x MX mail", "the form is `MX PREFERENCE SERVER`"),
        ("x A 10.0.0.1 # mine", "start a comment with `;`"),
        (" www A 10.0.0.1", "a line that starts with a space cannot have a name"),
        ("x CH TXT a", "only IN is served"),
        ("x.org. A 10.0.0.1", "line 2: x.org. is outside the zone a.lan."),
        ("x A 10.0.0.1\n\nx CNAME y", "line 4: x.a.lan. has a CNAME"),
        ("sub SOA a b 1 1 1 1 1", "line 2: the zone a.lan. has an SOA record already"),
        ("x TXT ( a\nb\n", "line 2: `(` is never closed"),
        ("x TXT ( a\n\"b )", "line 3: a quote is not closed"),
        (r"x TXT \256", "has a bad escape"),
        (r"x A \# 3 010203", "malformed for its type"),
        (r"x TYPE41 \# 0", "cannot be in a zone"),
        ("x LOC 91 N 4 E 0m", "not a valid location"),
        ("x LOC 52 N 4 E 0m 1 1 1 1", "not a valid location"),
        ("x TYPE42 1:10.0.0.0/8", r"`TYPE42 \# LENGTH HEX`"),
        ("$TTL 1y", "is not a time"),
        ("$GENERATE 1-99999 x$ A 10.0.0.1", "is not a range"),
        ("$DATE 1", "the directives are"),
    ] {
        let error = one("a.lan", &format!("{SOA}{text}")).err().unwrap();
        assert!(error.contains(expected), "{error}");
    }
    assert!(one("a.lan", "").err().unwrap().starts_with("cannot use a.lan: it has no SOA"));
    let twice = read(&[("a.lan", SOA.as_bytes()), ("db.a.lan", SOA.as_bytes())]);
    assert!(twice.err().unwrap().contains("is in a.lan too"));
}

#[test]
fn likely_slips_are_served_as_written_and_doubted() {
    for (text, expected) in [
        ("x CNAME y.a.lan", "line 2: `y.a.lan` is read as y.a.lan.a.lan.; end it with a dot"),
        ("x CNAME 10.0.0.1", "only A records hold addresses"),
        ("IN NS ns", "indent the line"),
        ("@ RRSIG A 13 2 60 1 1 1 a.lan. AA==", "DNSSEC records are left out"),
    ] {
        let doubts = doubts(&one("a.lan", &format!("{SOA}{text}")).unwrap());
        assert!(doubts.contains(expected), "{doubts}");
    }
}

#[test]
fn a_longer_route_takes_the_names_that_a_zone_does_not_list() {
    let local = one("a.lan", &format!("{SOA}* A 10.0.0.1\nown.ad A 10.0.0.2\n")).unwrap();
    for (name, route, gives_way) in [
        ("x.a.lan.", ".", false),
        ("x.a.lan.", "a.lan.", false),
        ("x.wild.a.lan.", "wild.a.lan.", true),
        ("ad.a.lan.", "ad.a.lan.", true),
        ("dc.ad.a.lan.", "ad.a.lan.", true),
        ("own.ad.a.lan.", "ad.a.lan.", false),
    ] {
        let question = Question::new(&name.parse().unwrap(), A);
        let now = Now::new(Duration::ZERO, Duration::ZERO);
        assert_eq!(local.gives_way(&question, &route.parse().unwrap(), now), gives_way, "{name}");
    }
}

#[test]
fn a_delegation_to_local_addresses_is_a_stub_route() {
    let cuts = "glued NS ns.glued\nns.glued A 10.0.0.1\npublic NS ns.example.\n\
                hosted NS dc.lan.\nown NS dc.lan.\n@ NS dc.lan.\n";
    let zone = format!("{SOA}{cuts}");
    let hosts = "fd00::2 dc.lan\n0.0.0.0 ns.example\n";
    let files = [("a.lan", &*zone), ("own.a.lan", SOA), ("hosts", hosts)];
    let local = read(&files.map(|(name, text)| (name, text.as_bytes()))).unwrap();
    let show = |route: &Route| format!("{} {}", route.zone, route.servers[0].address);
    let routes: Vec<_> = local.0.unwrap().delegations().iter().map(show).collect();
    assert_eq!(routes, ["glued.a.lan. 10.0.0.1:53", "hosted.a.lan. [fd00::2]:53"]);
}
