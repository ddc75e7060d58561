//! The chain of trust: which keys and signatures count, and where it ends.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Record, RecordType};
use rootsentry_lab::{Internet, Key, Lab, Wiring, Zone};

use crate::fixtures::{RELAY, SECOND_RELAY, delegation_to, expect, serve, sign, zone_at};
use crate::scripted::{Relay, qname, qtype};
use crate::validation::spoil_signatures;

const RECORDS: &str = "www A 203.0.113.1\naltered A 203.0.113.2";

/// Changes the address of `altered` after it has been signed.
fn alter(zone: Zone) -> Zone {
    Zone { text: zone.text.replace("203.0.113.2", "203.0.113.66"), ..zone }
}

#[test]
fn a_key_set_with_no_valid_signature_is_bogus_even_if_its_only_key_is_short() {
    let lab = Lab::new(Wiring::default());
    let key = |zone, bits| Key::generate_sized(&lab, zone, "RSASHA256", bits);
    let signed = |zone, keys: &[&Key]| alter(Zone::new(zone, RECORDS).signed(&lab, keys, ""));

    let whole = signed("whole.", &[&key("whole.", 2048), &key("whole.", 768)]);
    let long = key("stripped.", 2048);
    let stripped = signed("stripped.", &[&long, &key("stripped.", 768)])
        .edited(|fields| fields[3] != "DNSKEY" || !long.dnskey.contains(&fields[7]));
    assert_eq!(stripped.text.matches(" IN DNSKEY ").count(), 1);
    let lone = spoil_signatures(signed("lone.", &[&key("lone.", 768)]), "DNSKEY");
    let _internet = Internet::new(&lab, &[whole, stripped, lone], "");
    let _daemon = serve(&lab, "");

    expect(&lab, &[("www.whole. A", "NoError AD 203.0.113.1"), ("altered.whole. A", "ServFail")]);
    expect(
        &lab,
        &[
            ("altered.stripped. A", "ServFail"),
            ("stripped. DNSKEY", "ServFail"),
            ("altered.lone. A", "ServFail"),
            ("altered.stripped. A +cd", "NoError 203.0.113.66"),
        ],
    );
}

#[test]
fn short_rsa_keys_are_checked_like_any_other() {
    let lab = Lab::new(Wiring::default());
    let zones = [
        ("RSASHA256", 2048, 1024),
        ("RSASHA256", 2048, 1023),
        ("RSASHA256", 2048, 768),
        ("RSASHA256", 2048, 512),
        ("RSASHA1", 2048, 768),
        ("RSASHA256", 768, 1024),
        ("RSASHA1", 512, 512),
    ]
    .map(|(algorithm, ksk_bits, zsk_bits)| {
        let name = format!("{algorithm}-ksk{ksk_bits}-zsk{zsk_bits}.").to_lowercase();
        let ksk = Key::generate_sized(&lab, &name, algorithm, ksk_bits);
        let zsk = Key::generate_zone_signing(&lab, &name, algorithm, zsk_bits);
        let zone = alter(Zone::new(&name, RECORDS).signed(&lab, &[&ksk, &zsk], ""));
        Zone { ds: ksk.ds, ..zone }
    });
    let _internet = Internet::new(&lab, &zones, "");
    let _daemon = serve(&lab, "");

    let rows = zones.map(|Zone { name, .. }| {
        [
            (format!("www.{name} A"), "NoError AD 203.0.113.1"),
            (format!("absent.{name} A"), "NXDomain AD"),
            (format!("altered.{name} A"), "ServFail"),
        ]
    });
    expect(&lab, &rows[0]);
    expect(&lab, rows[1..].as_flattened());
}

/// One good signature is enough (RFC 6840 §5.4).
#[test]
fn a_signature_left_over_from_a_former_child_zone_is_ignored() {
    let lab = Lab::new(Wiring::default());
    let records = "www A 203.0.113.1\ndept A 203.0.113.1\nwww.dept A 203.0.113.1\n\
                   stale.dept A 203.0.113.1";
    let mut zone = sign(&lab, Zone::new("z.", records), "")
        .edited(|fields| fields[0] != "stale.dept.z." || fields[3] != "RRSIG" || fields[4] != "A");
    let records = "@ A 203.0.113.1\nwww A 203.0.113.1\nstale A 203.0.113.1";
    let leftovers = sign(&lab, Zone::new("dept.z.", records), "").edited(|fields| {
        fields[0] != "ns.dept.z." && fields[3] == "RRSIG" && ["A", "NSEC"].contains(&&*fields[4])
    });
    zone.text += &leftovers.text;
    let _internet = Internet::new(&lab, &[zone], "");
    let _daemon = serve(&lab, "");

    expect(
        &lab,
        &[("www.z. A", "NoError AD 203.0.113.1"), ("stale.dept.z. A +cd", "NoError 203.0.113.1")],
    );
    expect(
        &lab,
        &[
            ("www.dept.z. A", "NoError AD 203.0.113.1"),
            ("dept.z. A", "NoError AD 203.0.113.1"),
            ("www.dept.z. AAAA", "NoError AD"),
            ("x.www.dept.z. A", "NXDomain AD"),
            // This one has only the leftover.
            ("stale.dept.z. A", "ServFail"),
        ],
    );
}

