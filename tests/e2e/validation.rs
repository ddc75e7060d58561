//! Validation, held against Unbound over zones in every algorithm and broken in every way.

use hickory_proto::op::Message;
use rootsentry_lab::{Ask, Client, Daemon, Dig, Internet, Key, Lab, Peer, SERVER_V4, Wiring, Zone};

const ALGORITHMS: [(&str, u32); 8] = [
    ("RSASHA1", 1024),
    ("RSASHA1-NSEC3-SHA1", 1024),
    ("RSASHA256", 1024),
    ("RSASHA256", 2048),
    ("RSASHA512", 2048),
    ("ECDSAP256SHA256", 0),
    ("ECDSAP384SHA384", 0),
    ("ED25519", 0),
];
const DENIALS: [(&str, &str); 3] =
    [("nsec", ""), ("nsec3", "-n -t 3 -s abcd"), ("optout", "-n -t 0 -p")];

const RECORDS: &str = "\
@ MX 10 Mail\nmail A 203.0.113.1\nwww A 203.0.113.2\nwww A 203.0.113.3\nwww AAAA 2001:db8::1\n\
www TXT one two\nwww TYPE999 \\# 3 010203\n_s._tcp SRV 1 2 3 WWW\nalias CNAME www\n\
out CNAME www.plain.\ndangling CNAME nothing\ndeep.empty.names A 203.0.113.4\n\
*.wild A 203.0.113.5\nreal.wild TXT real\n*.wildalias CNAME www\nredirect DNAME good-nsec-5.\n";
const LABELS: [&str; 22] = [
    "",
    "mail.",
    "www.",
    "_s._tcp.",
    "alias.",
    "out.",
    "dangling.",
    "deep.empty.names.",
    "empty.names.",
    "names.",
    "a.wild.",
    "a.b.wild.",
    "wild.",
    "real.wild.",
    "a.real.wild.",
    "a.wildalias.",
    "www.redirect.",
    "absent.redirect.",
    "absent.",
    "a.www.",
    "www.child.",
    "absent.child.",
];
const TYPES: [u16; 10] = [1, 1, 1, 28, 16, 15, 33, 43, 48, 999];

/// Whether a signed zone's line is of this type, or is the signature over it.
fn is(fields: &[String], record_type: &str) -> bool {
    fields[3].starts_with(record_type) || fields[3] == "RRSIG" && fields[4].starts_with(record_type)
}

pub fn spoil_signatures(zone: Zone, over: &str) -> Zone {
    zone.edited(|fields| {
        if fields[3] == "RRSIG" && fields[4].starts_with(over) {
            let other = if fields[12].starts_with('A') { "B" } else { "A" };
            fields[12].replace_range(..1, other);
        }
        true
    })
}

const FAULTS: [&str; 13] = [
    "expired",
    "early",
    "bad-a",
    "bad-key",
    "bad-denial",
    "bad-soa",
    "unsigned",
    "no-denial",
    "wrong-ds",
    "no-ds",
    "no-key",
    "odd-algorithm",
    "odd-digest",
];

fn zone(lab: &Lab, name: &str, key: &Key, denial: &str, fault: &str) -> [Zone; 2] {
    let child = Zone::new(&format!("child.{name}"), "www A 203.0.113.9");
    let dates = match fault {
        "expired" => "-e 20210101000000",
        "early" => "-i 20360101000000",
        _ => "",
    };
    let zone = Zone::new(name, &format!("{RECORDS}{}", child.delegation()));
    let zone = zone.signed(lab, &[key], &format!("{denial} {dates}"));
    let ds = |algorithm: &str, digest_type: &str, digest: &str| {
        format!("{name} DS {} {algorithm} {digest_type} {digest}\n", key.tag)
    };
    let [_, algorithm, _, digest] = key.ds_fields()[..] else { panic!("a DS has four fields") };
    let zone = match fault {
        "bad-a" => spoil_signatures(zone, "A"),
        "bad-key" => spoil_signatures(zone, "DNSKEY"),
        "bad-denial" => spoil_signatures(zone, "NSEC"),
        "bad-soa" => spoil_signatures(zone, "SOA"),
        "unsigned" => zone.edited(|fields| fields[3] != "RRSIG"),
        "no-denial" => zone.edited(|fields| !is(fields, "NSEC")),
        "no-key" => zone.edited(|fields| !is(fields, "DNSKEY")),
        "wrong-ds" => Zone { ds: ds(algorithm, "2", &"0".repeat(64)), ..zone },
        "no-ds" => Zone { ds: String::new(), ..zone },
        "odd-algorithm" => Zone { ds: ds("200", "2", digest), ..zone },
        "odd-digest" => Zone { ds: ds(algorithm, "200", digest), ..zone },
        _ => zone,
    };
    [zone, child]
}

fn zones(lab: &Lab) -> Vec<Zone> {
    let mut zones = vec![Zone::new("plain.", "www A 203.0.113.7\nback CNAME out.good-nsec-5.")];
    let mut add = |name: String, (algorithm, bits): (&str, u32), denial: &str, fault: &str| {
        zones.extend(zone(
            lab,
            &name,
            &Key::generate_sized(lab, &name, algorithm, bits),
            denial,
            fault,
        ));
    };
    for (kind, denial) in DENIALS {
        // Algorithm 5 may not be used with NSEC3.
        for (number, algorithm) in ALGORITHMS.into_iter().enumerate().skip((kind != "nsec").into())
        {
            add(format!("good-{kind}-{number}."), algorithm, denial, "");
        }
        for (fault, algorithm) in FAULTS.into_iter().zip(ALGORITHMS[5..].iter().cycle()) {
            add(format!("{fault}-{kind}."), *algorithm, denial, fault);
        }
    }
    add("costly.".into(), ALGORITHMS[5], "-n -t 200", "");
    zones
}

fn essence(reply: &Message) -> (u16, bool, Vec<String>) {
    let record = |r: &hickory_proto::rr::Record| {
        format!("{} {} {}", r.name, r.record_type(), r.data).to_lowercase()
    };
    let mut answers: Vec<String> = reply.answers.iter().map(record).collect();
    answers.sort();
    // Under CD a resolver may or may not validate (RFC 4035 §3.2.2).
    let authentic = reply.metadata.authentic_data && !reply.metadata.checking_disabled;
    (reply.metadata.response_code.into(), authentic, answers)
}

#[test]
fn thousands_of_queries_get_what_unbound_gives() {
    let lab = Lab::new(Wiring::default());
    let zones = zones(&lab);
    let internet = Internet::new(&lab, &zones, "");
    let address = [192, 0, 2, 54].into();
    let unbound = Peer::Unbound.setup(&lab, &internet).at(address);
    let _unbound = unbound.with("qname-minimisation: no\nminimal-responses: yes").start();
    let _daemon = Daemon::serve(&lab, "");
    let (ours, theirs) =
        (Client::new(&lab.client, (SERVER_V4, 53)), Client::new(&lab.client, (address, 53)));

    let top_level: Vec<&Zone> =
        zones.iter().filter(|zone| !zone.name.starts_with("child")).collect();
    let mut random = fastrand::Rng::with_seed(4035);
    let (mut differences, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for _ in 0..6000 {
        let name = format!(
            "{}{}",
            random.choice(LABELS).unwrap(),
            random.choice(&top_level).unwrap().name
        );
        let ask = Ask::new(name).qtype(random.choice(TYPES).unwrap()).edns(1232);
        let ask = match random.u8(..8) {
            0 => ask.cd(),
            1 => ask,
            2..5 => ask.ad(),
            _ => ask.dnssec_ok(),
        };
        let (our_reply, their_reply) = (ours.ask(&ask), theirs.ask(&ask));
        if our_reply.metadata.truncation || their_reply.metadata.truncation {
            continue;
        }
        let (ours, theirs) = (essence(&our_reply), essence(&their_reply));
        seen.insert((ours.0, ours.1));
        if ours != theirs {
            differences.push(format!(
                "{} {} {:x}: {:?}, but Unbound {:?}",
                ask.name,
                ask.qtype,
                ask.flags,
                (ours.0, ours.1, ours.2.len()),
                (theirs.0, theirs.1, theirs.2.len())
            ));
        }
    }
    differences.sort();
    assert!(differences.is_empty(), "{} differ:\n{}", differences.len(), differences.join("\n"));
    assert_eq!(seen.len(), 5, "{seen:?}");

    for (query, status, reason) in [
        ("www.expired-nsec", "SERVFAIL", "EDE: 7"),
        ("www.early-nsec", "SERVFAIL", "EDE: 8"),
        ("www.bad-a-nsec", "SERVFAIL", "EDE: 6"),
        ("www.wrong-ds-nsec", "SERVFAIL", "EDE: 9"),
        ("www.unsigned-nsec", "SERVFAIL", "EDE: 10"),
        ("absent.no-denial-nsec", "SERVFAIL", "EDE: 12"),
        ("www.odd-algorithm-nsec", "NOERROR", "EDE: 1 "),
        ("www.odd-digest-nsec", "NOERROR", "EDE: 2 "),
        ("absent.costly", "NXDOMAIN", "EDE: 27"),
        ("back.plain", "NOERROR", "203.0.113.7"),
    ] {
        let reply = Dig::one(&lab, SERVER_V4, query);
        assert!(reply.status == status && reply.text.contains(reason), "{query}: {}", reply.text);
        assert!(status != "SERVFAIL" || reply.count("ANSWER") + reply.count("AUTHORITY") == 0);
    }
}

#[test]
fn another_server_is_tried_after_bogus_and_any_zone_may_be_anchored() {
    let lab = Lab::new(Wiring::default());
    let key = Key::generate(&lab, "zone.", Internet::ALGORITHM);
    let records: String = (0..20).map(|n| format!("n{n} A 203.0.113.1\n")).collect();
    let good = Zone::new("zone.", &records).signed(&lab, &[&key], "");
    let bad = Zone { ds: String::new(), ..spoil_signatures(good.clone(), "A") };
    let _internet =
        Internet::new(&lab, &[bad], "zone. NS second.zone.\nsecond.zone. A 198.51.100.3\n");
    let _second = Zone::serve(&lab, [198, 51, 100, 3].into(), &[good]);
    lab.write("zone.key", &key.dnskey);
    let _daemon = Daemon::serve(&lab, "--anchors zone.key");
    for n in 0..20 {
        let reply = crate::serve::client(&lab).ask(&Ask::new(format!("n{n}.zone.")).ad());
        assert!(reply.metadata.authentic_data && reply.answers.len() == 1, "{reply}");
    }
}