/// One server has a parent, an unsigned child and a signed one. It denies AAAA in both children
/// with the parent's SOA and the parent's proof of the delegation.
fn the_parent_denies_for_its_children(denial: &str) {
    let lab = Lab::new(Wiring::default());
    let records = "@ A 203.0.113.1\nwww A 203.0.113.1";
    let unsigned = zone_at(RELAY, "a.p.", records);
    let signed = sign(&lab, zone_at(RELAY, "s.p.", records), "");
    let delegations = delegation_to(RELAY, &unsigned) + &delegation_to(RELAY, &signed);
    let parent = sign(&lab, zone_at(RELAY, "p.", &delegations), denial);
    let _internet = Internet::new(&lab, &[], &delegation_to(RELAY, &parent));
    let relay = Relay::start(&lab, RELAY, &[parent, unsigned, signed]);

    let no_ds = relay.unedited(&lab, "a.p. DS").authorities;
    let mut whole_chain: Vec<Record> = Vec::new();
    for record in (0..30).flat_map(|n| relay.unedited(&lab, &format!("s{n}.p. A")).authorities) {
        if !whole_chain.contains(&record) {
            whole_chain.push(record);
        }
    }
    relay.edit(move |query, reply| {
        if qtype(query) == RecordType::AAAA {
            let proof = if qname(query).ends_with("a.p.") { &no_ds } else { &whole_chain };
            reply.authorities.clone_from(proof);
        }
    });
    let daemon = serve(&lab, "");
    expect(&lab, &[("a.p. A", "NoError 203.0.113.1"), ("s.p. A", "NoError AD 203.0.113.1")]);
    drop(daemon);

    let _daemon = serve(&lab, "");
    expect(
        &lab,
        &[
            ("a.p. AAAA", "NoError"),
            ("www.a.p. AAAA", "NoError"),
            ("www.a.p. A", "NoError 203.0.113.1"),
            // A parent cannot deny anything in a signed child (RFC 6840 §4.1).
            ("s.p. AAAA", "ServFail"),
            ("www.s.p. AAAA", "ServFail"),
        ],
    );
}

#[test]
fn nodata_with_the_nsec_of_an_unsigned_delegation_is_insecure() {
    the_parent_denies_for_its_children("");
}

#[test]
fn nodata_with_the_nsec3_of_an_unsigned_delegation_is_insecure() {
    the_parent_denies_for_its_children("-n -t 0");
}

#[test]
fn an_unsigned_zone_is_never_asked_for_ds_records() {
    let lab = Lab::new(Wiring::default());
    let child = |name| Zone::new(name, "www A 203.0.113.1");
    let children = [child("lasting.u."), child("lb.u."), sign(&lab, child("island.u."), "")];
    let cohosted = sign(&lab, zone_at(RELAY, "cohosted.u.", "www A 203.0.113.1"), "");
    let [lasting, lb, island] = children.each_ref().map(Zone::delegation);
    let records = format!("{lasting}{}$TTL 0\n{lb}{island}", delegation_to(RELAY, &cohosted));
    let parent = zone_at(RELAY, "u.", &records);
    let _internet = Internet::new(&lab, &children, &delegation_to(RELAY, &parent));
    let relay = Relay::start(&lab, RELAY, &[parent, cohosted]);
    assert_eq!(relay.unedited(&lab, "www.lb.u. A").authorities[0].ttl, 0);
    relay.edit(|query, reply| {
        if qtype(query) == RecordType::DS {
            reply.take_all_sections().for_each(drop);
            reply.metadata.response_code = ResponseCode::ServFail;
        }
    });
    let _daemon = serve(&lab, "");

    expect(&lab, &[("www.lasting.u. A", "NoError 203.0.113.1")]);
    expect(
        &lab,
        &[
            ("www.lb.u. A", "NoError 203.0.113.1"),
            ("absent.lb.u. A", "NXDomain"),
            ("www.island.u. A", "NoError 203.0.113.1"),
            ("www.cohosted.u. A", "NoError 203.0.113.1"),
        ],
    );
    assert_eq!(relay.count(RecordType::DS), 0);
}

/// RFC 9520 §3.4.
#[test]
fn a_broken_link_in_the_chain_of_trust_is_not_fetched_again_for_each_name() {
    let lab = Lab::new(Wiring::default());
    let child = |name| zone_at(SECOND_RELAY, name, "* A 203.0.113.1");
    let children = [
        sign(&lab, child("good.p."), ""),
        sign(&lab, child("bad-ds.p."), ""),
        child("bad-proof.p."),
        spoil_signatures(sign(&lab, child("bad-key.p."), ""), "DNSKEY"),
    ];
    let delegations: String =
        children.iter().map(|child| delegation_to(SECOND_RELAY, child)).collect();
    let parent = sign(&lab, zone_at(RELAY, "p.", &delegations), "");
    let is_spoilt = |fields: &[String]| {
        matches!((&*fields[0], &*fields[4]), ("bad-ds.p.", "DS") | ("bad-proof.p.", "NSEC"))
    };
    let spoilt = spoil_signatures(parent.clone().edited(|fields| is_spoilt(fields)), "");
    let mut parent = parent.edited(|fields| !is_spoilt(fields));
    parent.text += &spoilt.text;
    let _internet = Internet::new(&lab, &[], &delegation_to(RELAY, &parent));
    let above = Relay::start(&lab, RELAY, &[parent]);
    let below = Relay::start(&lab, SECOND_RELAY, &children);
    let _daemon = serve(&lab, "");
    expect(&lab, &[("www.good.p. A", "NoError AD 203.0.113.1")]);

    let fetches = || above.count(RecordType::DS) + below.count(RecordType::DNSKEY);
    let counts = ["bad-ds.p.", "bad-proof.p.", "bad-key.p."].map(|zone| {
        let before = fetches();
        let rows: Vec<_> = (0..30).map(|n| (format!("n{n}.{zone} A"), "ServFail")).collect();
        expect(&lab, &rows);
        (zone, fetches() - before)
    });
    assert!(counts.iter().all(|(_, count)| *count <= 5), "DS and DNSKEY queries: {counts:?}");
}
